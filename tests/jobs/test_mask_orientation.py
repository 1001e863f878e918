import logging

import pytest
from PIL import Image

import pse_dask


def test_masks_that_fit_either_way_are_counted_and_the_option_decides(
    photos, finished, client, tmp_path, caplog
):
    """Each file holds the pixels, and each mask the outline, from before its EXIF turns it."""
    (tmp_path / "in").mkdir()
    for name, orientation in (("000", 3), ("001", 2), ("002", 1), ("003", 6)):
        exif = Image.Exif()
        exif[274] = orientation
        Image.open(photos.images / f"{name}.jpg").save(tmp_path / "in" / f"{name}.png", exif=exif)
    caplog.set_level(logging.WARNING, "pse_dask")

    unsure = pse_dask.run(tmp_path / "in", tmp_path / "a.zarr", photos.masks, client)
    assert (unsure.ambiguous_masks, unsure.evaluated) == (2, 3)
    assert caplog.text.count("--mask-orientation raw") == 1
    caplog.clear()
    pse_dask.run(
        tmp_path / "in", tmp_path / "a.zarr", photos.masks, client, mask_orientation="upright"
    )
    raw = pse_dask.evaluate(
        tmp_path / "a.zarr", tmp_path / "b.zarr", photos.masks, client, mask_orientation="raw"
    )
    assert not caplog.text
    assert raw.evaluated == 4
    expected = pse_dask.open_store(finished).table()["max_f"].to_numpy()[:4].mean()
    assert raw.max_f_per_image == pytest.approx(expected, abs=0.05)
    assert unsure.max_f_per_image < expected - 0.1
