"""How far a store has come, read from its status column alone."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pse_dask.store.group import Group
from pse_dask.store.layout import Status

_EXAMPLES = 3
_PARTICULARS = re.compile(r"(?<![\w-])\d[\d.,]*\b(?!-)")


@dataclass(frozen=True)
class Census:
    """For each shard counted, how many of its rows have each status."""

    shards: np.ndarray
    counts: np.ndarray

    @classmethod
    def take(
        cls, group: Group, shards: Sequence[int] | None = None, status: str = "status"
    ) -> Self:
        shards = group.layout.shards if shards is None else shards

        def count(shard: int) -> np.ndarray:
            return np.bincount(group.read(status, shard), minlength=len(Status))

        counts = np.fromiter(group.stream(count, shards), (np.int64, len(Status)), len(shards))
        return cls(np.array(shards, np.int64), counts)

    def total(self, *statuses: Status) -> int:
        return int(self.counts[:, statuses or tuple(Status)].sum())

    def shards_with(self, *statuses: Status) -> dict[int, int]:
        """The shards that hold such rows, and how many."""
        rows = self.counts[:, statuses].sum(axis=1)
        return dict(zip(self.shards[rows > 0].tolist(), rows[rows > 0].tolist(), strict=True))


@dataclass(frozen=True)
class Failure:
    """One reason for failing, with a few of the keys that share it."""

    reason: str
    count: int
    examples: tuple[str, ...]


def group_failures(group: Group, census: Census, prefix: str = "") -> list[Failure]:
    """Group failed rows by reason, commonest first. Reasons that differ in numbers are one."""

    def failed_in(shard: int) -> tuple[int, np.ndarray, np.ndarray]:
        rows = np.flatnonzero(group.read(f"{prefix}status", shard) == Status.FAILED)
        return shard, rows, group.read(f"{prefix}error", shard)[rows]

    counts: Counter[str] = Counter()
    first_reason: dict[str, str] = {}
    examples: dict[str, list[str]] = {}
    for shard, rows, reasons in group.stream(failed_in, census.shards_with(Status.FAILED)):
        keys = None
        for row, reason in zip(rows, reasons, strict=True):
            kind = _PARTICULARS.sub("N", reason)
            counts[kind] += 1
            if counts[kind] <= _EXAMPLES:
                keys = group.read("key", shard) if keys is None else keys
                first_reason.setdefault(kind, reason)
                examples.setdefault(kind, []).append(keys[row])
    return [Failure(first_reason[k], n, tuple(examples[k])) for k, n in counts.most_common()]
