"""Give a map from coarse superpixels back some of the photo's detail."""

import numpy as np
from numpy.typing import NDArray

from pse_dask.estimate.colour import COLOUR_BINS, colour_bin
from pse_dask.estimate.jit import frozen, kernel

_SNAP_FLOOR = 8.0**2  # the squared CIELAB distance that halves a neighbour's weight


def refine(saliency: NDArray[np.float32], rgb: NDArray[np.uint8]) -> NDArray[np.float32]:
    """Blend each pixel of an (h, w) map of 0…1 with all pixels of its colour, then smooth lightly.

    A limb too thin for a superpixel takes after the body, and background caught in an object's
    superpixel takes after the rest of the background.
    """
    # PSE's maps fade towards an object's rim; the power 3/4 lifts the middle tones.
    root = np.sqrt(saliency)
    refined = root * np.sqrt(root)
    _share_by_colour(refined.reshape(-1), frozen(rgb).reshape(-1, 3))
    _smooth(refined, root)
    return refined


def add_contrast(saliency: NDArray[np.float32]) -> NDArray[np.float32]:
    """Pass a map of 0…1 through an S-curve, which clears the haze that `refine` spreads."""
    return saliency * saliency * (3 - 2 * saliency)


def snap(
    saliency: NDArray[np.float32], planes: NDArray[np.float32], radius: int = 3
) -> NDArray[np.float32]:
    """Average each pixel of an (h, w) map with those around it that are like it in `lab_planes`.

    This takes the superpixels' steps out of an outline, and moves it onto the photo's own edge.
    """
    snapped = np.empty(saliency.shape, np.float32)
    _snap(saliency, planes, radius, snapped)
    return snapped


@kernel
def _snap(
    saliency: NDArray[np.float32],
    planes: NDArray[np.float32],
    radius: int,
    snapped: NDArray[np.float32],
) -> None:
    height, width = saliency.shape
    for y in range(height):
        sums, weights = np.zeros(width, np.float32), np.zeros(width, np.float32)
        for row in range(max(0, y - radius), min(height, y + radius + 1)):
            for shift in range(-radius, radius + 1):
                for step in range(width - abs(shift)):
                    x, column = np.uintp(step + max(0, -shift)), np.uintp(step + max(0, shift))
                    distance = np.float32(_SNAP_FLOOR)
                    for channel in range(3):
                        gap = planes[channel, y, x] - planes[channel, row, column]
                        distance += gap * gap
                    weight = np.float32(1) / distance
                    sums[x] += weight * saliency[row, column]
                    weights[x] += weight
        for step in range(width):
            snapped[y, step] = sums[step] / weights[step]


@kernel
def _share_by_colour(saliency: NDArray[np.float32], rgb: NDArray[np.uint8]) -> None:
    bins = np.empty(len(rgb), np.uint32)
    sums = np.zeros((COLOUR_BINS, 2), np.float32)
    for i in range(len(rgb)):
        bins[i] = colour_bin(rgb[i, 0], rgb[i, 1], rgb[i, 2])
        sums[bins[i], 0] += saliency[i]
        sums[bins[i], 1] += np.float32(1)
    for i in range(len(rgb)):
        saliency[i] += sums[bins[i], 0] / sums[bins[i], 1]


@kernel
def _smooth(image: NDArray[np.float32], scratch: NDArray[np.float32]) -> None:
    """Convolve in place with (1, 2, 1), down and then across."""
    height, width = image.shape
    two = np.float32(2)
    for y in range(height):
        above, below = max(y - 1, 0), min(y + 1, height - 1)
        for x in range(width):
            scratch[y, x] = image[above, x] + two * image[y, x] + image[below, x]
    for y in range(height):
        for x in range(width - 2):
            image[y, x + 1] = scratch[y, x] + two * scratch[y, x + 1] + scratch[y, x + 2]
        for x, beside in ((0, min(1, width - 1)), (width - 1, max(0, width - 2))):
            image[y, x] = np.float32(3) * scratch[y, x] + scratch[y, beside]
