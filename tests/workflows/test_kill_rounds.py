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
def test_a_killed_job_resumes_to_the_undisturbed_store(job, seed, phase, victim):
    played = play(job, seed, phase, victim)
    assert played.killed
    assert (played.unfinished > 0) == (phase != "relocating")
