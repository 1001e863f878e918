"""Tell a file's format from its first bytes, hand it to its reader, and name its faults."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pse_dask.decode import jpeg, pillow, png
from pse_dask.decode.picture import Picture, truncated
from pse_dask.errors import ImageError

_SIGNATURES = re.compile(
    rb"(?P<JPEG>\xff\xd8\xff)|(?P<PNG>\x89PNG\r\n\x1a\n)|(?P<TIFF>II[*+]\0|MM\0[*+])"
    rb"|(?P<WebP>RIFF....WEBP)|(?P<GIF>GIF8[79]a)|(?P<BMP>BM)"
    rb"|....ftyp(?:(?P<AVIF>avi[fs]|m[is]f1.{0,24}avif)|(?P<HEIC>he[iv][cxms]|m[is]f1))",
    re.DOTALL,
)

# What a file with none of those turns out to be, by its first bytes.
_DIAGNOSES = {
    rb"\x89PNG|GIF8": "corrupt image: unreadable header",
    rb"(?i).{0,256}<svg": "unsupported format: SVG",
    rb"(?i).{0,256}<(!doctype html|html|head|body)": "not an image: an HTML page",
    rb"\s*(<|\{)": "not an image: XML or JSON text",
    rb"version https://git-lfs": "not an image: a Git LFS pointer (run `git lfs pull`)",
    rb"%PDF": "unsupported format: PDF",
    rb"\xff\x0a|\0\0\0\x0cJXL": "unsupported format: JPEG XL",
    rb"\xff\x4f\xff\x51|\0\0\0\x0cjP": "unsupported format: JPEG 2000",
    rb"": "not an image: the content is not JPEG, PNG, WebP, AVIF, HEIC, BMP, GIF or TIFF",
}


@contextmanager
def decoding(data: bytes, *, max_pixels: int, min_pixels: int | None = None) -> Iterator[Picture]:
    """Decode `data`; whatever goes wrong, here or in the block, becomes an ImageError.

    A JPEG is decoded at the smallest of its reduced sizes that keeps `min_pixels`.
    """
    try:
        yield _read(data, max_pixels, min_pixels)
    except ImageError:
        raise
    except MemoryError:
        raise ImageError("out of memory while decoding") from None
    except Exception as error:  # decoders raise a dozen types on damaged files
        detail = " ".join(str(error).split()) or type(error).__name__
        if re.search(r"(?i)truncated|not enough|end of file|failed to read", detail):
            raise truncated() from error
        raise ImageError(f"corrupt image: {detail}") from error


def _read(data: bytes, max_pixels: int, min_pixels: int | None) -> Picture:
    signature = _SIGNATURES.match(data)
    match signature.lastgroup if signature else None:
        case "JPEG":
            return jpeg.read(data, max_pixels, min_pixels)
        case "PNG":
            return png.read(data, max_pixels)
        case "TIFF":
            from pse_dask.decode import tiff  # slow to import, and seldom needed

            return tiff.read(data, max_pixels)
        case str(format):
            return pillow.read(data, max_pixels, format)
    if not data:
        raise ImageError("empty file")
    reasons = (why for start, why in _DIAGNOSES.items() if re.match(start, data, re.DOTALL))
    raise ImageError(next(reasons))
