"""How many of a mask's objects the first few proposals find."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pse_dask.measure.counts import Integers
from pse_dask.proposals.regions import find_regions, overlap

BUDGETS = (1, 5, 10)
OVERLAPS = (0.5, 0.7)
SMALLEST_OBJECT = 0.005  # of the image


def objects_in(mask: NDArray[np.bool_]) -> Integers:
    """The (n, 4) boxes (x, y, width, height) of the mask's 8-connected regions, bar specks."""
    if mask.ndim != 2 or mask.dtype != np.bool_:
        raise ValueError(
            f"a mask must be an (H, W) array of bool, not {mask.shape} of {mask.dtype}"
        )
    regions = find_regions(mask)
    boxes = regions.corners[regions.area / mask.size >= SMALLEST_OBJECT]
    boxes[:, 2:] -= boxes[:, :2]
    return boxes


def count_found(boxes: ArrayLike, objects: Integers) -> Integers:
    """Count the objects that the first 1, 5 and 10 boxes (columns) find at IoU 0.5 and 0.7 (rows).

    `boxes` are ranked; both they and `objects` are (x, y, width, height) in the same pixels.
    """
    overlaps = overlap(_corners(objects), _corners(boxes))
    best = np.array([overlaps[:, :budget].max(axis=1, initial=0) for budget in BUDGETS])
    return (best >= np.array(OVERLAPS)[:, None, None]).sum(axis=2)


def recall(found: ArrayLike, objects: int) -> dict[str, float | None]:
    """Name the recalls, from `count_found` and the number of objects, each summed over images."""
    return {
        f"recall_at_{budget}_iou_{round(100 * iou)}": int(count) / int(objects) if objects else None
        for iou, counts in zip(OVERLAPS, np.asarray(found), strict=True)
        for budget, count in zip(BUDGETS, counts, strict=True)
    }


def _corners(boxes: ArrayLike) -> Integers:
    corners = np.array(boxes, np.int64).reshape(-1, 4)
    corners[:, 2:] += corners[:, :2]
    return corners
