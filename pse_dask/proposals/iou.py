"""Intersection over union (IoU) of boxes."""

import numpy as np
from numpy.typing import ArrayLike

from pse_dask.estimate.jit import frozen, kernel
from pse_dask.measure.counts import Doubles


def to_corners(boxes: ArrayLike) -> Doubles:
    """Turn n boxes of left, top, width and height into (n, 4) left, top, right and bottom."""
    corners = np.array(boxes, np.float64).reshape(-1, 4)
    corners[:, 2:] += corners[:, :2]
    return corners


def box_iou(a: ArrayLike, b: ArrayLike, *, crowd: bool = False) -> Doubles:
    """Return the (n, m) IoUs of n and m boxes, which are given by their corners.

    With `crowd`, the intersection is divided by the area of the box of `a` alone, as in COCO.
    """
    a, b = frozen(np.asarray(a, np.float64)), frozen(np.asarray(b, np.float64))
    ious = np.empty((len(a), len(b)))
    _fill_ious(a, b, crowd, ious)
    return ious


@kernel
def _fill_ious(a: Doubles, b: Doubles, crowd: bool, ious: Doubles) -> None:
    for i in range(len(a)):
        area = (a[i, 2] - a[i, 0]) * (a[i, 3] - a[i, 1])
        for j in range(len(b)):
            width = max(0.0, min(a[i, 2], b[j, 2]) - max(a[i, 0], b[j, 0]))
            height = max(0.0, min(a[i, 3], b[j, 3]) - max(a[i, 1], b[j, 1]))
            both = area + (b[j, 2] - b[j, 0]) * (b[j, 3] - b[j, 1])
            ious[i, j] = width * height / (area if crowd else both - width * height)
