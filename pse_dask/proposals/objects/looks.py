"""What the model and the saliency map say of each piece."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pse_dask.estimate.graph import Floats
from pse_dask.proposals.objects.pieces import Pieces

if TYPE_CHECKING:
    from pse_dask.estimate.model.dinov2 import Description

_COMPONENTS = 32
_COLOUR_SCALE = np.array([0.02, 0.04, 0.04], np.float32)  # shade says less than hue does
_ANCHOR = 0.1  # how firmly a piece keeps its own vector, as a share of the mean degree
_ROUNDS = 8


@dataclass(frozen=True)
class Looks:
    """One row for each piece. The model's vectors are centred, with a mean square length of 1."""

    keys: Floats
    values: Floats
    tokens: Floats
    colours: Floats
    saliency: Floats
    """(n,) from 0 to 1."""
    attention: Floats
    """(n,) the square root of the model's."""


def look(pieces: Pieces, seen: "Description", saliency: NDArray[np.uint8]) -> Looks:
    """Carry the model's patches, and a map of the pieces' own size, over to the pieces."""
    colours = pieces.colours * _COLOUR_SCALE
    grids = (*np.split(seen.features, 2, axis=-1), unit(seen.tokens))
    vectors = pieces.sample(np.concatenate([_principal(grid) for grid in grids], axis=-1))
    keys, values, tokens = map(_standard, np.split(_outline(pieces, colours, vectors), 3, axis=1))
    attention = np.sqrt(pieces.sample(seen.attention[..., None])[:, 0])
    return Looks(keys, values, tokens, colours, pieces.mean(saliency / 255), attention)


def unit(vectors: Floats) -> Floats:
    """Scale vectors, along the last axis, to length 1. Zeros stay zeros."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def _principal(grid: Floats) -> Floats:
    """Keep about the directions in which this photo's patches differ most: subspace iteration."""
    patches = grid.reshape(-1, grid.shape[-1])
    patches = patches - patches.mean(axis=0)
    basis = patches[:: len(patches) // _COMPONENTS][:_COMPONENTS].T
    for _ in range(2):
        basis = np.linalg.qr(patches.T @ (patches @ basis)).Q
    return (patches @ basis).reshape(*grid.shape[:2], -1)


def _outline(pieces: Pieces, colours: Floats, vectors: Floats) -> Floats:
    """Even the vectors out, but not across colour edges, which a patch straddles.

    These are Jacobi's steps towards PSE's second solve, (D − W + V) x = V · vectors.
    """
    borders = pieces.borders
    links = borders.lengths * np.exp(-2 * borders.sharpness - 10 * borders.steps(colours))
    weights = csr_array((links, borders.outer, borders.starts))
    degrees = weights.sum(axis=1)[:, None]
    anchor = _ANCHOR * degrees.mean() + 1e-9
    evened, anchored = vectors, anchor * vectors
    for _ in range(_ROUNDS):
        evened = (weights @ evened + anchored) / (degrees + anchor)
    return evened


def _standard(vectors: Floats) -> Floats:
    return vectors / np.sqrt(np.square(vectors).sum(axis=1).mean() + 1e-12)
