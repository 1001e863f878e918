"""Ranked boxes from one saliency map, and the mask behind each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pse_dask.metrics.counts import Floats
from pse_dask.metrics.planes import plane
from pse_dask.proposals.regions import box_area, find_regions, overlap, region_at

_STEP = 16  # between thresholds
_SMALLEST_REGION = 0.002  # of the map
_MOST_CANDIDATES = 500  # the largest regions; only noise has more
_MOST_OVERLAP = 0.85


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
    """Up to `top` proposals from an (H, W) uint8 map, best first; none from a flat map."""
    if top < 1:
        raise ValueError(f"top must be at least 1, not {top}")
    levels = plane(saliency, np.uint8) // _STEP
    regions = find_regions(levels)
    share = regions.area / levels.size
    candidates = np.flatnonzero((share >= _SMALLEST_REGION) & (share < 1))
    candidates = candidates[np.argsort(-share[candidates], kind="stable")[:_MOST_CANDIDATES]]
    corners = regions.corners[candidates]
    overlaps = overlap(corners, corners)
    mass_outside = regions.mass[regions.level == 1].sum() - regions.mass[candidates]
    scores = _score(
        support=(overlaps**4).sum(axis=1),
        share=share[candidates],
        box_share=box_area(corners) / levels.size,
        outside=mass_outside / (levels.size - regions.area[candidates]) / (255 // _STEP),
    )
    # A box that is much like a better one adds little, and one that is nearly the same, nothing.
    discounts = np.where(overlaps > _MOST_OVERLAP, 0, 1 - overlaps**2)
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
        scores *= discounts[best]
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


def _score(*, support: Floats, share: Floats, box_share: Floats, outside: Floats) -> Floats:
    """The chance that a box is an object's, by a logistic regression fitted on DUTS-TR photos.

    `support` is about the number of thresholds that give the same box, `share` and `box_share`
    are the region's and its box's part of the map, and `outside` is the mean saliency elsewhere.
    """
    odds = 0.27 * support**2.1 * share**1.2 * (1.02 - box_share) ** 1.6 / (outside + 0.01) ** 0.4
    return odds / (1 + odds)


def _scale_span(start: int, length: int, old: int, new: int) -> tuple[int, int]:
    first, last = ((2 * edge * new + old - 1) // (2 * old) for edge in (start, start + length))
    return first, last - first
