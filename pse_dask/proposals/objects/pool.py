"""The candidates: the most lasting regions of a few trees that see the photo differently."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pse_dask.estimate.graph import Floats
from pse_dask.proposals.objects.looks import Looks
from pse_dask.proposals.objects.pieces import Pieces
from pse_dask.proposals.objects.trees import Linkage, grow

_FROM_EACH_TREE = 200

# The weight of each of the pieces' `Looks`, and the linkage. Each finds objects that the rest miss.
TREES = (
    (
        {"keys": 0.7, "values": 0.7, "colours": 0.3, "saliency": 0.5, "attention": 0.3},
        Linkage(spread=0.0, edge=0.3, growth=0.4),
    ),
    (
        {"keys": 0.8, "values": 0.4, "tokens": 0.4, "colours": 0.3, "saliency": 0.6},
        Linkage(spread=1.0, edge=0.3, growth=0.0),
    ),
    ({"keys": 1.0, "colours": 0.6, "attention": 0.3}, Linkage(spread=0.0, edge=1.2, growth=0.1)),
    ({"values": 1.0, "colours": 0.3, "attention": 0.3}, Linkage(spread=0.3, edge=0.6, growth=0.15)),
)


@dataclass(frozen=True)
class Pool:
    """m connected regions of n pieces, as many from each tree in turn. Some are equal."""

    members: NDArray[np.bool_]
    """(m, n)"""
    corners: NDArray[np.int64]
    """(m, 4): left, top, right and bottom."""
    births: Floats
    """The cost of the merger that made each region."""
    deaths: Floats
    """The cost of the merger that ended it."""
    gains: Floats
    """How many times larger that merger made it."""


def gather(pieces: Pieces, looks: Looks) -> Pool:
    """Grow the trees over two or more pieces."""
    parts = []
    for weights, linkage in TREES:
        vectors = np.column_stack([w * getattr(looks, name) for name, w in weights.items()])
        tree = grow(pieces, vectors, linkage)
        regions = tree.lasting(_FROM_EACH_TREE)
        parents = tree.parents[regions]
        gains = np.divide(tree.sizes[parents], tree.sizes[regions], dtype=np.float32)
        costs = tree.costs[regions], tree.costs[parents]
        parts.append((tree.members(regions), tree.corners[regions], *costs, gains))
    return Pool(*map(np.concatenate, zip(*parts, strict=True)))
