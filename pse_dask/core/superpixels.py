"""Superpixels held as runs of pixels, so that each later step skips most of the pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pse_dask.jit import frozen, kernel

Runs = NDArray[np.uint32]
"""(m, 4): row, first column, one past the last column, and label; in raster order."""
ROW, START, STOP, LABEL = range(4)


@dataclass(frozen=True)
class Superpixels:
    """A partition of an image into 4-connected regions, numbered along its longer side."""

    shape: tuple[int, int]
    count: int
    runs: Runs
    touching: NDArray[np.uint32]
    """(k, 2) pairs of labels that share a pixel edge, with repeats."""
    on_edge: NDArray[np.bool_]
    """(count,) whether each one touches the image's edge."""

    def labels(self) -> NDArray[np.intp]:
        """Return the (h, w) label of every pixel."""
        lengths = self.runs[:, STOP] - self.runs[:, START]
        return np.repeat(self.runs[:, LABEL].astype(np.intp), lengths).reshape(self.shape)

    def mean(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """Average (h, w) values over each superpixel."""
        labels = self.labels().ravel()
        return np.bincount(labels, values.ravel()) / np.bincount(labels)

    def mean_rgb(self, rgb: NDArray[np.uint8]) -> NDArray[np.float64]:
        """Average an (h, w, 3) photo over each superpixel, to (count, 3)."""
        sums = np.zeros((self.count, 4), np.int64)
        _sum_rgb(self.runs, frozen(rgb), sums)
        return sums[:, :3] / sums[:, 3:]

    def paint(self, values: NDArray[np.float32], canvas: NDArray[np.float32]) -> None:
        """Add each superpixel's value to its pixels of an (h, w) canvas."""
        _paint(self.runs, values, canvas)


def connect(runs: Runs, shape: tuple[int, int], smallest: int) -> Superpixels:
    """Split labels into 4-connected regions; one of `smallest` pixels or fewer joins a neighbour."""
    parents = np.arange(len(runs), dtype=np.uint32)
    above = np.empty(len(runs), np.uint32)
    contacts = np.empty((3 * len(runs), 2), np.uint32)
    contacts = contacts[: _join_runs(runs, parents, above, contacts)]
    moments = np.zeros((len(runs), 3), np.int64)
    count = _merge_fragments(runs, parents, above, smallest, moments)

    # Neighbours get close numbers, which keeps H's entries near its diagonal.
    area, along = moments[:count, 0], moments[:count, 1 + (shape[1] > shape[0])]
    ranks = np.empty(count, np.uint32)
    ranks[np.argsort(along / area, kind="stable")] = np.arange(count, dtype=np.uint32)
    on_edge = np.zeros(count, np.bool_)
    touching = contacts[: _renumber(runs, ranks, shape[0], shape[1], contacts, on_edge)]
    return Superpixels(shape, count, runs, touching, on_edge)


@kernel
def _join_runs(
    runs: Runs, parents: NDArray[np.uint32], above: NDArray[np.uint32], contacts: NDArray[np.uint32]
) -> int:
    """Union-find over runs; a region's root is its first run. List the other runs that touch."""
    count, upper = 0, np.uint32(0)
    for run in range(len(runs)):
        if runs[run, START] > 0:
            contacts[count, 0], contacts[count, 1] = run - 1, run
            count += 1
        if runs[run, ROW] == 0:
            above[run] = max(run - 1, 0)
            continue
        above[run] = upper
        while True:
            if runs[upper, LABEL] == runs[run, LABEL]:
                a, b = upper, parents[run]
                while parents[a] != a:
                    a = parents[a]
                parents[b] = parents[a] = parents[run] = min(a, b)
            else:
                contacts[count, 0], contacts[count, 1] = upper, run
                count += 1
            stop = runs[upper, STOP]
            upper = np.uint32(upper + (stop <= runs[run, STOP]))
            if stop >= runs[run, STOP]:
                break
    return count


@kernel
def _merge_fragments(
    runs: Runs,
    parents: NDArray[np.uint32],
    above: NDArray[np.uint32],
    smallest: int,
    moments: NDArray[np.int64],
) -> int:
    """Relabel the runs by region, and sum each region's area, rows and (doubled) columns."""
    areas = np.zeros(len(runs), np.uint32)
    for run in range(len(runs)):
        parents[run] = parents[parents[run]]
        areas[parents[run]] += runs[run, STOP] - runs[run, START]
    count = 0
    for run in range(len(runs)):
        root = parents[run]
        is_new = areas[run] > smallest or run == 0
        label = np.uint32(count) if is_new else runs[above[run] if root == run else root, LABEL]
        count += is_new
        runs[run, LABEL] = label
        length = np.int64(runs[run, STOP]) - runs[run, START]
        moments[label, 0] += length
        moments[label, 1] += length * runs[run, ROW]
        moments[label, 2] += length * (2 * runs[run, START] + length)
    return count


@kernel
def _renumber(
    runs: Runs,
    ranks: NDArray[np.uint32],
    height: int,
    width: int,
    contacts: NDArray[np.uint32],
    on_edge: NDArray[np.bool_],
) -> int:
    """Give the runs their final labels, and turn pairs of runs into pairs of distinct labels."""
    for run in range(len(runs)):
        label = runs[run, LABEL] = ranks[runs[run, LABEL]]
        row = runs[run, ROW]
        if (row == 0) | (row == height - 1) | (runs[run, START] == 0) | (runs[run, STOP] == width):
            on_edge[label] = True
    count = 0
    for contact in range(len(contacts)):
        a, b = runs[contacts[contact, 0], LABEL], runs[contacts[contact, 1], LABEL]
        contacts[count, 0], contacts[count, 1] = a, b
        count += a != b
    return count


@kernel
def _sum_rgb(runs: Runs, rgb: NDArray[np.uint8], sums: NDArray[np.int64]) -> None:
    for run in range(len(runs)):
        row, label = runs[run, ROW], runs[run, LABEL]
        red = green = blue = 0
        for x in range(runs[run, START], runs[run, STOP]):
            red += rgb[row, x, 0]
            green += rgb[row, x, 1]
            blue += rgb[row, x, 2]
        sums[label, 0] += red
        sums[label, 1] += green
        sums[label, 2] += blue
        sums[label, 3] += runs[run, STOP] - runs[run, START]


@kernel
def _paint(runs: Runs, values: NDArray[np.float32], canvas: NDArray[np.float32]) -> None:
    for run in range(len(runs)):
        for x in range(runs[run, START], runs[run, STOP]):
            canvas[runs[run, ROW], x] += values[runs[run, LABEL]]
