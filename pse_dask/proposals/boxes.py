"""Ranked boxes from one saliency map, and the mask behind each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pse_dask.metrics.planes import plane
from pse_dask.proposals.regions import Regions, find_regions, overlap, region_at

_STEP = 16  # between thresholds
_SMALLEST_REGION = 0.002  # of the map
_MOST_OVERLAP = 0.8


@dataclass(frozen=True)
class Proposal:
    """A region of a map that may be an object. `cut(map, threshold, seed)` gives its mask."""

    box: tuple[int, int, int, int]  # x, y, width, height
    score: float  # 0…1, on one scale for all images
    threshold: int
    seed: tuple[int, int]  # x, y

    def scaled(self, map_shape: tuple[int, int], photo_shape: tuple[int, int]) -> Self:
        """The same proposal with its box in the photo's pixels. The seed stays in the map's.

        The box holds the photo's pixels whose centres fall inside it, so it bounds the region
        enlarged by nearest neighbour. Shapes are (height, width).
        """
        x, y, width, height = self.box
        y, height = _scale_span(y, height, map_shape[0], photo_shape[0])
        x, width = _scale_span(x, width, map_shape[1], photo_shape[1])
        return replace(self, box=(x, y, width, height))


def propose(saliency: NDArray[np.uint8], top: int = 10) -> list[Proposal]:
    """Up to `top` proposals from an (H, W) uint8 map, best first; none from a blank map."""
    if top < 1:
        raise ValueError(f"top must be at least 1, not {top}")
    levels = plane(saliency, np.uint8) // _STEP
    regions = find_regions(levels)
    candidates = np.flatnonzero(regions.area >= _SMALLEST_REGION * levels.size)
    scores = _score(regions, levels)[candidates]
    corners = regions.corners[candidates]
    distinct = overlap(corners, corners) <= _MOST_OVERLAP
    proposals: list[Proposal] = []
    while len(proposals) < top and scores.any():
        best = scores.argmax()
        left, upper, right, lower = corners[best].tolist()
        region = candidates[best]
        proposals.append(
            Proposal(
                box=(left, upper, right - left, lower - upper),
                score=float(scores[best]),
                threshold=int(regions.level[region]) * _STEP,
                seed=tuple(regions.seed[region].tolist()),
            )
        )
        scores *= distinct[best]
    return proposals


def cut(saliency: NDArray[np.uint8], threshold: int, seed: tuple[int, int]) -> NDArray[np.bool_]:
    """The 8-connected region of `saliency >= threshold` that holds the pixel `seed`, (x, y)."""
    detected = plane(saliency, np.uint8) >= threshold
    (height, width), x, y = detected.shape, int(seed[0]), int(seed[1])
    if not (0 <= x < width and 0 <= y < height and detected[y, x]):
        raise ValueError(
            f"the seed ({x}, {y}) is in no region of this {width}×{height} map at threshold "
            f"{threshold}; cut a proposal from the map that it was made from"
        )
    return region_at(detected, x, y)


def _score(regions: Regions, levels: NDArray[np.uint8]) -> NDArray[np.float64]:
    share = regions.area / levels.size
    outside = (levels.sum() - regions.mass) / np.maximum(levels.size - regions.area, 1)
    return (
        np.maximum(regions.mass / regions.area - outside, 0) / 15 * np.sqrt(4 * share * (1 - share))
    )


def _scale_span(start: int, length: int, old: int, new: int) -> tuple[int, int]:
    first, last = ((2 * edge * new + old - 1) // (2 * old) for edge in (start, start + length))
    return first, last - first
