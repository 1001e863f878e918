"""The shared examples of files that are easily misread, each against its clean twin."""

import numpy as np
import pytest

from pse_dask.decode.masks import decode_mask
from pse_dask.decode.photos import decode_photo
from pse_dask.errors import ImageError


def decode(path):
    return decode_photo(path.read_bytes(), min_pixels=None, max_pixels=10**6).pixels.astype(int)


@pytest.mark.parametrize("kind", ["01", "02"])
def test_masks(data, kind):
    paths = sorted(data.glob(f"awkward/{kind}-*/masks/*"))
    clean, *others = (decode_mask(path.read_bytes(), None, max_pixels=10**6) for path in paths)
    assert len(others) == 2
    assert all(np.array_equal(other.pixels, clean.pixels) for other in others)


@pytest.mark.parametrize(
    ("kind", "error"),
    [("03", 0.3), ("05", 0), ("06", 0), ("07", 0), ("08", 0), ("10", 3), ("13", 0), ("14", 0)],
)
def test_photos(data, kind, error):
    (folder,) = data.glob(f"awkward/{kind}-*")
    twins = [decode(path) for path in folder.glob("clean*")]
    for path in folder.iterdir():
        assert min(np.abs(decode(path) - twin).mean() for twin in twins) <= error, path.name


def test_a_cut_cmyk_jpeg(data):
    with pytest.raises(ImageError, match=r"^truncated image"):
        decode(data / "awkward/04-cut-cmyk/cut.jpg")
