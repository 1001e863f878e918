"""Which share of the shards is this task's, by its flags or by its batch system."""

from collections.abc import Mapping

from pse_dask.errors import UsageError
from pse_dask.store.lease import WHOLE, Share

_ZERO_BASED_INDEXES = ("AWS_BATCH_JOB_ARRAY_INDEX", "JOB_COMPLETION_INDEX")
# AWS Batch and Kubernetes tell a task its index, but not how many tasks there are.
_COUNT = "PSE_DASK_TASK_COUNT"


def resolve_share(index: int | None, count: int | None, environment: Mapping[str, str]) -> Share:
    if count is None:
        count = _number(environment, _COUNT, "SLURM_ARRAY_TASK_COUNT")
    if index is None:
        index = _number(environment, *_ZERO_BASED_INDEXES)
    if index is None:
        index = _slurm_index(environment)

    if index is None and count in (None, 1):
        return WHOLE
    if index is None:
        raise UsageError("--task-count needs --task-index, or a batch system that sets one")
    if count is None:
        raise UsageError(f"this is task {index}, but of how many? Give --task-count or {_COUNT}")
    if not 0 <= index < count:
        raise UsageError(f"--task-index must be at least 0 and under {count}, not {index}")
    return Share(index, count)


def _slurm_index(environment: Mapping[str, str]) -> int | None:
    """SLURM's ids start and step as the user likes."""
    task, first, last, step, count = (
        _number(environment, f"SLURM_ARRAY_TASK_{name}")
        for name in ("ID", "MIN", "MAX", "STEP", "COUNT")
    )
    if task is None:
        return None
    first, step = first or 0, step or 1
    if last is not None and count is not None and (last - first) // step + 1 != count:
        raise UsageError("this SLURM array has gaps; use a range, or --task-index and --task-count")
    return (task - first) // step


def _number(environment: Mapping[str, str], *names: str) -> int | None:
    for name in names:
        if text := environment.get(name, "").strip():
            if not text.isdecimal():
                raise UsageError(f"{name} must be a whole number, not {text!r}")
            return int(text)
    return None
