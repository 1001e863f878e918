import pytest

from workflows.kill_rounds import Job, play


@pytest.fixture(scope="module")
def job(tmp_path_factory, client):
    return Job.prepare(tmp_path_factory.mktemp("kills"), client.scheduler.address)


@pytest.mark.parametrize(
    ("seed", "phase", "victim"),
    [
        (1, "planning", "everything"),
        (2, "computing", "worker"),
        (3, "appending", "client"),
        (4, "retrying", "everything"),
        (5, "relocating", "client"),
        (6, "refreshing", "everything"),
    ],
)
@pytest.mark.slow
def test_a_killed_job_resumes_to_the_undisturbed_store(job, seed, phase, victim):
    # A round may draw the job's very last write. It must hold then too, but it proves less.
    rounds = (play(job, seed + 100 * attempt, phase, victim) for attempt in range(4))
    assert any(played.killed and (played.unfinished or phase == "relocating") for played in rounds)
