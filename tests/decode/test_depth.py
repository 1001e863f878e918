"""Deep samples find their range, whatever else is among them."""

import numpy as np
import pytest

from pse_dask.decode.masks import decode_map
from pse_dask.decode.photos import decode_photo
from tests.support.samples import OBJECT, RGB, tiff

FULL = RGB.copy()
FULL[0, 0] = 255
UNIT = FULL / 255
GRAIN = np.random.default_rng(0).uniform(-0.4, 0, RGB.shape) / 255  # as if never 8-bit


def decode(values, no_data=None):
    tags = [] if no_data is None else [(42113, "s", 0, str(no_data))]
    data = tiff(values, photometric="rgb", extratags=tags)
    return decode_photo(data, min_pixels=None, max_pixels=10**7).pixels.astype(int)


@pytest.mark.parametrize("grain", [0, GRAIN], ids=["8-bit", "continuous"])
@pytest.mark.parametrize("white", [1e-4, 0.1, 0.5, 1, 2, 10, 100, 255, 1000, 65535, 1e9])
def test_any_range_of_floats_reads_alike(white, grain):
    assert np.abs(decode(np.float32((UNIT + grain) * white)) - FULL).max() <= 1


@pytest.mark.parametrize("white", [0.5, 1, 3, 128])
def test_a_range_around_zero_keeps_its_middle(white):
    assert np.abs(decode(np.float32((2 * (UNIT + GRAIN) - 1) * white)) - FULL).max() <= 1


@pytest.mark.parametrize(("black", "white"), [(0, 1), (-1, 1), (0, 255)])
@pytest.mark.parametrize("picture", [RGB // 8, 255 - RGB // 5 * 3], ids=["dark", "bright"])
def test_a_dark_or_bright_picture_stays_so(picture, black, white):
    assert np.array_equal(decode(np.float32(black + picture / 255 * (white - black))), picture)


@pytest.mark.parametrize("rows", [slice(47, 48), slice(12, 48)], ids=["edge", "most"])
@pytest.mark.parametrize(
    ("dtype", "white", "no_data"),
    [
        *[("f4", 1, value) for value in (np.nan, -np.inf, -1, -9999, -3.4e38, 9.97e36, 255, 1e6)],
        *[("f4", 255, value) for value in (np.nan, -1234.5, 65535)],
        ("f8", 3000, -1.79e308),
        ("f2", 1, -9999),
        ("i2", 4095, -32768),
        ("i2", 1023, 32767),
        ("u2", 4095, 65535),
        ("i4", 255, -(2**31)),
    ],
)
def test_no_data_is_black_and_sets_no_range(dtype, white, no_data, rows):
    values, twin = (UNIT * white).astype(dtype), FULL.copy()
    values[rows], twin[rows] = no_data, 0
    assert np.abs(decode(values) - twin).max() <= 1


def test_stray_values_on_both_sides():
    values, twin = np.float32(UNIT * 7), FULL.copy()
    values[9, :5], twin[9, :5] = np.float32([-5000, -70, 90, 1e4, 1e6])[:, None], 0
    assert np.abs(decode(values) - twin).max() <= 1


def test_a_tag_names_no_data_that_is_close_to_the_picture():
    values, twin = np.float32(UNIT), FULL.copy()
    values[40:], twin[40:] = 1.3, 0
    assert np.array_equal(decode(values, no_data=1.3), twin)
    assert not decode(np.full((4, 4, 3), 5, np.float32), no_data=5).any()


def test_a_bright_object_on_a_dark_ground_is_no_stray():
    values = np.where(OBJECT[..., None], 60_000 + RGB.astype(int), RGB).astype(np.uint16)
    assert np.array_equal(decode(values), values >> 8)


def test_a_large_picture_is_scaled_as_a_small_one():
    values = np.float32(UNIT * 2).repeat(12, 0).repeat(12, 1)
    values[101, 101] = 1e6
    assert np.array_equal(decode(values)[::12, ::12], FULL)


@pytest.mark.parametrize(("dtype", "white"), [("f4", 1), ("f4", 255), ("u2", 65535)])
def test_a_map_keeps_a_tiny_peak(dtype, white):
    values = np.random.default_rng(0).uniform(0, 0.001, (48, 64))
    values[5, 5] = 1
    levels = decode_map(tiff((values * white).astype(dtype)), max_pixels=10**6)
    assert levels[5, 5] == levels.sum() == 255


def test_a_faint_map_with_no_data_stays_faint():
    values = np.float32([[0, 0.123, 0.3, -9999, np.nan]])
    assert decode_map(tiff(values), max_pixels=10**6).tolist() == [[0, 31, 77, 0, 0]]
