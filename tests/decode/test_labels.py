"""Masks of class ids, and masks and maps that were saved through a colour map."""

import io

import numpy as np
import pytest
from matplotlib.image import imsave
from PIL import Image
from scipy import ndimage

from pse_dask.decode.masks import decode_map, decode_mask
from pse_dask.errors import ImageError
from tests.support import samples
from tests.support.samples import encode, paletted, tiff

OBJECT = samples.OBJECT.repeat(2, 0).repeat(2, 1)
OUTLINE = ndimage.binary_dilation(OBJECT, iterations=3) & ~OBJECT
LEFT = np.indices(OBJECT.shape)[1] < 52
CORNER = np.indices(OBJECT.shape).sum(axis=0) > 180
SOFT = ndimage.gaussian_filter(OBJECT * 1.0, 4)
MAPS = ["viridis", "plasma", "magma", "inferno", "cividis", "jet", "turbo", "coolwarm", "Blues"]
MAPS += ["copper", "spring", "RdYlGn"]


def decode(data):
    return decode_mask(data, None, max_pixels=10**6).pixels


def overlap(found):
    return (found & OBJECT).sum() / (found | OBJECT).sum()


def coloured(values, cmap, format="png"):
    buffer = io.BytesIO()
    imsave(buffer, values, cmap=cmap, format=format)
    return buffer.getvalue()


@pytest.mark.parametrize("void", [0, 100, 220, 254, 255])
@pytest.mark.parametrize("ids", [(1, 1), (12, 12), (2, 15), (80, 91)])
def test_class_ids_are_the_object_and_their_outline_is_not(ids, void):
    levels = np.uint8(np.where(LEFT, *ids) * OBJECT + void * OUTLINE)
    for data in (encode(levels), encode(np.dstack([levels] * 3)), tiff(np.float32(levels))):
        assert np.array_equal(decode(data), OBJECT)


@pytest.mark.parametrize(
    ("dtype", "label", "void"),
    [
        ("u1", 200, 255),
        ("u2", 12, 255),
        ("u2", 12, 65535),
        ("u2", 847, 65535),
        ("u2", 26001, 0),
        ("i2", 3, -1),
        ("i4", 70000, -100),
        ("f4", 7, np.nan),
    ],
)
def test_ids_of_any_type(dtype, label, void):
    levels = np.where(OUTLINE, void, label * OBJECT).astype(dtype)
    assert np.array_equal(decode(tiff(levels)), OBJECT)


def test_void_may_be_partial_or_cover_a_region_too():
    for void in (OUTLINE & LEFT, OUTLINE | CORNER):
        assert np.array_equal(decode(encode(np.uint8(15 * OBJECT + 255 * void))), OBJECT)


def test_pascal_vocs_own_masks_lose_their_outline():
    palette = [[0, 0, 0], *[[128, 0, 0]] * 254, [224, 224, 192]]
    image = paletted(15 * OBJECT + 255 * OUTLINE, palette)
    for data in (encode(image), encode(image.convert("RGB")), encode(image, "TIFF")):
        assert np.array_equal(decode(data), OBJECT)


@pytest.mark.parametrize("label", [5, 15, 60])
def test_ids_that_were_blurred_are_still_found(label):
    image = Image.fromarray(np.uint8(label * OBJECT + 255 * OUTLINE))
    resized = image.resize((200, 150), Image.BILINEAR).resize(image.size, Image.BILINEAR)
    for data in (encode(image, "JPEG", quality=90), encode(resized)):
        assert overlap(decode(data)) > 0.9


@pytest.mark.parametrize(
    "levels",
    [
        255 * OBJECT + 128 * OUTLINE,
        255 * OBJECT + 64 * CORNER,
        np.where(OBJECT, 235, 16),
        255 * SOFT,
        255 * OUTLINE,
        255 * ndimage.gaussian_filter(OUTLINE * 1.0, 0.7),
    ],
    ids=["trimap", "graded", "video range", "soft", "ring", "soft ring"],
)
def test_levels_of_brightness_are_not_taken_for_ids(levels):
    assert np.array_equal(decode(encode(np.uint8(levels))), np.uint8(levels) > 128)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (encode(np.uint8(12 * OBJECT + 255 * CORNER)), "ambiguous mask.*255"),
        (encode(np.uint8(1 + OBJECT + 254 * OUTLINE)), "ambiguous mask.*no level is 0"),
        (encode(np.uint8(100 * SOFT)), "faint mask"),
        (coloured(LEFT, "viridis"), "ambiguous colours"),
        (coloured(0 * LEFT, "viridis"), "ambiguous colours"),
        (coloured(OBJECT, "gray_r"), "ambiguous colours"),
        (coloured(OBJECT, "hot_r"), "ambiguous colours"),
        (samples.PNG, "ambiguous colours"),
    ],
    ids=["void or object", "no zero", "faint", "halves", "one colour", "grey", "hot", "a photo"],
)
def test_what_cannot_be_known_is_refused(data, reason):
    with pytest.raises(ImageError, match=f"^{reason}"):
        decode(data)


@pytest.mark.parametrize("cmap", [*MAPS, *(f"{name}_r" for name in MAPS), "tab10", "Set1", "hot"])
def test_a_mask_in_any_colour_map(cmap):
    data = coloured(OBJECT, cmap)
    image = Image.open(io.BytesIO(data)).convert("RGB")
    assert np.array_equal(decode(data), OBJECT)
    assert np.array_equal(decode(encode(image.quantize())), OBJECT)
    assert overlap(decode(coloured(OBJECT, cmap, "jpeg"))) > 0.93
    blurred = image.resize((100, 75), Image.LANCZOS).resize(image.size, Image.BILINEAR)
    assert overlap(decode(encode(blurred))) > 0.9


@pytest.mark.parametrize("cmap", ["viridis", "viridis_r", "jet", "magma"])
def test_soft_masks_and_ids_in_a_colour_map(cmap):
    assert overlap(decode(coloured(SOFT, cmap))) > 0.95
    assert np.array_equal(decode(coloured(OBJECT * (1 + LEFT), cmap)), OBJECT)
    assert np.array_equal(decode(coloured(12 * OBJECT + 255 * OUTLINE, cmap)), OBJECT)


def test_dark_class_colours_in_a_jpeg():
    red = np.dstack([128 * OBJECT, 0 * OBJECT, 0 * OBJECT]).astype(np.uint8)
    assert overlap(decode(encode(red, "JPEG"))) > 0.93


@pytest.mark.parametrize("cmap", ["viridis", "jet", "inferno", "hot", "turbo", "plasma_r"])
def test_a_heat_map_gives_its_levels_back(cmap):
    for format, error in [("png", 1), ("jpeg", 5)]:
        levels = decode_map(coloured(SOFT, cmap, format), max_pixels=10**6)
        assert np.abs(levels - 255 * SOFT).mean() < error
