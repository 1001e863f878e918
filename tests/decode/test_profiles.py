"""Embedded ICC profiles are applied, unless they change nothing or cannot be used."""

import struct

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms

from pse_dask.decode.masks import decode_map
from pse_dask.decode.photos import decode_photo
from tests.support import samples
from tests.support.samples import GREY, RGB, VISIBLE, encode

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PROPHOTO = imagecodecs.cms_profile(
    "rgb",
    whitepoint=[0.3457, 0.3585, 1],
    primaries=[0.7347, 0.2653, 1, 0.1596, 0.8404, 1, 0.0366, 0.0001, 1],
    gamma=1.8,
)
LINEAR_GREY = imagecodecs.cms_profile("gray", gamma=1.0)
WIDE = imagecodecs.cms_transform(RGB, SRGB, PROPHOTO, colorspace="rgb", outcolorspace="rgb")


def decode(data):
    return decode_photo(data, min_pixels=None, max_pixels=10**6).pixels.astype(int)


def grey_inks():
    """The profile of a press whose four inks are all black."""
    corners = b"".join(bytes([0 if corner else 255, 128, 128]) for corner in range(16))
    ramp, identity = bytes(range(256)), np.eye(3, dtype=">i4") * 65536
    table = b"mft1\0\0\0\0\4\3\2\0" + identity.astype(">i4").tobytes()
    table += ramp * 4 + corners + ramp * 3
    header = struct.pack(">I4xI", 144 + len(table), 0x02100000) + b"prtrCMYKLab " + SRGB[24:128]
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


@pytest.mark.parametrize(
    "data",
    [
        encode(WIDE, icc_profile=PROPHOTO),
        encode(WIDE, "JPEG", quality=100, subsampling=0, icc_profile=PROPHOTO),
        encode(WIDE, "JPEG", quality=100, subsampling=0, icc_profile=PROPHOTO + bytes(150_000)),
        encode(WIDE, "WEBP", lossless=True, icc_profile=PROPHOTO),
        encode(WIDE, "AVIF", quality=100, subsampling="4:4:4", speed=10, icc_profile=PROPHOTO),
        samples.heic(WIDE, chroma=444, icc_profile=PROPHOTO),
        samples.tiff(samples.deepen(WIDE, 16), iccprofile=PROPHOTO),
        encode(Image.fromarray(WIDE).quantize(256), icc_profile=PROPHOTO),
    ],
    ids=["png", "jpeg", "jpeg in parts", "webp", "avif", "heic", "tiff", "palette"],
)
def test_a_wide_gamut_becomes_srgb(data):
    assert np.abs(WIDE.astype(int) - RGB).mean() > 15
    assert np.abs(decode(data) - RGB).mean() < 3


def test_transparency_is_white_after_the_profile():
    pixels = decode(encode(np.dstack([WIDE, VISIBLE * np.uint8(255)]), icc_profile=PROPHOTO))
    assert np.abs(pixels - np.where(VISIBLE[..., None], RGB, 255)).mean() < 2


def test_a_grey_profile_applies_to_a_photo_but_not_to_a_map():
    data = encode(GREY, icc_profile=LINEAR_GREY)
    expected = 255 * (1.055 * (GREY / 255) ** (1 / 2.4) - 0.055)
    assert np.abs(decode(data) - expected[..., None]).max() <= 2
    assert np.array_equal(decode_map(data, max_pixels=10**6), GREY)


@pytest.mark.parametrize("format", ["JPEG", "TIFF"])
def test_a_cmyk_profile_says_what_the_inks_are(format):
    pixels = decode(encode(Image.fromarray(RGB).convert("CMYK"), format, icc_profile=grey_inks()))
    assert np.ptp(pixels, axis=2).max() <= 3 < np.ptp(pixels)


@pytest.mark.parametrize(
    "profile",
    [SRGB, b"nonsense", PROPHOTO[:200], PROPHOTO[:128] + bytes(400), LINEAR_GREY, grey_inks()],
    ids=["srgb", "nonsense", "cut", "no tags", "grey", "cmyk"],
)
def test_a_profile_of_no_use_changes_nothing(profile):
    assert np.array_equal(decode(encode(RGB, icc_profile=profile)), RGB)
