"""What every reader returns: a file's first picture, as the file stores it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pse_dask.errors import ImageError

MODES = {1: "L", 3: "RGB", 4: "CMYK"}  # Pillow's names, by the number of bands


@dataclass(frozen=True)
class Picture:
    samples: NDArray  # (h, w, bands) of any type: grey or palette indices, RGB, or CMYK
    alpha: NDArray[np.uint8] | None = None  # (h, w)
    palette: NDArray[np.uint8] | None = None  # (256, 3)
    orientation: int = 1  # as the file states it, and not yet applied
    lossy: bool = False
    profile: bytes = b""  # ICC
    no_data: float | None = None  # the value that marks pixels without a measurement
    full_shape: tuple[int, int] | None = None  # given if `samples` may be at a reduced size


def check_size(pixels: int, max_pixels: int) -> None:
    if pixels > max_pixels:
        raise too_many_pixels(max_pixels)


def too_many_pixels(max_pixels: int) -> ImageError:
    limit = f"{max_pixels / 1e6:g} megapixels (--max-megapixels)"
    return ImageError(f"too many pixels: the limit is {limit}")


def truncated() -> ImageError:
    return ImageError("truncated image: the file ends before its pixels do")


def unpremultiplied(colours: NDArray[np.uint8], alpha: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Undo the multiplication of (h, w, bands) colours by their alpha."""
    divisor = np.maximum(alpha, 1)[..., None]
    return np.minimum(colours * np.uint16(255) // divisor, 255).astype(np.uint8)


def as_image(samples: NDArray[np.uint8]) -> Image.Image:
    """(h, w, bands) samples of grey, RGB or CMYK, for Pillow."""
    height, width, bands = samples.shape
    return Image.frombytes(MODES[bands], (width, height), samples.tobytes())
