import numpy as np
import pytest

from pse_dask.decode.masks import decode_map, decode_mask
from pse_dask.errors import ImageError
from tests.support import samples
from tests.support.samples import GREY, OBJECT, deepen, encode, paletted


def decode(data, shape=OBJECT.shape):
    return decode_mask(data, shape, max_pixels=10**6)


@pytest.mark.parametrize("name", samples.masks())
def test_every_kind_of_mask_reads_alike(name):
    mask = decode(samples.masks()[name])
    assert mask.pixels.dtype == bool
    assert np.array_equal(mask.pixels, OBJECT)
    assert not mask.resized


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("value", [0, 255])
def test_empty_and_full_masks(value, channels):
    array = np.full((5, 7, channels), value, np.uint8).squeeze()
    assert decode(encode(array), None).pixels.tolist() == [[value > 0] * 7] * 5


def test_a_transparent_white_mask_is_empty():
    assert not decode(encode(np.full((5, 7, 2), (255, 0), np.uint8)), None).pixels.any()


def test_another_size_is_resized():
    mask = decode(encode(OBJECT.repeat(2, 0).repeat(2, 1)))
    assert mask.resized
    assert np.array_equal(mask.pixels, OBJECT)
    assert decode(encode(OBJECT), (481, 640)).pixels.mean() == pytest.approx(OBJECT.mean(), 0.02)


@pytest.mark.parametrize("other", [OBJECT.T, OBJECT[:, :48], OBJECT[:45], OBJECT[:1, :1]])
def test_another_shape_is_refused_with_both_sizes(other):
    height, width = other.shape
    with pytest.raises(ImageError, match=f"^mask of another shape.*{width}×{height}.*64×48"):
        decode(encode(other))


def test_class_numbers_are_not_taken_for_an_empty_mask():
    with pytest.raises(ImageError, match=r"^faint mask"):
        decode(encode(OBJECT * np.uint8(2) + 1))


@pytest.mark.parametrize(
    "data",
    [
        encode(GREY),
        encode(np.dstack([GREY] * 3)),
        encode(deepen(GREY, 16)),
        encode(np.dstack([np.zeros_like(GREY), GREY])),
        encode(paletted(255 - GREY, [[level] * 3 for level in range(255, -1, -1)])),
        samples.tiff(GREY.astype(np.float32) / 255),
    ],
    ids=["grey", "rgb", "16-bit", "alpha", "palette", "float"],
)
def test_a_map_keeps_its_grey_levels(data):
    assert np.array_equal(decode_map(data, max_pixels=10**6), GREY)


def test_a_map_of_zeros_and_ones_spans_the_range():
    assert np.array_equal(decode_map(samples.masks()["0-1.png"], max_pixels=10**6), OBJECT * 255)


@pytest.mark.parametrize("format", ["PNG", "TIFF"])
@pytest.mark.parametrize("turn", samples.STORED)
def test_a_mask_takes_the_given_orientation_unless_it_states_one(turn, format):
    raw = encode(samples.STORED[turn](OBJECT), format)
    stated = encode(samples.STORED[6](OBJECT), format, exif=samples.exif(6))
    for data, oriented in [(raw, False), (stated, True)]:
        mask = decode_mask(data, OBJECT.shape, max_pixels=10**6, orientation=turn)
        assert np.array_equal(mask.pixels, OBJECT)
        assert mask.oriented == oriented
