"""SLIC superpixels (Achanta et al., 2012), eight pixels at a time."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pse_dask.core.colour import lab_planes
from pse_dask.core.simd import LANES, broadcast, fma, if_less, load, ramp, splat, store
from pse_dask.core.superpixels import LABEL, ROW, START, STOP, Runs, Superpixels, connect
from pse_dask.jit import kernel

# A cluster's centre is one vector: L, a, b, then these.
_Y, _X, _AREA = 3, 4, 5


@dataclass(frozen=True)
class LabImage:
    """A photo as SLIC reads it, made once for all scales."""

    shape: tuple[int, int]
    planes: NDArray[np.float32]
    """(3, h, w') CIELAB, with rows padded to whole vectors."""
    running_sums: NDArray[np.float32]
    """(h, w + 1, 8) sums of L, a, b, y, x, 1 along each row: a run's sum is one subtraction."""

    @classmethod
    def of(cls, rgb: NDArray[np.uint8]) -> "LabImage":
        height, width, _ = rgb.shape
        planes = lab_planes(rgb)
        running_sums = np.empty((height, width + 1, LANES), np.float32)
        _accumulate(planes, running_sums)
        return cls((height, width), planes, running_sums)


def slic(image: LabImage, count: int, *, compactness: float, iterations: int) -> Superpixels:
    """Split an image into about `count` superpixels, seeded on a grid."""
    height, width = image.shape
    # The second term keeps the count down in an image that is thinner than one step.
    step = max(1, round(math.sqrt(height * width / count)), round(max(height, width) / count))
    centres = np.zeros((max(1, height // step), max(1, width // step), LANES), np.float32)
    _seed(image.planes, width, step, centres)
    centres = centres.reshape(-1, LANES)

    labels = np.zeros(image.planes.shape[1:], np.float32)
    distances = np.empty_like(labels)
    buffer = np.empty((height * width + 1, 4), np.uint32)
    for remaining in reversed(range(iterations)):
        distances.fill(np.inf)
        _assign(image.planes, centres, step, (compactness / step) ** 2, distances, labels)
        runs = buffer[: _find_runs(labels, width, buffer)]
        if remaining:
            _recentre(runs, image.running_sums, centres)
    return connect(runs, image.shape, smallest=step * step // 4)


@kernel
def _accumulate(planes: NDArray[np.float32], sums: NDArray[np.float32]) -> None:
    for y in range(len(sums)):
        lightness = a = b = np.float32(0)
        store(sums, y * sums.shape[1] * LANES, splat(0))
        for x in range(sums.shape[1] - 1):
            lightness += planes[0, y, x]
            a += planes[1, y, x]
            b += planes[2, y, x]
            store(sums, (y * sums.shape[1] + x + 1) * LANES, splat(x + 1))
            sums[y, x + 1, 0], sums[y, x + 1, 1], sums[y, x + 1, 2] = lightness, a, b
            sums[y, x + 1, _Y] = y * (x + 1)
            sums[y, x + 1, _X] = x * (x + 1) >> 1


@kernel
def _seed(planes: NDArray[np.float32], width: int, step: int, centres: NDArray[np.float32]) -> None:
    rows, columns, _ = centres.shape
    height = planes.shape[1]
    for row in range(rows):
        y = row * height // rows + min(step, height) // 2
        for column in range(columns):
            x = column * width // columns + min(step, width) // 2
            for channel in range(3):
                centres[row, column, channel] = planes[channel, y, x]
            centres[row, column, _Y], centres[row, column, _X] = y, x


@kernel
def _assign(
    planes: NDArray[np.float32],
    centres: NDArray[np.float32],
    step: int,
    spatial_weight: float,
    distances: NDArray[np.float32],
    labels: NDArray[np.float32],
) -> None:
    """Give each pixel the nearest centre within one step; with none, it keeps its label."""
    _, height, stride = planes.shape
    plane, weight, never = height * stride, splat(spatial_weight), splat(np.inf)
    for k in range(len(centres)):
        y, x, label = centres[k, _Y], centres[k, _X], splat(k)
        top, bottom = max(0, int(y) - step), min(height, int(y) + step)
        left, right = max(0, int(x) - step), min(stride, int(x) + step)
        lightness = broadcast(centres, k * LANES)
        a, b = broadcast(centres, k * LANES + 1), broadcast(centres, k * LANES + 2)
        for column in range(left & -LANES, right, LANES):
            columns = ramp(column)
            dx, dy = columns - splat(x), splat(top) - splat(y)
            across = if_less(columns, splat(right), dx * dx * weight, never)
            across = if_less(columns, splat(left), never, across)
            for row in range(top, bottom):
                at = row * stride + column
                dl = load(planes, at) - lightness
                da = load(planes, at + plane) - a
                db = load(planes, at + 2 * plane) - b
                distance = fma(dl, dl, fma(da, da, fma(db, db, fma(dy * dy, weight, across))))
                best = load(distances, at)
                store(labels, at, if_less(distance, best, label, load(labels, at)))
                store(distances, at, if_less(distance, best, distance, best))
                dy = dy + splat(1)


@kernel
def _find_runs(labels: NDArray[np.float32], width: int, runs: Runs) -> int:
    count = np.uint32(0)
    for y in range(len(labels)):
        first = count
        # Always write, and move on only at a change: a branch here would be mispredicted.
        for x in range(width - 1):
            runs[count, STOP] = x + 1
            count = np.uint32(count + (labels[y, x] != labels[y, x + 1]))
        runs[count, STOP] = width
        count = np.uint32(count + 1)
        start = np.uint32(0)
        for run in range(first, count):
            runs[run, ROW], runs[run, START] = y, start
            runs[run, LABEL] = np.int32(labels[y, start])
            start = runs[run, STOP]
    return int(count)


@kernel
def _recentre(runs: Runs, running_sums: NDArray[np.float32], centres: NDArray[np.float32]) -> None:
    """Move each centre to the mean of its pixels; one with no pixels stays."""
    sums = np.zeros(centres.shape, np.float32)
    for run in range(len(runs)):
        row, at = runs[run, ROW] * running_sums.shape[1], runs[run, LABEL] * LANES
        start = load(running_sums, (row + runs[run, START]) * LANES)
        stop = load(running_sums, (row + runs[run, STOP]) * LANES)
        store(sums, at, load(sums, at) + (stop - start))
    for k in range(len(centres)):
        if sums[k, _AREA] > 0:
            store(centres, k * LANES, load(sums, k * LANES) * splat(1 / sums[k, _AREA]))
