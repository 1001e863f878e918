"""The 8-connected regions of an image at all its levels, found in one sweep over runs.

A run is a stretch of one row that stays at or above a level. A smooth map has far fewer runs
than pixels, so everything but the search for their ends is cheap.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pse_dask.jit import kernel
from pse_dask.metrics.counts import Integers

# A run's columns. Positions count along the rows, each of which has a zero added at both ends.
_START, _STOP, _LEVEL, _MASS, _NEXT, _REGION = range(6)
# A region's columns.
_LEFT, _TOP, _RIGHT, _BOTTOM, _AREA, _TOTAL, _LONGEST = range(7)


@dataclass(frozen=True, eq=False)
class Regions:
    """One entry for each region of `image >= level`, for every level from 1 up."""

    level: Integers
    area: Integers
    mass: Integers  # the image's sum over the region
    corners: Integers  # (n, 4): left, top, right, bottom, the last two exclusive
    seed: Integers  # (n, 2): x and y of the middle of the region's longest run
    _runs: Integers
    _stride: int

    @classmethod
    def _of(cls, runs: Integers, count: int, stride: int) -> Self:
        table = np.zeros((count, 7), np.int64)
        _describe(runs, stride, table)
        longest = runs[table[:, _LONGEST]]
        y, x = np.divmod((longest[:, _START] + longest[:, _STOP]) // 2, stride)
        return cls(
            level=longest[:, _LEVEL],
            area=table[:, _AREA],
            mass=table[:, _TOTAL],
            corners=table[:, :_AREA],
            seed=np.column_stack((x - 1, y)),
            _runs=runs,
            _stride=stride,
        )

    def halves(self, region: int) -> Self:
        """A region's parts left and right of its box's middle. Their masses are not measured."""
        left, _, right, _ = self.corners[region].tolist()
        runs = self._runs[self._runs[:, _REGION] == region]
        parts = np.zeros((2 * len(runs), runs.shape[1]), np.int64)
        count = _split_runs(runs, (left + right + 1) // 2, self._stride, parts)
        return self._of(parts[:count], min(2, right - left), self._stride)


def find_regions(image: NDArray[np.uint8] | NDArray[np.bool_]) -> Regions:
    """Describe the regions of an (H, W) image of few levels, or of a mask."""
    return Regions._of(*_label_runs(image), image.shape[1] + 2)


def region_at(mask: NDArray[np.bool_], x: int, y: int, *, half: bool) -> NDArray[np.bool_]:
    """The region of `mask` that holds the true pixel (x, y), or the half of it that does."""
    height, stride = mask.shape[0], mask.shape[1] + 2

    def holder(runs: Integers) -> int:
        return runs[np.searchsorted(runs[:, _START], y * stride + x + 1, "right") - 1, _REGION]

    regions = find_regions(mask)
    runs = regions.halves(holder(regions._runs))._runs if half else regions._runs
    ends = runs[runs[:, _REGION] == holder(runs), :_LEVEL].ravel()
    lengths = np.diff(ends, prepend=0, append=height * stride)
    padded = np.repeat(np.arange(lengths.size) % 2 == 1, lengths)
    return padded.reshape(height, stride)[:, 1:-1].copy()


def overlap(a: Integers, b: Integers) -> NDArray[np.float64]:
    """The (n, m) intersections over union of n and m boxes, given by their corners."""
    overlaps = np.empty((len(a), len(b)))
    _overlap(np.ascontiguousarray(a), np.ascontiguousarray(b), overlaps)
    return overlaps


def _label_runs(image: NDArray[np.uint8] | NDArray[np.bool_]) -> tuple[Integers, int]:
    """The table of runs, in the order of their starts, and the number of regions."""
    padded = np.zeros((image.shape[0], image.shape[1] + 2), image.dtype)
    padded[:, 1:-1] = image
    flat = padded.ravel()
    positions = np.flatnonzero(flat[1:] != flat[:-1]) + 1
    levels = flat.take(positions).astype(np.int64)
    # Every step up starts a run and every step down ends one. The first step is from zero.
    steps = np.abs(levels[1:] - levels[:-1]).sum() + levels[:1].sum()
    runs = np.empty((steps // 2, 6), np.int64)
    by_level = np.full((2, 256), -1, np.int64)
    return runs, _join_runs(positions, levels, padded.shape[1], runs, by_level)


@kernel
def _join_runs(
    positions: Integers, levels: Integers, stride: int, runs: Integers, by_level: Integers
) -> int:
    """Fill `runs` from the places where the image changes to a new level, and number regions.

    Until the end, _REGION holds a union-find forest in which links point to earlier runs.
    """
    latest, behind = by_level[0], by_level[1]
    count = level = mass = previous = 0
    for change in range(positions.size):
        position = positions[change]
        mass += level * (position - previous)
        previous = position
        while level < levels[change]:
            level += 1
            runs[count, _START], runs[count, _LEVEL], runs[count, _MASS] = position, level, -mass
            runs[count, _REGION] = count
            if latest[level] < 0:
                behind[level] = count
            else:
                runs[latest[level], _NEXT] = count
            latest[level] = count
            count += 1
        while level > levels[change]:
            run = root = latest[level]
            runs[run, _STOP] = position
            runs[run, _MASS] += mass
            # Walk this level's runs in the row above, from the first that is not too far left.
            above = behind[level]
            while runs[above, _STOP] + stride < runs[run, _START]:
                above = runs[above, _NEXT]
            behind[level] = above
            while runs[above, _START] + stride <= position:
                other = above
                while runs[other, _REGION] != other:
                    runs[other, _REGION] = runs[runs[other, _REGION], _REGION]
                    other = runs[other, _REGION]
                runs[max(root, other), _REGION] = min(root, other)
                root = min(root, other)
                above = runs[above, _NEXT]
            level -= 1

    regions = 0
    for run in range(count):
        if runs[run, _REGION] == run:
            runs[run, _REGION] = regions
            regions += 1
        else:
            runs[run, _REGION] = runs[runs[run, _REGION], _REGION]
    return regions


@kernel
def _describe(runs: Integers, stride: int, table: Integers) -> None:
    """Add each run to its region's row of `table`, which starts as zeros."""
    y = 0
    for run in range(len(runs)):
        while runs[run, _START] >= (y + 1) * stride:
            y += 1
        left, length = runs[run, _START] - y * stride - 1, runs[run, _STOP] - runs[run, _START]
        region = runs[run, _REGION]
        if table[region, _AREA] == 0:
            table[region, _LEFT], table[region, _TOP], table[region, _LONGEST] = left, y, run
        longest = table[region, _LONGEST]
        if length > runs[longest, _STOP] - runs[longest, _START]:
            table[region, _LONGEST] = run
        table[region, _LEFT] = min(table[region, _LEFT], left)
        table[region, _RIGHT] = max(table[region, _RIGHT], left + length)
        table[region, _BOTTOM] = y + 1
        table[region, _AREA] += length
        table[region, _TOTAL] += runs[run, _MASS]


