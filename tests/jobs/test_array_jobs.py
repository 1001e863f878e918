import pytest
from hypothesis import given
from hypothesis import strategies as st

from pse_dask.errors import UsageError
from pse_dask.jobs.array_jobs import resolve_share
from pse_dask.store.lease import Share


def slurm(task, ids):
    values = {"ID": task, "MIN": ids[0], "MAX": ids[-1], "COUNT": len(ids)}
    values["STEP"] = getattr(ids, "step", 1)
    return {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in values.items()}


@given(st.integers(0, 5), st.integers(1, 9), st.integers(1, 3), st.integers(0, 40))
def test_any_slurm_range_covers_each_shard_once(first, count, step, shards):
    ids = range(first, first + count * step, step)
    shares = [resolve_share(None, None, slurm(task, ids)) for task in ids]
    assert sorted(s for share in shares for s in share.of(range(shards))) == list(range(shards))


@pytest.mark.parametrize(
    ("index", "count", "environment", "share"),
    [
        (None, None, {}, Share(0, 1)),
        (None, 4, {"AWS_BATCH_JOB_ARRAY_INDEX": "2"}, Share(2, 4)),
        (None, None, {"JOB_COMPLETION_INDEX": "0", "PSE_DASK_TASK_COUNT": "3"}, Share(0, 3)),
        (5, 9, slurm(1, [1, 2, 7]), Share(5, 9)),
    ],
)
def test_flags_come_before_the_environment(index, count, environment, share):
    assert resolve_share(index, count, environment) == share


@pytest.mark.parametrize(
    ("index", "count", "environment", "cause"),
    [
        (None, 3, {}, "needs --task-index"),
        (3, 3, {}, "under 3"),
        (None, None, {"JOB_COMPLETION_INDEX": "1"}, "of how many"),
        (None, 2, {"JOB_COMPLETION_INDEX": "one"}, "whole number"),
        (None, None, slurm(2, [1, 2, 7]), "gaps"),
    ],
)
def test_a_share_is_never_guessed(index, count, environment, cause):
    with pytest.raises(UsageError, match=cause):
        resolve_share(index, count, environment)
