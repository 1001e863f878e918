"""Where a mask or a map keeps its picture: in grey, in alpha, in colours or in palette indices."""

import numpy as np
from numpy.typing import NDArray

from pse_dask.decode import colour_maps, depth
from pse_dask.decode.colour_maps import border
from pse_dask.decode.levels import THRESHOLD, Levels, Region, find_object
from pse_dask.decode.picture import Picture, as_image
from pse_dask.errors import ImageError

_NOISE = 32  # levels this close together are one level to the eye
_VOC_VOID = np.array([224, 224, 192], np.uint8)


def grey_levels(picture: Picture) -> Levels:
    """What a picture shows as a map."""
    samples = depth.to_uint8(picture.samples, picture.no_data)
    levels = samples[..., 0]
    if samples.shape[2] > 1 or picture.palette is not None:
        rgb = _rgb(samples, picture)
        undone = colour_maps.undo(rgb, lossy=picture.lossy) if _is_coloured(rgb) else None
        levels = np.asarray(as_image(rgb).convert("L")) if undone is None else undone
    if picture.alpha is not None and _shows_by_alpha(levels, picture.alpha):
        return _with_alpha(levels, picture.alpha)
    return levels


def object_in(picture: Picture) -> Region:
    """What a picture shows as a mask."""
    samples = _eight_bit(picture)
    if picture.palette is not None:
        return _by_index(samples[..., 0], picture.palette)
    levels, coloured = samples[..., 0], False
    if samples.shape[2] > 1:
        rgb = _rgb(samples, picture)
        levels, coloured = _brightest(rgb), _is_coloured(rgb)
    if picture.alpha is not None and _shows_by_alpha(levels, picture.alpha):
        shown = (levels > _NOISE) * np.uint8(255) if coloured and not picture.lossy else levels
        return find_object(_with_alpha(shown, picture.alpha))
    if coloured:
        return _by_colour(rgb, picture.lossy)
    found = find_object(levels)
    # Opaque RGBA is what matplotlib writes, and several of its colour maps start at white.
    rgba = samples.shape[2] == 3 and picture.alpha is not None
    if rgba and border(found).mean() > 0.8 and not found.all():
        raise ImageError("ambiguous colours: white lies all around, and could be the background")
    return found


def _eight_bit(picture: Picture) -> NDArray[np.uint8]:
    """Scale deep samples, but so that no class id sinks to 0 and a negative void is background."""
    samples = picture.samples
    if samples.dtype == np.uint8:
        return samples
    known = np.where(np.isfinite(samples) & (samples != picture.no_data), samples, 0).clip(0)
    values = np.unique(known)
    if len(values) > 256 or (values % 1).any():
        return depth.to_uint8(samples, picture.no_data)
    top = int(values[-1])
    if top <= 255:
        return known.astype(np.uint8)
    if top & (top + 1) == 0:  # all bits set: white, or void
        return np.ceil(known * (255 / top) - 1e-6).astype(np.uint8)
    if values[0] == 0 and (values % 256).any() and (values % 257).any():  # not 8 bits, widened
        return np.searchsorted(values, known).astype(np.uint8)
    return depth.to_uint8(known)


def _rgb(samples: NDArray[np.uint8], picture: Picture) -> NDArray[np.uint8]:
    if picture.palette is not None:
        return picture.palette.take(samples[..., 0], axis=0)
    return samples if samples.shape[2] == 3 else np.asarray(as_image(samples).convert("RGB"))


def _brightest(rgb: NDArray[np.uint8]) -> Levels:
    return np.maximum(np.maximum(rgb[..., 0], rgb[..., 1]), rgb[..., 2])


def _is_coloured(rgb: NDArray[np.uint8]) -> bool:
    return bool((_brightest(rgb) - ~_brightest(~rgb)).max() > _NOISE)


def _shows_by_alpha(levels: Levels, alpha: Levels) -> bool:
    return alpha.min() <= THRESHOLD and (alpha.min() < alpha.max() or levels.min() == levels.max())


def _with_alpha(levels: Levels, alpha: Levels) -> Levels:
    """The alpha channel, unless a black and white drawing merely has transparent parts."""
    opaque = alpha > THRESHOLD
    shown = levels[opaque]
    black, white = np.count_nonzero(shown < _NOISE), np.count_nonzero(shown > 255 - _NOISE)
    drawn_in_black_and_white = black > white / 20 > 0 and black + white > 0.95 * shown.size
    return levels * opaque if drawn_in_black_and_white else alpha


def _by_colour(rgb: NDArray[np.uint8], lossy: bool) -> Region:
    """Undo a colour map, or else take for the object what differs from the background."""
    if lossy or border(rgb).any(axis=1).mean() > 0.8:  # else these are class colours on black
        levels = colour_maps.undo(rgb, lossy=lossy)
        if levels is not None:
            return find_object(levels, ids=not lossy)
    black = _brightest(rgb) <= _NOISE
    on_black = black.mean() > 0.01 or border(black).any()
    background = np.zeros(3) if on_black else np.median(border(rgb), axis=0)
    distance = _brightest(np.abs(rgb - background.astype(np.int16)))
    differs = distance > _NOISE
    if not differs.any():
        raise ImageError("ambiguous colours: its one colour could be object or background")
    if not on_black and border(differs).mean() > 1 / 3:
        raise ImageError("ambiguous colours: none holds enough of the border to be the background")
    if lossy:  # colours bleed
        return distance > max(_NOISE, np.median(distance[differs]) / 2)
    classes = differs & (_brightest(rgb ^ _VOC_VOID) > 0)
    return classes if classes.any() else differs


def _by_index(indices: Levels, palette: NDArray[np.uint8]) -> Region:
    """Index 0 is background, unless the palette is only a way to store a picture."""
    colours = palette[np.flatnonzero(as_image(indices[..., None]).histogram())]
    grey = (colours == colours[:, :1]).all()
    if not grey and palette[0].any():
        levels = colour_maps.undo(palette[indices], lossy=False)
        if levels is not None:
            return find_object(levels, ids=True)
    if len(colours) == 2 and indices.min() == 0 and palette[0].max() > (THRESHOLD if grey else 0):
        # Optimisers put either colour first. Then the border decides.
        labelled = indices > 0
        return ~labelled if border(labelled).mean() > (0.5 if grey else 0.8) else labelled
    if grey and colours.max() > THRESHOLD:
        return find_object(palette[:, 0][indices])
    classes = (indices > 0) & (indices < 255)  # the last index is void, as in PASCAL VOC
    return classes if classes.any() else indices > 0
