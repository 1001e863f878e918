"""A shard's proposals, as they are written and as they are read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pse_dask.proposals.found import FoundObject
from pse_dask.store.layout import Status
from pse_dask.store.shard import Shard
from pse_dask.stored_map import StoredMap
from pse_dask.summary import Totals


@dataclass
class ProposalRow:
    """One photo's proposals, best first, under the names of their columns."""

    key: str
    error: str = ""
    box: Sequence[Sequence[int]] = ()
    score: Sequence[float] = ()
    level: Sequence[int] = ()
    seed: Sequence[Sequence[int]] = ()
    objects: int = 0
    found: NDArray[np.integer] | None = None

    @property
    def count(self) -> int:
        return len(self.score)


def proposal_status(shard: Shard) -> NDArray[np.uint8]:
    return shard.columns("proposals/status")[0]


def best_scores(shard: Shard) -> NDArray[np.float64]:
    """Each row's highest score, or NaN."""
    return _columns(shard, "score")[0][:, 0]


def read_proposals(
    shard: Shard, row: int, stored_map: StoredMap | None = None
) -> list[FoundObject]:
    """The proposals of a row that has them. Giving its map spares a read."""
    count, boxes, scores, levels, seeds = (
        column[row].tolist() for column in _columns(shard, "count", "box", "score", "level", "seed")
    )
    stored_map = stored_map or next(shard.stored_maps([row]))
    masks = [partial(_cut, stored_map, levels[rank], seeds[rank]) for rank in range(count)]
    shape = shard.photo_shape(row)
    return [FoundObject(tuple(boxes[i]), scores[i], shape, mask) for i, mask in enumerate(masks)]


def count_against_masks(shard: Shard) -> Totals:
    """How many rows were judged and had how many objects; and the sum of their `found`."""
    done = proposal_status(shard) == Status.DONE
    errors, objects, found = _columns(shard, "error", "objects", "found")
    judged = done & ~np.isnan(shard.columns("mae")[0]) & (errors == "")
    counts = Counter(
        evaluated=int(judged.sum()),
        unscored=int((done & ~judged).sum()),
        objects=int(objects[judged].sum()),
    )
    for (iou, within), hits in np.ndenumerate(found[judged].sum(axis=0)):
        counts[f"found {iou} {within}"] = int(hits)
    return Totals(counts)


def _columns(shard: Shard, *names: str) -> list[np.ndarray]:
    return shard.columns(*(f"proposals/{name}" for name in names))


def _cut(stored_map: StoredMap, level: int, seed: tuple[int, int]) -> NDArray[np.bool_]:
    from pse_dask.proposals.boxes import cut  # only masks call for Numba

    return cut(stored_map.unpack(), level, seed)
