"""News from running tasks to the client, and word back that they are no longer wanted."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from distributed import Status, get_worker

_BEAT_SECONDS = 0.5


@dataclass(frozen=True)
class Progress:
    """How many of this call's `total` images have been attempted, and how many of those failed."""

    attempted: int
    failed: int
    total: int
    dashboard: str


Watcher = Callable[[Progress], None]


class Abandoned(Exception):
    """The client went away, or the worker is closing. Whoever resumes computes the shard."""


class Heartbeat:
    """A task calls `beat` after each image."""

    def __init__(self, topic: str, shard: int) -> None:
        self._topic, self._shard = topic, shard
        self._worker = get_worker()
        self._task = self._worker.state.tasks[self._worker.get_current_task()]
        self._due = time.monotonic() + _BEAT_SECONDS
        self.attempted = self.failed = 0

    def beat(self, *, failed: bool = False) -> None:
        self.attempted += 1
        self.failed += failed
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _BEAT_SECONDS
        # Dask cannot stop a thread, so a cancelled task has to notice by itself.
        if self._task.state == "cancelled" or self._worker.status == Status.closing:
            raise Abandoned
        self._worker.log_event(self._topic, (self._shard, self.attempted, self.failed))
