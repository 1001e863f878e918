import io

import numpy as np
import pytest
from PIL import Image
from skimage import data

from pse_dask.estimate.frame import Box, find_photo

MARGINS = {
    "letterbox": (50, 50, 0, 0),
    "pillarbox": (0, 0, 203, 203),
    "one side": (0, 100, 0, 0),
    "corner": (0, 70, 0, 41),
    "frame": (20, 20, 20, 20),
    "mount": (75, 75, 75, 75),
    "framed letterbox": (60, 60, 9, 9),
}


def compress(rgb, quality):
    if quality is None:
        return rgb
    file = io.BytesIO()
    Image.fromarray(rgb).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def pad(rgb, margins, level):
    return np.pad(rgb, (margins[:2], margins[2:], (0, 0)), constant_values=level)


def whole(rgb):
    return Box(0, rgb.shape[0], 0, rgb.shape[1])


@pytest.mark.parametrize("quality", [None, 90, 60])
@pytest.mark.parametrize("level", [0, 114, 255])
@pytest.mark.parametrize("name", MARGINS)
def test_padding_is_cropped(photo, name, level, quality):
    padded = compress(pad(photo, MARGINS[name], level), quality)
    expected = whole(padded).inset(*MARGINS[name])
    np.testing.assert_allclose(find_photo(padded), expected, atol=0 if quality is None else 2)


def test_a_bar_that_melts_into_the_sky_takes_its_twins_width(photo):
    bright = photo.copy()
    bright[:40] = 255
    bright[20:40, 100:140] = 30
    assert find_photo(pad(bright, (50, 50, 0, 0), 255)) == Box(50, 250, 0, 300)


def test_a_patterned_frame_is_cropped(photo):
    framed = np.random.default_rng(0).integers(215, 256, (230, 330, 3), np.uint8)
    framed[15:-15, 15:-15] = photo // 2
    np.testing.assert_allclose(find_photo(framed), (15, 215, 15, 315), atol=1)


@pytest.mark.parametrize("name", ["coffee", "astronaut", "chelsea", "rocket"])
def test_plain_photos_stay_whole(name):
    rgb = getattr(data, name)()
    assert find_photo(rgb) == whole(rgb)


@pytest.mark.parametrize("quality", [None, 75])
@pytest.mark.parametrize("level", [0, 255])
def test_a_products_backdrop_stays(photo, level, quality):
    y, x = np.mgrid[-1:1:200j, -1:1:300j]
    round_thing = np.where((np.hypot(y, x) < 1)[..., None], photo, np.uint8(level))
    for product in [
        pad(round_thing, (20, 20, 20, 20), level),
        pad(round_thing, (60, 0, 50, 50), level),  # stands on the bottom edge
        pad(photo, (100, 100, 50, 50), level),  # a box in the middle
        pad(photo, (150, 150, 150, 150), level),
        pad(photo, (40, 90, 120, 60), level),
        pad(np.full((120, 120, 3), (200, 30, 30), np.uint8), (40, 40, 40, 40), level),
    ]:
        assert find_photo(compress(product, quality)) == whole(product)


def test_a_scaled_box_is_never_empty():
    assert Box(50, 250, 0, 300).scaled((300, 300), (30, 60)) == Box(5, 25, 0, 60)
    assert Box(280, 299, 0, 20).scaled((300, 300), (1, 1)) == Box(0, 1, 0, 1)
