"""A mask's bytes to object and background, and another method's map to grey levels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pse_dask.decode import depth
from pse_dask.decode.formats import decoding
from pse_dask.decode.orientation import upright
from pse_dask.decode.picture import Picture, as_image
from pse_dask.errors import ImageError
from pse_dask.scaling import resize

_THRESHOLD = 128  # object is above it, as in PySODMetrics
_NOISE = 32  # levels this close together are one level to the eye


@dataclass(frozen=True)
class Mask:
    pixels: NDArray[np.bool_]  # (H, W), True on the object
    resized: bool
    oriented: bool = False  # its file stated an orientation other than 1


def decode_mask(
    data: bytes, shape: tuple[int, int] | None, *, max_pixels: int, orientation: int = 1
) -> Mask:
    """Decode a mask at `shape` (None: at its own size), or raise ImageError with the reason.

    `orientation` is the EXIF orientation to apply if the file states none of its own.
    """
    with decoding(data, max_pixels=max_pixels) as picture:
        oriented = picture.orientation != 1
        turn = picture.orientation if oriented else orientation
        own_shape = upright(picture.samples, turn).shape[:2]
        if shape is not None and not _same_proportions(own_shape, shape):
            sizes = "the mask is {1}×{0}, the photo {3}×{2}".format(*own_shape, *shape)
            raise ImageError(f"mask of another shape: {sizes}")
        pixels = np.ascontiguousarray(upright(_find_object(picture), turn))
    if shape is None or pixels.shape == tuple(shape):
        return Mask(pixels, resized=False, oriented=oriented)
    return Mask(resize(pixels * np.uint8(255), shape) > 127, resized=True, oriented=oriented)


def decode_map(data: bytes, *, max_pixels: int) -> NDArray[np.uint8]:
    """Decode another method's saliency map to (H, W) grey levels, or raise ImageError."""
    with decoding(data, max_pixels=max_pixels) as picture:
        samples = depth.to_uint8(picture.samples)
        if picture.palette is not None:
            samples = picture.palette[samples[..., 0]]
        levels = np.asarray(as_image(samples).convert("L"))
        if picture.alpha is not None:
            levels = _with_alpha(levels, picture.alpha)
        levels = np.ascontiguousarray(upright(levels, picture.orientation))
    return levels * np.uint8(255) if levels.max() == 1 else levels


def _same_proportions(a: tuple[int, int], b: tuple[int, int]) -> bool:
    """Whether one could be the other scaled, give or take a pixel of the smaller."""
    one, other = a[0] * b[1], a[1] * b[0]
    return abs(one - other) <= min(max(*a, *b), 0.05 * one)


def _find_object(picture: Picture) -> NDArray[np.bool_]:
    samples = depth.to_uint8(picture.samples)
    if picture.palette is not None:
        return _by_index(samples[..., 0], picture.palette)
    if samples.shape[2] == 1:
        levels = samples[..., 0]
    else:
        red, green, blue = map(np.asarray, as_image(samples).convert("RGB").split())
        levels = np.maximum(np.maximum(red, green), blue)
        coloured = (levels - np.minimum(np.minimum(red, green), blue)).max() > _NOISE
        if coloured and not picture.lossy:  # class colours, which may be dark
            levels = (levels > _NOISE) * np.uint8(255)
    if picture.alpha is not None:
        levels = _with_alpha(levels, picture.alpha)
    peak = levels.max()
    if 1 < peak <= _THRESHOLD:
        raise ImageError(f"faint mask: its values are not 0 and 1, and none is above {_THRESHOLD}")
    return levels > (0 if peak == 1 else _THRESHOLD)


def _with_alpha(levels: NDArray[np.uint8], alpha: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Return whichever carries the picture: the grey levels or the alpha channel."""
    if alpha.min() > _THRESHOLD or (alpha.min() == alpha.max() and levels.min() < levels.max()):
        return levels
    opaque = alpha > _THRESHOLD
    shown = levels[opaque]
    black, white = np.count_nonzero(shown < _NOISE), np.count_nonzero(shown > 255 - _NOISE)
    drawn_in_black_and_white = black > white / 20 > 0 and black + white > 0.95 * shown.size
    return levels * opaque if drawn_in_black_and_white else alpha


def _by_index(indices: NDArray[np.uint8], palette: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Index 0 is background, unless the palette is only a way to store a grey picture."""
    colours = palette[np.unique(indices)]
    labelled = indices > 0
    if (colours != colours[:, :1]).any() or colours.max() <= _THRESHOLD:
        return labelled
    bright = (palette[:, 0] > _THRESHOLD)[indices]
    if len(colours) != 2 or indices.min() > 0:
        return bright
    # Optimisers often put white first. Then index and colour disagree, and the border decides.
    border = np.concatenate([labelled[0], labelled[-1], labelled[:, 0], labelled[:, -1]])
    return bright if border.mean() > 0.5 else labelled
