"""Samples of more than 8 bits, scaled to 8.

Pillow clips deep grey images, keeps only the high byte of deep colour ones, and cannot open
float colour at all.
"""

import io
import sys

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageFile

from pse_dask.errors import ImageError

_SENSOR_DEPTHS = (8, 10, 12, 14, 16)
_OTHER_BYTE = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}


def to_uint8(samples: NDArray) -> NDArray[np.uint8]:
    """Scale samples of any type by the smallest usual range that holds them all."""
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


def load_8_bit(image: ImageFile.ImageFile, data: bytes) -> Image.Image:
    """Decode `image`, just opened from `data`, to a mode with at most 8 bits a sample."""
    raw_mode = _raw_mode(image)
    if image.mode in ("F", "I") and image.tile[0].codec_name == "libtiff":
        # libtiff hands over native bytes, which Pillow would swap a second time.
        _set_raw_mode(image, raw_mode.replace("B", "N"))
    image.load()
    if image.mode == "F" or image.mode.startswith("I"):
        return _scale_grey(image)
    if ";16" in raw_mode and image.format != "BMP" and image.mode in ("RGB", "RGBA"):
        return _scale_colour(image, data)
    return image


def _raw_mode(image: ImageFile.ImageFile) -> str:
    """How Pillow will unpack the samples, such as "RGB;16B"."""
    args = image.tile[0].args if image.tile else ""
    return str(args[0] if isinstance(args, tuple) else args)


def _set_raw_mode(image: ImageFile.ImageFile, mode: str) -> None:
    image.tile = [
        tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode)
        for tile in image.tile
    ]


def _scale_grey(image: Image.Image) -> Image.Image:
    samples = np.asarray(image)
    tags = getattr(image, "tag_v2", {})
    if image.mode == "I" and tags.get(ExifTags.Base.SampleFormat, (1,)) == (1,):
        samples = samples.view(np.uint32)  # Pillow has no unsigned 32-bit mode
    grey = to_uint8(samples)
    if tags.get(ExifTags.Base.PhotometricInterpretation) == 0:  # white is zero
        grey = 255 - grey
    scaled = Image.fromarray(grey)
    if "transparency" in image.info:
        scaled.putalpha(Image.fromarray(samples != image.info["transparency"]))
    return scaled


def _scale_colour(image: Image.Image, data: bytes) -> Image.Image:
    if max(band.max() for band in map(np.asarray, image.split()[:3])) >= 1 << (14 - 8):
        return image  # all 16 bits are in use, so the high bytes are the answer
    samples = np.asarray(image).astype(np.uint16) << 8 | _low_bytes(data)
    return _from_samples(samples, has_alpha=image.mode == "RGBA")


def _low_bytes(data: bytes) -> NDArray[np.uint8]:
    """Decode once more in the other byte order, which makes Pillow keep the other byte."""
    image = Image.open(io.BytesIO(data), formats=("PNG", "TIFF"))
    mode = _raw_mode(image)
    # Grey with alpha has no such twin, but its four bytes can be read as four channels.
    grey = mode == "LA;16B"
    _set_raw_mode(image, "RGBA" if grey else mode[:-1] + _OTHER_BYTE[mode[-1]])
    return np.asarray(image)[..., [1, 1, 1, 3]] if grey else np.asarray(image)


def _from_samples(samples: NDArray, *, has_alpha: bool) -> Image.Image:
    """Make an image of (H, W, C) samples. Alpha has a range of its own."""
    parts = (samples[..., :-1], samples[..., -1:]) if has_alpha else (samples,)
    scaled = np.dstack([to_uint8(part) for part in parts])
    return Image.fromarray(scaled[..., 0] if scaled.shape[2] == 1 else scaled)


def needs_tifffile(image: Image.Image) -> bool:
    """Whether this is a TIFF with deep colour in separate planes, which Pillow garbles."""
    tags = getattr(image, "tag_v2", {})
    return (
        tags.get(ExifTags.Base.PlanarConfiguration) == 2
        and tags.get(ExifTags.Base.BitsPerSample, (1,))[0] > 8
        and image.info["compression"] != "tiff_lzw"  # which only Pillow can unpack
    )


def load_tiff(data: bytes, max_pixels: int) -> tuple[Image.Image, int]:
    """Decode the first page of a grey or RGB TIFF with tifffile; also return its orientation."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data)) as file:
        if not file.pages:
            raise EOFError("the TIFF has no page")
        page = file.pages.first
        if page.imagelength * page.imagewidth * page.imagedepth > max_pixels:
            raise Image.DecompressionBombError
        colours = {1: 1, 2: 3}.get(page.photometric)
        if colours is None or page.samplesperpixel - colours not in (0, 1):
            raise ImageError("unsupported format: a TIFF that is neither grey nor RGB")
        planes, _, height, width, interleaved = page.shaped
        samples = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        samples = np.moveaxis(samples, 0, -1).reshape(height, width, planes * interleaved)
        has_alpha = any(page.extrasamples)
        image = _from_samples(samples[..., : colours + has_alpha], has_alpha=has_alpha)
        return image, int(page.tags.valueof(ExifTags.Base.Orientation, 1))
