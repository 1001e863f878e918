"""The signs that a region is an object. The ranking has one weight for each."""

import numpy as np
from numpy.typing import NDArray

from pse_dask.estimate.graph import Floats
from pse_dask.proposals.boxes import propose
from pse_dask.proposals.objects.averages import Averages
from pse_dask.proposals.objects.looks import Looks, unit
from pse_dask.proposals.objects.pieces import Pieces
from pse_dask.proposals.objects.pool import TREES, Pool
from pse_dask.proposals.regions import overlap

Cues = dict[str, Floats]
"""By name, one value for each region."""

# More of these is better only up to a point, so their squares are cues too.
_CURVED = (
    "log area",
    "box area",
    "fill of the box",
    "lowness",
    "spread of keys",
    "spread of tokens",
)


def find_cues(pool: Pool, pieces: Pieces, looks: Looks, saliency: NDArray[np.uint8]) -> Cues:
    """Describe each region of the pool."""
    regions = Averages(pool.members, pieces)
    cues = {
        **_contents(regions, pieces, looks),
        **_edges(regions, pieces, looks),
        **_likeness(regions, pieces, looks),
        **_shape(regions, pieces, pool),
        **_support(pool, saliency),
    }
    cues |= {f"{name}, squared": cues[name] ** 2 for name in _CURVED}
    return {name: values.astype(np.float32) for name, values in cues.items()}


def _contents(regions: Averages, pieces: Pieces, looks: Looks) -> Cues:
    """What lies in a region and around it."""
    directions = unit(np.c_[looks.keys, looks.values])
    # Objects stand on the bottom edge, so only the other three count as background.
    edge = np.unique(np.r_[pieces.labels[0], pieces.labels[:, 0], pieces.labels[:, -1]])
    like_edge = directions @ directions[edge].T
    fields = {
        "saliency": looks.saliency,
        "attention": looks.attention,
        "likeness to the edge": np.sqrt(np.exp(4 * like_edge - 4).mean(axis=1)),
        "best match on the edge": like_edge.max(axis=1),
        "rarity of keys": np.linalg.norm(looks.keys, axis=1),
        "rarity of values": np.linalg.norm(looks.values, axis=1),
        "lightness": looks.colours[:, 0],
    }
    table = np.column_stack(list(fields.values()))
    return {
        **_named(fields, "inside", regions.inside(table)),
        **_named(fields, "around", regions.around(table)),
        "saliency of the photo": np.full_like(regions.areas, looks.saliency.mean()),
        "attention of the photo": np.full_like(regions.areas, looks.attention.mean()),
    }


def _edges(regions: Averages, pieces: Pieces, looks: Looks) -> Cues:
    """How much changes across a region's outline, and across the borders within it."""
    borders = pieces.borders
    key_steps = borders.steps(looks.keys)
    fields = {
        "sharpness": borders.sharpness,
        "step in keys": np.log(key_steps + 0.05),
        "step in colour": np.log(borders.steps(looks.colours) + 0.05),
        "faintness": np.exp(-4 * key_steps - borders.sharpness),
    }
    table, lengths = np.column_stack(list(fields.values())), borders.lengths[:, None]
    firsts = borders.starts[:-1]
    of_pieces = np.add.reduceat(table * lengths, firsts)
    of_pieces /= np.add.reduceat(lengths, firsts)
    return {
        **_named(fields, "inside", regions.inside(of_pieces)),
        **_named(fields, "of the outline", regions.outline(table)),
    }


def _likeness(regions: Averages, pieces: Pieces, looks: Looks) -> Cues:
    """How alike a region's pieces are, and how unlike their neighbours."""

    def spread(vectors: Floats) -> Floats:
        means = regions.inside(np.c_[vectors, np.square(vectors).sum(axis=1)])
        return np.log(means[:, -1] - np.square(means[:, :-1]).sum(axis=1) + 0.03)

    vectors = np.c_[looks.keys, looks.values]
    inside, around = regions.inside(vectors), regions.around(vectors)
    return {
        "spread of keys": spread(looks.keys),
        "spread of tokens": spread(looks.tokens),
        "mean vector inside": np.linalg.norm(inside, axis=1),
        "mean vector around": np.linalg.norm(around, axis=1),
        "cosine of the two": (unit(inside) * unit(around)).sum(axis=1),
    }


def _shape(regions: Averages, pieces: Pieces, pool: Pool) -> Cues:
    """A region's size, form and place."""
    labels = pieces.labels
    (height, width), (left, top, right, bottom) = labels.shape, pool.corners.T
    wide, tall = right - left, bottom - top
    lines = labels[0], labels[-1], np.r_[labels[:, 0], labels[:, -1]]
    on_top, on_bottom, on_sides = (pool.members.take(line, axis=1).sum(axis=1) for line in lines)
    perimeter = regions.outlines + on_top + on_bottom + on_sides
    y, x, y2, x2 = regions.inside(np.r_[pieces.centres, pieces.centres**2].T).T
    return {
        "log area": np.log(regions.areas / labels.size),
        "box area": wide * tall / labels.size,
        "height": tall / height,
        "fill of the box": regions.areas / (wide * tall),
        "elongation": np.log(tall / wide) ** 2,
        "roughness": np.log(perimeter / (2 * (wide + tall))),
        "spread across the box": np.sqrt(np.abs(x2 - x * x) * width**2 + 4) / wide,
        "spread down the box": np.sqrt(np.abs(y2 - y * y) * height**2 + 4) / tall,
        "lopsidedness": np.abs(x * width - (left + right) / 2) / wide,
        "lowness": (top + bottom) / (2 * height) - 0.5,
        "distance to the side": np.minimum(left, width - right) / width,
        "cut by the top": on_top / wide,
        "cut by the bottom": on_bottom / wide,
        "cut by the sides": on_sides / tall,
    }


def _support(pool: Pool, saliency: NDArray[np.uint8]) -> Cues:
    """How firmly a region's own tree, the other trees and the map's proposals stand behind it."""
    salient = propose(saliency)
    corners = np.array([proposal.box for proposal in salient], np.int64).reshape(-1, 4)
    corners[:, 2:] += corners[:, :2]
    votes = overlap(pool.corners, corners) ** 2 * [proposal.score for proposal in salient]
    overlaps = overlap(pool.corners, pool.corners).astype(np.float32)
    similar = np.square(overlaps)
    return {
        "cost of its merger": np.log(pool.births + 0.1),
        "cost of the next merger": np.log(pool.deaths + 0.1),
        "gain of the next merger": np.log(pool.gains),
        "similar boxes": np.log(similar.sum(axis=1)),
        "nearly equal boxes": np.log(np.square(np.square(similar)).sum(axis=1)),
        "agreement of the trees": overlaps.reshape(len(votes), len(TREES), -1).max(2).mean(1),
        "vote of the map": votes.max(axis=1, initial=0),
    }


def _named(fields: Cues, where: str, means: Floats) -> Cues:
    return {f"{name} {where}": column for name, column in zip(fields, means.T, strict=True)}
