"""Samples of more than 8 bits, scaled to 8."""

import numpy as np
from numpy.typing import NDArray

_SENSOR_DEPTHS = (8, 10, 12, 14, 16)


def to_uint8(samples: NDArray) -> NDArray[np.uint8]:
    """Scale samples of any type by the smallest usual range that holds them all."""
    if samples.dtype == np.uint8:
        return samples
    if samples.dtype.kind == "f":
        return _floats_to_uint8(samples)
    low, high = int(samples.min()), int(samples.max())
    if low < 0:
        return _floats_to_uint8(samples)
    used = high.bit_length()
    depth = next((depth for depth in _SENSOR_DEPTHS if used <= depth), used)
    if 8 < depth < 16 and not (samples % 257).any():  # a dark picture, widened from 8 bits to 16
        depth = 16
    scaled = np.empty(samples.shape, np.uint8)
    return np.right_shift(samples, depth - 8, out=scaled, casting="unsafe")


def _floats_to_uint8(samples: NDArray) -> NDArray[np.uint8]:
    values = np.nan_to_num(samples.astype(np.float32), copy=False, posinf=0, neginf=0)
    low, high = float(values.min()), float(values.max())
    # Filters overshoot a little, and that must not change the range.
    tops = (top for top in (1, 255) if -0.25 * top <= low and high <= 1.25 * top)
    if (top := next(tops, None)) is None:
        values -= min(low, 0)
        values *= 255 / (high - min(low, 0) or 1)
    else:
        values *= 255 / top
    return values.round(out=values).clip(0, 255, out=values).astype(np.uint8)
