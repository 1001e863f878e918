"""Which of a mask's levels are the object.

Levels are either brightness, where the object is what is bright, or class ids, where it is all but
0. Ids fill flat regions, and often have a thin outline of a higher level that means "void".
"""

import numpy as np
from numpy.typing import NDArray

from pse_dask.errors import ImageError

Levels = NDArray[np.uint8]
Region = NDArray[np.bool_]

THRESHOLD = 128  # bright is above it, as in PySODMetrics
_UNSEEN = 20  # nobody draws in a grey this dark, so it is an id


def find_object(levels: Levels, *, ids: bool = False) -> Region:
    """The object in (H, W) levels. With `ids`, flat regions are known to be classes."""
    low, high = levels.min(), levels.max()
    between = (levels > low) & (levels < high)
    if not between.any():
        return levels > 0 if low == 0 or high == 1 else _bright(levels, high)
    flat = _flat_levels(levels, between)
    classes = flat.size > 0.5 * np.count_nonzero(between)
    crisp = classes and np.isin(levels[between], flat).mean() > 0.99
    if crisp and _is_void(levels, between, ids):
        return between
    if classes and low == 0 and (ids or high <= THRESHOLD):
        return levels > 0
    bright = _bright(levels, high)
    enclosed = _enclosed_ids(levels, bright) if _is_thin(bright) else None
    return bright if enclosed is None else enclosed


def _is_void(levels: Levels, between: Region, ids: bool) -> bool:
    """Whether the highest level is an outline, between the classes and the background."""
    high = levels.max()
    line = levels == high
    own, inner = _edge(line), _edge(between)
    shared = (own + inner - _edge(line | between)) / 2
    unseen = levels[between].max() <= _UNSEEN and high > THRESHOLD
    outlined = 0.2 * max(own, inner) <= shared <= 0.9 * own and (unseen or _is_thin(line))
    if outlined and levels.min() > 0:
        raise ImageError("ambiguous mask: it holds class ids, and no level is 0")
    if unseen and not (outlined or ids):
        raise ImageError(f"ambiguous mask: it holds class ids, and {high} could be object or void")
    return outlined


def _bright(levels: Levels, high: int) -> Region:
    if high <= THRESHOLD:
        raise ImageError(f"faint mask: its values are not class ids, and none is above {THRESHOLD}")
    return levels > THRESHOLD


def _flat_levels(levels: Levels, region: Region) -> Levels:
    """The region's pixels that equal two of their neighbours, as those of a soft edge do not."""
    here = levels[:-1, :-1]
    return here[region[:-1, :-1] & (here == levels[1:, :-1]) & (here == levels[:-1, 1:])]


def _edge(region: Region) -> int:
    """The length of a region's edge, but for what lies on the image's."""
    down, across = region[1:] != region[:-1], region[:, 1:] != region[:, :-1]
    return int(np.count_nonzero(down) + np.count_nonzero(across))


def _is_thin(region: Region) -> bool:
    widest = max(6, 0.02 * max(region.shape))
    return 2 * int(np.count_nonzero(region)) <= widest * _edge(region)


def _enclosed_ids(levels: Levels, line: Region) -> Region | None:
    """What a bright line encloses, if that is raised: ids that JPEG or resizing has blurred."""
    from scipy import ndimage

    parts, _ = ndimage.label(~line)
    # A soft edge, or JPEG's noise, raises only the pixels next to the line.
    far = np.where(ndimage.maximum_filter(line, 7), 0, parts)
    wide = np.unique(far[far > 0])
    if len(wide) < 2:
        return None
    medians = np.asarray(ndimage.median(levels, far, wide))
    enclosed = np.isin(parts, wide[medians >= medians.min() + 1])
    return enclosed if np.count_nonzero(enclosed) > np.count_nonzero(line) else None
