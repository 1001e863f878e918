"""The two colour spaces: CIELAB for SLIC, and the authors' variant of it for the affinities."""

import numpy as np
from numpy.typing import NDArray

from pse_dask.estimate.jit import frozen, kernel
from pse_dask.estimate.simd import LANES

COLOUR_BINS = 16**3

# Linear sRGB to XYZ, each row divided by D65's white.
_TO_XYZ = np.array(
    [
        [0.412453, 0.357580, 0.180423],
        [0.212671, 0.715160, 0.072169],
        [0.019334, 0.119193, 0.950227],
    ],
    np.float32,
) / np.array([[0.950456], [1.0], [1.088754]], np.float32)

_LEVELS = np.arange(256) / 255
_LINEAR = np.where(_LEVELS > 0.04045, ((_LEVELS + 0.055) / 1.055) ** 2.4, _LEVELS / 12.92).astype(
    np.float32
)


def lab_planes(rgb: NDArray[np.uint8]) -> NDArray[np.float32]:
    """Convert (h, w, 3) sRGB to CIELAB planes (3, h, w'), with rows padded to whole vectors."""
    height, width, _ = rgb.shape
    size = 3 * height * -(-width // LANES) * LANES
    # A vector that starts in the last pixels reads on past them.
    planes = np.empty(size + LANES, np.float32)[:size].reshape(3, height, -1)
    planes[..., width:] = 0
    _to_lab(frozen(rgb), planes)
    return planes


def affinity_colours(means: NDArray[np.float32]) -> NDArray[np.float32]:
    """Map (n, 3) mean R, G, B of 0…255 to the (3, n) features f that the affinity compares.

    The authors undo the gamma without first dividing by 255. That leaves a Lab with no linear toe,
    which tells dark colours apart better, and scores higher than the standard one.
    """
    colours = np.empty((3, len(means)), np.float32)
    _to_toeless_lab(frozen(means), colours)
    return colours


@kernel
def _to_toeless_lab(means: NDArray[np.float32], lab: NDArray[np.float32]) -> None:
    linear, roots = np.empty(3, np.float32), np.empty(3, np.float32)
    largest = np.float32(1)
    for i in range(len(means)):
        for channel in range(3):
            c = means[i, channel]
            curved = np.float32((c + 0.099) * (1 / 1.099)) ** np.float32(2.222)
            linear[channel] = c / 4.5138 if c < 0.018 else curved
        for axis in range(3):
            t = (
                _TO_XYZ[axis, 0] * linear[0]
                + _TO_XYZ[axis, 1] * linear[1]
                + _TO_XYZ[axis, 2] * linear[2]
            )
            roots[axis] = t ** np.float32(1 / 3) if t > 0.008856 else 7.787 * t + 16 / 116
        lab[0, i] = 116 * roots[1] - 16
        lab[1, i] = 500 * (roots[0] - roots[1])
        lab[2, i] = 200 * (roots[1] - roots[2])
        largest = max(largest, lab[0, i], lab[1, i], lab[2, i])
    for channel in range(3):
        for i in range(len(means)):
            lab[channel, i] /= largest


@kernel
def _to_lab(rgb: NDArray[np.uint8], planes: NDArray[np.float32]) -> None:
    m = _TO_XYZ
    for row in range(len(rgb)):
        first, second, third = planes[0, row], planes[1, row], planes[2, row]
        # Table look-ups get a loop of their own, so that the arithmetic is vectorised.
        for i in range(rgb.shape[1]):
            first[i] = _LINEAR[rgb[row, i, 0]]
            second[i] = _LINEAR[rgb[row, i, 1]]
            third[i] = _LINEAR[rgb[row, i, 2]]
        for i in range(len(first)):
            r, g, b = first[i], second[i], third[i]
            x = _lab_curve(m[0, 0] * r + m[0, 1] * g + m[0, 2] * b)
            y = _lab_curve(m[1, 0] * r + m[1, 1] * g + m[1, 2] * b)
            z = _lab_curve(m[2, 0] * r + m[2, 1] * g + m[2, 2] * b)
            first[i] = np.float32(116) * y - np.float32(16)
            second[i] = np.float32(500) * (x - y)
            third[i] = np.float32(200) * (y - z)


@kernel
def _lab_curve(t: np.float32) -> np.float32:
    """CIELAB's cube root with its linear toe: a guess from square roots, then Halley's step."""
    half = np.sqrt(t)
    guess = np.float32(0.45) * half + np.float32(0.55) * np.sqrt(half)
    cube = guess * guess * guess
    root = guess * (cube + t + t) / (cube + cube + t)
    return root if t > np.float32(0.008856) else np.float32(7.787) * t + np.float32(16 / 116)


@kernel
def colour_bin(red: int, green: int, blue: int) -> int:
    """The bin of an 8-bit colour in a histogram with 16 levels for each channel."""
    return (red >> 4) << 8 | (green >> 4) << 4 | blue >> 4
