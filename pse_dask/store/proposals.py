"""A shard's proposals, as they are written and as they are read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pse_dask.proposals import rle
from pse_dask.proposals.types import Proposal
from pse_dask.records import StoredMap
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.store.shard import Shard


@dataclass
class ProposalRow:
    """One photo's proposals, best first, under the names of their columns."""

    key: str
    error: str = ""
    failed: bool = False
    box: Sequence[Sequence[int]] = ()
    score: Sequence[float] = ()
    instance_score: Sequence[float] = ()
    level: Sequence[int] = ()
    seed: Sequence[Sequence[int]] = ()
    mask: Sequence[str] = ()
    mask_shape: Sequence[int] = ()
    objects: int = 0
    found: NDArray[np.integer] | None = None

    @classmethod
    def of(cls, key: str, proposals: Sequence[Proposal]) -> Self:
        """A mask is stored only if it cannot be cut from the map again."""
        row = cls(key, box=[p.box for p in proposals], score=[p.score for p in proposals])
        row.instance_score = [p.instance_score for p in proposals if p.instance_score is not None]
        row.level = [p.threshold for p in proposals if p.threshold is not None]
        row.seed = [p.seed for p in proposals if p.seed is not None]
        if masks := [p.coarse_mask() for p in proposals if p.seed is None]:
            row.mask, row.mask_shape = [rle.encode(mask) for mask in masks], masks[0].shape
        return row

    @property
    def count(self) -> int:
        return len(self.score)


def proposal_status(shard: Shard) -> NDArray[np.uint8]:
    return shard.columns("proposals/status")[0]


def best_scores(shard: Shard) -> NDArray[np.float64]:
    """Each row's highest score, or NaN."""
    return _columns(shard, "score")[0][:, 0]


def boxes_and_scores(shard: Shard, row: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A row's (n, 4) boxes and (n,) scores. A row without proposals has none."""
    counts, boxes, scores = _columns(shard, "count", "box", "score")
    count = counts[row] if proposal_status(shard)[row] == Status.DONE else 0
    return boxes[row, :count].astype(float), scores[row, :count]


def read_proposals(shard: Shard, row: int, stored_map: StoredMap | None = None) -> list[Proposal]:
    """The proposals of a row, of either kind. Giving its map may spare a read."""
    boxes, scores = boxes_and_scores(shard, row)
    photo_shape = shard.photo_shape(row)
    proposals = [
        Proposal(tuple(box), score, photo_shape=photo_shape)
        for box, score in zip(boxes.astype(int).tolist(), scores.tolist(), strict=True)
    ]
    if shard.group.layout.all_objects:
        columns = _columns(shard, "instance_score", "mask", "mask_shape")
        instance_scores, texts, shape = (column[row].tolist() for column in columns)
        return [
            replace(
                proposal,
                instance_score=None if math.isnan(score) else score,
                coarse_mask=partial(rle.decode, text, shape),
            )
            for proposal, score, text in zip(proposals, instance_scores, texts, strict=False)
        ]
    cut = partial(_cut, stored_map or shard.stored_map(row))
    levels, seeds = (column[row].tolist() for column in _columns(shard, "level", "seed"))
    return [
        replace(proposal, threshold=level, seed=seed, coarse_mask=partial(cut, level, seed))
        for proposal, level, seed in zip(proposals, levels, map(tuple, seeds), strict=False)
    ]


@dataclass(frozen=True)
class MaskCounts:
    """How many rows' proposals were scored against a mask, and what objects they found there."""

    evaluated: int = 0
    unscored: int = 0
    objects: int = 0
    found: NDArray[np.int64] = field(default_factory=lambda: np.zeros((2, 3), np.int64))

    @classmethod
    def of(cls, group: Group, number: int) -> Self:
        shard = Shard(group, number)
        done = proposal_status(shard) == Status.DONE
        errors, objects, found = _columns(shard, "error", "objects", "found")
        scored = done & ~np.isnan(shard.columns("mae")[0]) & (errors == "")
        hits = found[scored].sum(axis=0, dtype=np.int64)
        return cls(int(scored.sum()), int((done & ~scored).sum()), int(objects[scored].sum()), hits)

    def __add__(self, other: Self) -> Self:
        return type(self)(**{name: v + getattr(other, name) for name, v in vars(self).items()})


def _columns(shard: Shard, *names: str) -> list[np.ndarray]:
    return shard.columns(*(f"proposals/{name}" for name in names))


def _cut(stored_map: StoredMap, level: int, seed: tuple[int, int]) -> NDArray[np.bool_]:
    from pse_dask.proposals.boxes import cut  # imports Numba, which only masks need

    return cut(stored_map.unpack(), level, seed)
