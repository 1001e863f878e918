"""Whole JPEGs are read as Pillow reads them, however untidy; those that lack pixels fail."""

import io
import re

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from pse_dask.decode.photos import decode_photo
from pse_dask.errors import ImageError
from tests.support.samples import RGB, encode, exif, ycck

END = b"\xff\xd9"
NOISY = (RGB + np.random.default_rng(0).integers(-14, 5, RGB.shape)).astype(np.uint8)
CMYK = Image.fromarray(NOISY).convert("CMYK")
BASELINE = encode(NOISY, "JPEG", quality=90)
KINDS = {
    "baseline": BASELINE,
    "odd size": encode(NOISY[:45, :61], "JPEG", subsampling="4:2:2", optimize=True),
    "grey": encode(NOISY[..., 0], "JPEG"),
    "rgb": encode(NOISY, "JPEG", keep_rgb=True),
    "restarts": encode(NOISY, "JPEG", restart_marker_blocks=2),
    "progressive": encode(NOISY, "JPEG", quality=90, progressive=True),
    "cmyk": encode(CMYK, "JPEG"),
    "progressive cmyk": encode(CMYK, "JPEG", progressive=True),
    "ycck": ycck(NOISY),
    "thumbnail": encode(NOISY, "JPEG", exif=exif(1) + encode(RGB[:8, :8], "JPEG")),
    "4:1:1": bytes(imagecodecs.jpeg8_encode(NOISY, 90, subsampling="411")),
    # libjpeg warns of these, and tells of nothing after its first warning.
    "stray bytes": BASELINE.replace(b"\xff\xdb", b"junk\xff\xdb", 1),
    "jfif 9": BASELINE.replace(b"JFIF\0\1", b"JFIF\0\x09"),
    "samsung": BASELINE.replace(b"\x03\x11\x00\x3f\x00", b"\x03\x11\x00\x00\x00"),
    # Luma 4 × 2, which only Pillow takes. The blocks of a one-colour picture fit any layout.
    "4:1:0": re.sub(
        rb"(?s)(\xff\xc0...).{4}\x03\x01\x22",
        b"\\1\0\x20\0\x40\x03\x01\x42",
        encode(np.full((48, 64, 3), 128, np.uint8), "JPEG"),
    ),
}


def decode(data, min_pixels=None):
    return decode_photo(data, min_pixels=min_pixels, max_pixels=10**6).pixels


@pytest.mark.parametrize("scale", [1, 2, 4, 8])
@pytest.mark.parametrize("kind", KINDS)
def test_the_pixels_are_pillows(kind, scale):
    image = Image.open(io.BytesIO(KINDS[kind]))
    min_pixels = image.width * image.height // scale**2
    image.draft(None, (image.width // scale, image.height // scale))
    assert np.array_equal(decode(KINDS[kind], min_pixels), image.convert("RGB"))


@pytest.mark.parametrize(
    "ending",
    [b"", b"\xff", bytes(2), bytes(512), b"\xff" * 64, b"\r\n", b"pad" * 9 + END, BASELINE],
    ids=lambda ending: ending[:3].hex() + str(len(ending)),
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_end_marker_is_not_needed(kind, ending):
    assert np.array_equal(decode(KINDS[kind][:-2] + ending), decode(KINDS[kind]))


@pytest.mark.parametrize("ending", [b"", END, bytes(4000)], ids=["open", "closed", "zeros"])
@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"4:1:0"}))
def test_a_cut_anywhere_is_noticed(kind, ending):
    data = KINDS[kind]
    markers = [found.start() for found in re.finditer(rb"\xff[\xc4\xd0-\xd7\xda]", data)]
    for length in [*markers, *np.linspace(4, len(data) - 16, 16).astype(int)]:
        for min_pixels in (None, 48):
            with pytest.raises(ImageError, match=r"^truncated image|^corrupt image: unreadable"):
                decode(data[:length] + ending, min_pixels)


def test_orientation_is_also_read_from_xmp():
    data = encode(np.rot90(RGB), "JPEG", xmp=b'<x tiff:Orientation="6"/>')
    assert decode(data).shape == RGB.shape
