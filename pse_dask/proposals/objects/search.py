"""From a photo to ranked masks of its objects: the steps, in order."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pse_dask.estimate.features import Features
from pse_dask.estimate.frame import Box, find_photo
from pse_dask.estimate.graph import Indices
from pse_dask.estimate.maps import saliency_map
from pse_dask.estimate.model.loading import load_model
from pse_dask.estimate.presets import PRESETS
from pse_dask.estimate.resample import shrink
from pse_dask.proposals.objects.cues import Cues, find_cues
from pse_dask.proposals.objects.looks import look
from pse_dask.proposals.objects.pieces import split
from pse_dask.proposals.objects.pool import Pool, gather
from pse_dask.proposals.objects.ranking import Ranking, shipped

# The map is only averaged over the pieces, so a coarser and softer one will do.
_FINE = replace(
    PRESETS["fine"], patches=352, pixels=40_000, superpixels=(1600,), snap=False, steepness=16.0
)

PIXELS = 100_000
"""The size of the masks' grid. A large photo may be decoded at a reduced size, down to this."""


@dataclass(frozen=True)
class Candidates:
    """Proposals, best first."""

    masks: NDArray[np.bool_]
    """(n, h, w), none empty, on a grid that covers the whole image and is no larger than it."""
    scores: NDArray[np.float64]
    """(n,) the chance that each is an object which no better one covers."""


@dataclass(frozen=True)
class Survey:
    """All that is known of a photo's regions before they are ranked."""

    labels: Indices
    """(h, w): each pixel's piece, or −1 in a frame."""
    pool: Pool
    cues: Cues

    def best(self, top: int, ranking: Ranking) -> Candidates:
        regions, scores = zip(*islice(ranking.choose(self.pool, self.cues), top), strict=True)
        members = np.pad(self.pool.members[list(regions)], ((0, 0), (0, 1)))  # nobody's frame
        return Candidates(members.take(self.labels, axis=1), np.array(scores))


def search(rgb: NDArray[np.uint8], top: int, *, model: str, device: str) -> Candidates:
    """Propose up to `top` objects in an (H, W, 3) image; none if it is flat.

    A larger `top` only adds to the end.
    """
    if top < 1:
        raise ValueError(f"top must be at least 1, not {top}")
    found = survey(rgb, model=model, device=device)
    if found is None:
        return Candidates(np.zeros((0, 1, 1), np.bool_), np.zeros(0))
    return found.best(top, shipped())


def survey(rgb: NDArray[np.uint8], *, model: str, device: str) -> Survey | None:
    """Find and describe the regions of an (H, W, 3) image, unless it has none."""
    network = load_model(model, device)  # first, so that a bad model fails on any image
    height, width, _ = rgb.shape
    box = find_photo(rgb)
    small = shrink(rgb, Box(0, height, 0, width), PIXELS)
    grid = small.shape[0], small.shape[1]
    inside = box.scaled((height, width), grid).slices
    pieces = split(small[inside])
    if not pieces.borders.sharpness.any():
        return None

    seen = network.describe(rgb[box.slices], _FINE.patches)
    features = Features(box, seen.features, seen.attention)
    saliency = saliency_map(rgb, box, _FINE, features=features, shape=grid)[inside]
    looks = look(pieces, seen, saliency)
    pool = gather(pieces, looks)
    labels = np.full(grid, -1)
    labels[inside] = pieces.labels
    return Survey(labels, pool, find_cues(pool, pieces, looks, saliency))
