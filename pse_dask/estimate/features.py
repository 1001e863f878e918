"""Patch features as one more input to the graph: they find the object, and colour outlines it.

docs/semantic.md gives the reasons for the constants.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pse_dask.estimate.colour import affinity_colours
from pse_dask.estimate.elimination import factorise
from pse_dask.estimate.frame import Box
from pse_dask.estimate.graph import Floats, Graph, build_graph
from pse_dask.estimate.rings import find_rings
from pse_dask.estimate.solvers import solve
from pse_dask.estimate.superpixels import Superpixels

SUPERPIXELS = 300
"""How many superpixels the graph of features has."""

_HOPS = 16
_TEMPERATURE = 0.125  # the cosine distance that weakens a link e times
_COLOUR_FLOOR = 0.067  # high, so that colour has little say until the outline
_DEGREE_POWER = 0.25
_ATTENTION_POWER = 0.3
_BOTTOM_EDGE = 0.3  # objects stand on the bottom edge, or are cut off by it
_BACKGROUND_QUANTILE = 0.85
_OBJECT_LEVEL = 0.6
_STEEPNESS = 8
_ANCHOR = 0.01  # V of the second solve, as a share of the mean degree


@dataclass(frozen=True)
class Features:
    """A grid of cells that covers the `box` of a photo."""

    box: Box
    vectors: Floats
    """(h, w, C), compared by their direction."""
    attention: Floats | None = None
    """(h, w), positive: how much a model looked at each cell."""


def find_object(
    superpixels: Superpixels,
    rgb: NDArray[np.uint8],
    box: Box,
    features: Features,
    *,
    q: float,
    solver: str,
    prior: Floats | None,
) -> Floats:
    """The first solve. Return each pixel's belief, from 0 to 1, that it is of the object.

    The superpixels are those of `rgb`, which is the `box` of the photo at the working size.
    """
    # SciPy's sparse arrays take a while to import, and colour alone has no use for them.
    from scipy.sparse import csr_array

    nothing = np.zeros(superpixels.shape, np.float32)
    if superpixels.count == 1:
        return nothing
    labels = superpixels.labels()
    cells = _cells(features, box, superpixels.shape)
    rows, columns, _ = features.vectors.shape
    shares = (1 / np.bincount(labels.ravel())).astype(np.float32)[labels]
    pooling = csr_array(
        (shares.ravel(), (labels.ravel(), cells.ravel())), (superpixels.count, rows * columns)
    )
    vectors = pooling @ features.vectors.reshape(rows * columns, -1)
    graph = _graph(superpixels, affinity_colours(superpixels.mean_rgb(rgb)), vectors)
    mass = 1.0
    if features.attention is not None:
        mass = (pooling @ features.attention.ravel()) ** _ATTENTION_POWER
    background = _edge_prior(labels) if prior is None else superpixels.mean(prior)
    p = solve(graph, background.astype(np.float32), q=q, solver=solver, mass=mass)

    # Measure from what the known background scores: its least p may lie far below the rest of it.
    low = np.quantile(p, _BACKGROUND_QUANTILE, weights=background, method="inverted_cdf")
    if p.max() - low <= 2e-5 * low:
        return nothing
    levels = np.maximum(p - low, 0) / (p.max() - low)
    return superpixels.paint(sharpen(levels, _OBJECT_LEVEL))


def outline(graph: Graph, belief: NDArray[np.float64]) -> Floats:
    """The second solve, (D − W + V) p = V · belief: even it out, but not across colour edges."""
    anchors = np.full(graph.size, _ANCHOR * graph.degrees.mean())
    return factorise(graph, anchors).solve(anchors * belief)


def sharpen(levels: Floats, middle: float = 0.5) -> Floats:
    """Push levels of 0…1 away from `middle`, keeping their order."""
    return 1 / (1 + np.exp(_STEEPNESS * (middle - levels)))


def _graph(superpixels: Superpixels, colours: Floats, vectors: Floats) -> Graph:
    """Weigh links by colour and by exp(−cosine distance / temperature) of (n, C) vectors."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    units = vectors / np.maximum(lengths, 1e-20)
    cosines = units @ units.T
    # This is 1 − cosine, except that vectors of zeros are like each other.
    halves = cosines.diagonal() / 2
    similarity = np.exp((cosines - halves - halves[:, None]) / _TEMPERATURE)
    rings = find_rings(superpixels, (_HOPS,))

    def weigh(factors: Floats) -> Graph:
        return build_graph(rings, colours, floor=_COLOUR_FLOOR, symmetric=True, similarity=factors)

    # Clutter is weakly linked to everything, and would look salient for that alone.
    degrees = weigh(similarity).degrees
    boosts = (degrees.max() / degrees) ** _DEGREE_POWER
    return weigh(similarity * np.outer(boosts, boosts))


def _cells(features: Features, box: Box, shape: tuple[int, int]) -> NDArray[np.intp]:
    """Return the flat index of the cell under each pixel of `box`, once resized to `shape`."""

    def along(axis: int, offset: int) -> NDArray[np.intp]:
        centres = offset + (np.arange(shape[axis]) + 0.5) * box.shape[axis] / shape[axis]
        return (centres * features.vectors.shape[axis] / features.box.shape[axis]).astype(np.intp)

    rows, columns = along(0, box.top - features.box.top), along(1, box.left - features.box.left)
    return rows[:, None] * features.vectors.shape[1] + columns


def _edge_prior(labels: NDArray[np.intp]) -> NDArray[np.float64]:
    background = np.zeros(labels.max() + 1)
    background[labels[-1]] = _BOTTOM_EDGE
    background[labels[0]] = background[labels[:, 0]] = background[labels[:, -1]] = 1
    return background
