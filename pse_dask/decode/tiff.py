"""TIFF. tifffile reads grey and RGB of any depth; Pillow knows the other kinds of colour."""

import io

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage

from pse_dask.decode import depth, orientation, pillow
from pse_dask.decode.picture import Picture, check_size, truncated, unpremultiplied
from pse_dask.errors import ImageError

_PLAIN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)


def read(data: bytes, max_pixels: int) -> Picture:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        if not file.pages:
            raise ImageError("corrupt image: the TIFF has no page")
        page = file.pages.first
        check_size(page.imagelength * page.imagewidth * page.imagedepth, max_pixels)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        # Some writers overstate the size of raw pixels, and there a real lack cannot go unseen.
        if page.compression != COMPRESSION.NONE and max(ends, default=0) > len(data):
            raise truncated()
        if not _is_plain(page):
            return pillow.read(data, max_pixels, "TIFF")
        planes, _, height, width, interleaved = page.shaped
        samples = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        samples = np.moveaxis(samples, 0, -1).reshape(height, width, planes * interleaved)
        return _picture(samples, page)


def _is_plain(page: TiffPage) -> bool:
    whole_bytes = np.min(page.bitspersample) >= 8
    return page.photometric in _PLAIN and whole_bytes and page.compression != COMPRESSION.OJPEG


def _picture(bands: np.ndarray, page: TiffPage) -> Picture:
    colours = 3 if page.photometric == PHOTOMETRIC.RGB else 1
    samples, alpha = bands[..., :colours], None
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        samples = ~depth.to_uint8(samples)
    extras = page.extrasamples
    if not extras and page.photometric == PHOTOMETRIC.RGB and bands.shape[2] == 4:
        extras = (EXTRASAMPLE.UNASSALPHA,)
    for band, meaning in enumerate(extras, start=bands.shape[2] - len(extras)):
        if band >= colours and meaning != EXTRASAMPLE.UNSPECIFIED:
            alpha = depth.to_uint8(bands[..., band])
            if meaning == EXTRASAMPLE.ASSOCALPHA:
                samples = unpremultiplied(depth.to_uint8(samples), alpha)
            break
    return Picture(samples, alpha, orientation=orientation.valid(page.tags.valueof("Orientation")))
