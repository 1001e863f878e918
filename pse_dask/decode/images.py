"""Decode an image file, whatever it is for: its format, its limits and its faults."""

import functools
import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from PIL import ExifTags, Image, ImageFile, PngImagePlugin

from pse_dask.decode import depth
from pse_dask.decode.jpeg import Jpeg
from pse_dask.errors import ImageError

_FORMATS = ("PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF")
_TIFF = re.compile(rb"II[*+]\0|MM\0[*+]")
_HEIC = re.compile(rb"....ftyp(he[iv][cxms]|m[is]f1(?!.{0,24}avif))", re.DOTALL)
_AVIF_EXIF_ITEM = re.compile(rb"(?<=infe.{8})Exif", re.DOTALL)

# What a file that cannot be opened turns out to be, by its first bytes.
_DIAGNOSES = {
    rb"\x89PNG|GIF8|BM|RIFF....WEBP|....ftyp(avi|hei|mif)": "corrupt image: unreadable header",
    rb"(?i).{0,256}<svg": "unsupported format: SVG",
    rb"(?i).{0,256}<(!doctype html|html|head|body)": "not an image: an HTML page",
    rb"\s*(<|\{)": "not an image: XML or JSON text",
    rb"version https://git-lfs": "not an image: a Git LFS pointer (run `git lfs pull`)",
    rb"%PDF": "unsupported format: PDF",
    rb"\xff\x0a|\0\0\0\x0cJXL": "unsupported format: JPEG XL",
    rb"\xff\x4f\xff\x51|\0\0\0\x0cjP": "unsupported format: JPEG 2000",
    rb"": "not an image: the content is not JPEG, PNG, WebP, AVIF, HEIC, BMP, GIF or TIFF",
}

_TO_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


@dataclass(frozen=True)
class Decoded:
    """A file's first frame, with at most 8 bits a sample."""

    image: Image.Image
    size: tuple[int, int]  # width and height of `image`, had it been decoded at full size
    orientation: int  # as the file states it
    turned: bool = False  # the decoder has applied the orientation already

    @property
    def shape(self) -> tuple[int, int]:
        """The full, upright height and width."""
        return self.size if self.orientation > 4 and not self.turned else self.size[::-1]

    def upright(self, image: Image.Image) -> Image.Image:
        """Turn `image`, which was made from this one, upright."""
        if self.turned or self.orientation == 1:
            return image
        return image.transpose(_TO_UPRIGHT[self.orientation])


@contextmanager
def decoding(data: bytes, *, max_pixels: int, min_pixels: int | None = None) -> Iterator[Decoded]:
    """Decode `data`; whatever goes wrong, here or in the block, becomes an ImageError.

    A JPEG is decoded at the smallest of its reduced sizes that keeps `min_pixels`.
    """
    if not data:
        raise ImageError("empty file")
    try:
        with _pillow_settings(max_pixels):
            yield _decode(data, min_pixels, max_pixels)
    except ImageError:
        raise
    except Image.DecompressionBombError:
        limit = f"{max_pixels / 1e6:g} megapixels (--max-megapixels)"
        raise ImageError(f"too many pixels: the limit is {limit}") from None
    except MemoryError:
        raise ImageError("out of memory while decoding") from None
    except Exception as error:  # decoders raise a dozen types on damaged files
        detail = " ".join(str(error).split()) or type(error).__name__
        if re.search(r"(?i)truncated|not enough|end of file", detail):
            raise ImageError("truncated image: the file ends before its pixels do") from error
        raise ImageError(f"corrupt image: {detail}") from error


@contextmanager
def _pillow_settings(max_pixels: int) -> Iterator[None]:
    """Pillow's settings are global, so borrow them and hand them back."""
    saved = Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES, PngImagePlugin.MAX_TEXT_CHUNK
    Image.MAX_IMAGE_PIXELS = max_pixels
    ImageFile.LOAD_TRUNCATED_IMAGES = False
    PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY  # editors write huge metadata
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = saved[:2]
        PngImagePlugin.MAX_TEXT_CHUNK = saved[2]


def _decode(data: bytes, min_pixels: int | None, max_pixels: int) -> Decoded:
    file = Jpeg(data) if data.startswith(b"\xff\xd8\xff") else _open(data)
    if file is None:
        image, orientation = depth.load_tiff(data, max_pixels)
        return Decoded(image, image.size, _valid(orientation))
    size = file.size
    if math.prod(size) > max_pixels:
        raise Image.DecompressionBombError
    if isinstance(file, Jpeg):
        file.load_whole(min_pixels)
        return Decoded(file, size, _orientation(file))
    stated = _orientation(file) if file.format == "TIFF" else None  # loading erases it
    image = depth.load_8_bit(file, data)
    turned = file.format in ("TIFF", "HEIF")
    return Decoded(image, image.size, stated or _orientation(file), turned)


def _open(data: bytes) -> ImageFile.ImageFile | None:
    """Read the header. None stands for a TIFF that is beyond Pillow."""
    if data.startswith(b"ftypavi", 4):
        # libavif refuses a photo over malformed EXIF, and keeps its orientation elsewhere anyway.
        data = _AVIF_EXIF_ITEM.sub(b"skip", data, count=1)
    formats = _heif_formats() if _HEIC.match(data) else _FORMATS
    try:
        file = Image.open(io.BytesIO(data), formats=formats)
    except Image.UnidentifiedImageError:
        if _TIFF.match(data):
            return None
        reasons = (why for start, why in _DIAGNOSES.items() if re.match(start, data, re.DOTALL))
        raise ImageError(next(reasons)) from None
    return None if depth.needs_tifffile(file) else file


@functools.cache
def _heif_formats() -> tuple[str, ...]:
    try:
        import pillow_heif
    except ImportError:
        raise ImageError("HEIC needs an extra: pip install 'pse-dask[heic]'") from None
    pillow_heif.register_heif_opener()
    return ("HEIF",)


def _orientation(file: Image.Image) -> int:
    try:
        stated = file.info.get("original_orientation")  # where pillow-heif moves it
        return _valid(stated or file.getexif().get(ExifTags.Base.Orientation))
    except Exception:  # malformed EXIF must not cost the pixels
        return 1


def _valid(orientation: object) -> int:
    return orientation if isinstance(orientation, int) and orientation in _TO_UPRIGHT else 1
