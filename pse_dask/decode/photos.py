"""A photo's bytes to upright RGB pixels."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pse_dask.decode.images import decoding

# Formats that decode at full size only are shrunk afterwards, though never below this.
_STRIP_PIXELS = 4_000_000


@dataclass(frozen=True)
class Photo:
    pixels: NDArray[np.uint8]  # (h, w, 3), upright, perhaps smaller than the photo
    height: int  # of the upright photo at full size
    width: int
    orientation: int  # the EXIF orientation that was applied, 1 to 8


def decode_photo(data: bytes, *, min_pixels: int | None, max_pixels: int) -> Photo:
    """Decode a photo, at a reduced size if that keeps `min_pixels` (None: at full size).

    Raises ImageError for a file that is damaged, is no image, or has more than `max_pixels`.
    """
    with decoding(data, max_pixels=max_pixels, min_pixels=min_pixels) as decoded:
        image = decoded.image
        factor = 1
        if min_pixels is not None:
            factor = math.isqrt(math.prod(image.size) // max(min_pixels, _STRIP_PIXELS))
        image = _shrink(image, factor) if factor > 1 else _on_white(image)
        return Photo(np.asarray(decoded.upright(image)), *decoded.shape, decoded.orientation)


def _on_white(image: Image.Image) -> Image.Image:
    """Return `image` as RGB, with white behind whatever is transparent."""
    if not image.has_transparency_data:
        return image if image.mode == "RGB" else image.convert("RGB")
    layer = image.convert("LA") if image.mode == "La" else image
    layer = layer.convert("RGBA")
    canvas = Image.new("RGB", image.size, "white")
    canvas.paste(layer, mask=layer)
    return canvas


def _shrink(image: Image.Image, factor: int) -> Image.Image:
    """Convert and shrink strip by strip, so that a huge photo is in memory only once."""
    width, height = image.size
    small = Image.new("RGB", (math.ceil(width / factor), math.ceil(height / factor)))
    rows = factor * max(1, _STRIP_PIXELS // (width * factor))
    for top in range(0, height, rows):
        strip = image.crop((0, top, width, min(top + rows, height)))
        small.paste(_on_white(strip).reduce(factor), (0, top // factor))
    return small
