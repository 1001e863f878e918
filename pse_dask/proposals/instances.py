"""Choose a photo's instances: the proposals that make good labels together.

Proposals are alternatives: a group, its members and their parts are all among them. Instances do
not overlap. Of all sets of proposals that hardly overlap, the one with the greatest sum of instance
score less `min_score` is taken. So a group gives way to its members if they are worth more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pse_dask.proposals.types import Proposal

MIN_SCORE = 0.15  # by cross-validation, between the best for COCO and the best for PASCAL VOC

_MAX_CONTENDERS = 30  # the time of the exact search grows quickly with their number
_MAX_OVERLAP = 0.2  # between two instances, as a share of the smaller mask


def choose_instances(
    proposals: Sequence[Proposal], min_score: float | None = None
) -> dict[int, Proposal]:
    """Return the instances among all of one photo's proposals, best first.

    Each key is a place in `proposals`. Its value is that proposal, scored as an instance.
    """
    min_score = MIN_SCORE if min_score is None else min_score
    return Contenders.of(proposals, min_score).choose(min_score)


@dataclass(frozen=True)
class Contenders:
    """The n proposals of a photo that may be instances, ready to be chosen from."""

    ranked: list[tuple[int, Proposal]]
    """Each one's place among the proposals, and itself with its instance score. Best first."""
    overlap: NDArray[np.bool_]
    """(n, n): whether two of them have too much in common to be both instances."""

    @classmethod
    def of(cls, proposals: Sequence[Proposal], min_score: float = 0) -> Self:
        """Proposals without an instance score, such as those cut from a map, keep their own."""
        scores = [p.score if p.instance_score is None else p.instance_score for p in proposals]
        order = np.argsort(np.negative(scores), kind="stable")[:_MAX_CONTENDERS].tolist()
        places = [place for place in order if scores[place] >= min_score]
        ranked = [(place, replace(proposals[place], score=scores[place])) for place in places]
        return cls(ranked, _overlap([proposals[place] for place in places]))

    def choose(self, min_score: float) -> dict[int, Proposal]:
        """Find the maximum-weight independent set exactly, which is quick for so few."""
        gains = [proposal.score - min_score for _, proposal in self.ranked]

        @cache
        def best_of(free: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
            if not free:
                return 0.0, ()
            first, rest = free[0], free[1:]
            gain, others = best_of(tuple(i for i in rest if not self.overlap[first, i]))
            with_first, without = (gain + gains[first], (first, *others)), best_of(rest)
            return with_first if with_first[0] >= without[0] else without

        _, chosen = best_of(tuple(i for i, gain in enumerate(gains) if gain >= 0))
        return dict(self.ranked[i] for i in chosen)


def _overlap(proposals: Sequence[Proposal]) -> NDArray[np.bool_]:
    if not proposals:
        return np.empty((0, 0), bool)
    bits = np.array([np.packbits(p.coarse_mask().ravel(order="F")) for p in proposals])
    words = np.pad(bits, ((0, 0), (0, -bits.shape[1] % 8))).view(np.uint64)
    shared = np.array([np.bitwise_count(words & own).sum(axis=1) for own in words])
    return shared >= _MAX_OVERLAP * np.minimum.outer(shared.diagonal(), shared.diagonal())
