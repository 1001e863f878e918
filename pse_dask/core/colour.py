"""The two colour spaces: CIELAB for SLIC, and the authors' variant of it for the affinities."""

import numpy as np
from numpy.typing import NDArray

from pse_dask.core.simd import LANES
from pse_dask.jit import frozen, kernel

# Linear sRGB to XYZ, each row divided by D65's white.
_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
) / np.array([[0.950456], [1.0], [1.088754]])
_TO_XYZ_32 = _TO_XYZ.astype(np.float32)

_LEVELS = np.arange(256) / 255
_LINEAR = np.where(_LEVELS > 0.04045, ((_LEVELS + 0.055) / 1.055) ** 2.4, _LEVELS / 12.92).astype(
    np.float32
)


def lab_planes(rgb: NDArray[np.uint8]) -> NDArray[np.float32]:
    """Convert (h, w, 3) sRGB to CIELAB planes (3, h, w'), with rows padded to whole vectors."""
    height, width, _ = rgb.shape
    planes = np.zeros((3, height, -(-width // LANES) * LANES), np.float32)
    _to_lab(frozen(rgb), planes)
    return planes


def affinity_colours(means: NDArray[np.float64]) -> NDArray[np.float32]:
    """Map (n, 3) mean R, G, B of 0…255 to the (3, n) features f that the affinity compares.

    The authors undo the gamma without first dividing by 255. That leaves a Lab with no linear toe,
    which tells dark colours apart better, and scores higher than the standard one.
    """
    rgb = means.T
    linear = np.where(rgb < 0.018, rgb / 4.5138, ((rgb + 0.099) / 1.099) ** 2.222)
    xyz = np.einsum("ij,jn->in", _TO_XYZ, linear)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    lab = np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])
    return (lab / max(lab.max(), 1.0)).astype(np.float32)


@kernel
def _to_lab(rgb: NDArray[np.uint8], planes: NDArray[np.float32]) -> None:
    m = _TO_XYZ_32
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
