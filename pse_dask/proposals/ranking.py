"""Which of a map's regions are objects. The constants were fitted on photos from DUTS-TR."""

import numpy as np

from pse_dask.metrics.counts import Floats, Integers
from pse_dask.proposals.regions import box_area, overlap

_MOST_OVERLAP = 0.85


def rank(
    corners: Integers, area: Integers, contrast: Floats, shape: tuple[int, ...], top: int
) -> list[tuple[int, float]]:
    """Choose up to `top` of n ≥ 1 regions of a map of `shape`: (index, score), best first.

    `contrast` is a region's mean saliency less that of the rest of the map, on a scale of 0…1.
    """
    overlaps = overlap(corners, corners)
    scores = _chance_of_object(corners, area, contrast, shape, overlaps)
    # A box that is much like a better one adds little, and one that is nearly the same, nothing.
    discounts = np.where(overlaps > _MOST_OVERLAP, 0, 1 - overlaps)
    chosen: list[tuple[int, float]] = []
    while len(chosen) < top and scores[best := int(scores.argmax())]:
        chosen.append((best, float(scores[best])))
        scores *= discounts[best]
    return chosen


def _chance_of_object(
    corners: Integers, area: Integers, contrast: Floats, shape: tuple[int, ...], overlaps: Floats
) -> Floats:
    """Roughly the chance that each box overlaps an object's by half or more."""
    height, width = shape
    left, top, right, bottom = corners.T
    share = area / (height * width)
    likeness = np.square(np.square(overlaps))
    support = likeness.sum(axis=1)  # about the number of thresholds that give this box
    room = 1.02 - box_area(corners) / (height * width)

    # A photo's main object tends to keep its box, stand out, be large, upright and low, and leave
    # both sides free. Each region votes, with that weight, for the boxes that match its own.
    weight = (
        support**2.1
        * np.maximum(contrast, 0.007) ** 1.3
        * np.exp(1.8 * (top + bottom) / height - 1.9 * np.log(share) ** 2)
        * ((bottom - top) / (right - left)) ** 2
        * np.sqrt(room)
        * ((left / width + 0.03) * (1.03 - right / width)) ** 2.7
    )
    vote = (likeness / (likeness + 0.55**4) * weight).sum(axis=1) / weight.sum()

    # A lesser object gets no votes, and earns its place by its support and size.
    odds = np.exp(4 * vote - 2.2) * support * (share * room) ** 0.7
    return odds / (1 + odds)