@kernel
def _split_runs(runs: Integers, column: int, stride: int, parts: Integers) -> int:
    """Fill `parts` with region 0, left of `column`, and region 1; return the number of runs."""
    count = 0
    for run in range(len(runs)):
        middle = runs[run, _START] // stride * stride + 1 + column
        for side in range(2):
            start = max(runs[run, _START], middle) if side else runs[run, _START]
            stop = runs[run, _STOP] if side else min(runs[run, _STOP], middle)
            if start < stop:
                parts[count, _START], parts[count, _STOP] = start, stop
                parts[count, _LEVEL], parts[count, _REGION] = runs[run, _LEVEL], side
                count += 1
    return count


@kernel
def _overlap(a: Integers, b: Integers, overlaps: NDArray[np.float64]) -> None:
    for i in range(len(a)):
        area = (a[i, 2] - a[i, 0]) * (a[i, 3] - a[i, 1])
        for j in range(len(b)):
            width = max(0, min(a[i, 2], b[j, 2]) - max(a[i, 0], b[j, 0]))
            height = max(0, min(a[i, 3], b[j, 3]) - max(a[i, 1], b[j, 1]))
            both = area + (b[j, 2] - b[j, 0]) * (b[j, 3] - b[j, 1])
            overlaps[i, j] = width * height / (both - width * height)
