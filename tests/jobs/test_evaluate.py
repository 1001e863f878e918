import json
import shutil

import numpy as np
import pytest
from PIL import Image

import pse_dask
from pse_dask.errors import PseDaskError
from tests.support.commands import summary_of
from tests.support.stores import assert_same_results


def test_scoring_a_store_later_equals_scoring_it_at_once(photos, finished, client, tmp_path):
    pse_dask.run(photos.images, tmp_path / "maps.zarr", client=client, shard_size=7)
    with pytest.raises(PseDaskError, match="without masks"):
        pse_dask.run(photos.images, tmp_path / "maps.zarr", photos.masks, client)
    arguments = tmp_path / "maps.zarr", tmp_path / "scores.zarr", photos.masks, client
    assert pse_dask.evaluate(*arguments, shard_size=5).computed == photos.count
    assert pse_dask.evaluate(*arguments).computed == 0
    assert_same_results(tmp_path / "scores.zarr", finished)


def test_an_unfinished_store_is_not_scored(photos, tmp_path):
    pse_dask.plan(photos.images, tmp_path / "maps.zarr")
    with pytest.raises(PseDaskError, match="not finished"):
        pse_dask.evaluate(tmp_path / "maps.zarr", tmp_path / "scores.zarr", photos.masks)


def test_maps_of_another_size_are_resized_and_counted(photos, client, tmp_path):
    maps = shutil.copytree(photos.masks, tmp_path / "maps")
    Image.open(maps / "003.png").resize((352, 352)).save(maps / "003.png")
    (maps / "004.png").write_bytes(b"")
    summary = pse_dask.evaluate(maps, tmp_path / "scores.zarr", photos.masks, client)
    assert (summary.evaluated, summary.resized, summary.failed) == (photos.count - 1, 1, 1)
    assert summary.max_f > 0.999
    store = pse_dask.open_store(tmp_path / "scores.zarr")
    assert store["003.png"].shape == (300, 400)
    np.testing.assert_array_equal(store["005.png"], Image.open(maps / "005.png"))


def test_the_authors_maps_score_as_in_pysodmetrics(data, tmp_path):
    expected = json.loads((data / "authors-maps.json").read_text())
    del expected["source"]
    summary = summary_of(
        *("evaluate", data / "authors-maps", "--masks", data / "ecssd/masks"),
        *("--out", tmp_path / "scores.zarr", "--all-metrics", "--workers", 1),
    )
    assert {name: summary[name] for name in expected} == pytest.approx(expected, abs=1e-4)
