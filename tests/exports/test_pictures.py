import json
import shutil

import numpy as np
import pytest
from PIL import Image

import pse_dask
from pse_dask.errors import PseDaskError
from tests.support.stores import snapshot

FILES = {
    "flat.png": "flat.png",
    "plain.png": "plain.png",
    "sub/large.jpg": "sub/large.png",
    "sub/turned.jpg": "sub/turned.png",
}


def read(folder):
    pictures = [path for path in folder.rglob("*") if path.suffix == ".png" and path.is_file()]
    return {str(path.relative_to(folder)): np.array(Image.open(path)) for path in pictures}


def test_maps_masks_and_cutouts_mirror_the_photos(scenes, client, tmp_path):
    def export(**options):  # each replaces the one before
        assert pse_dask.export(scenes.store, tmp_path, "png", client, **options).exported == 4
        assert len(list(tmp_path.rglob("*"))) == len(FILES) + 1
        return read(tmp_path)

    maps, masks, cutouts = export(), export(threshold=100), export(cutout=True)
    for key, saliency in pse_dask.open_store(scenes.store).items():
        np.testing.assert_array_equal(maps[FILES[key]], saliency)
        np.testing.assert_array_equal(masks[FILES[key]], 255 * (saliency >= 100))
        np.testing.assert_array_equal(cutouts[FILES[key]][..., 3], saliency)
    for key, (photo, _) in scenes.truth.items():
        assert np.abs(cutouts[FILES[key]][..., :3] - np.array(photo, int)).mean() < 4


def test_awkward_keys_get_a_file_each_inside_the_folder(awkward, client, tmp_path):
    out = tmp_path / "deep" / "out"
    summary = pse_dask.export(awkward.store, out, "png", client)
    assert all(out in path.parents for path in snapshot(tmp_path))

    lines = (out / "renamed.jsonl").read_text().splitlines()
    names = {entry["key"]: entry["file"] for entry in map(json.loads, lines)}
    assert summary.renamed == len(names)
    names |= {"a.jpg": "a.png", "=1+1": "=1+1.png", '@a,"b".jpg': '@a,"b".png'}
    widths = {name: picture.shape[1] for name, picture in read(out).items()}
    assert widths == {names[key]: 40 + row for row, key in enumerate(awkward.keys)}


def test_never_writes_over_photos(scenes, client, tmp_path):
    (tmp_path / "link").symlink_to(scenes.images)
    before = snapshot(scenes.images)
    for out in (scenes.images, scenes.images / "sub", tmp_path / "link"):
        with pytest.raises(PseDaskError, match="holds this store's photos"):
            pse_dask.export(scenes.store, out, "png", client)
    assert snapshot(scenes.images) == before

    others = shutil.copytree(scenes.images, tmp_path / "others")
    with pytest.raises(PseDaskError, match="not an earlier export"):
        pse_dask.export(scenes.store, others, "png", client)
    for name in ("flat.png", "plain.png"):
        assert (others / name).read_bytes() == before[scenes.images / name]


def test_a_photo_that_is_gone_or_changed_costs_only_its_cutout(photos, client, cli, tmp_path):
    images, store = shutil.copytree(photos.images, tmp_path / "images"), tmp_path / "store.zarr"
    pse_dask.run(images / "00[0-2].jpg", store, client=client)
    (images / "000.jpg").unlink()
    Image.new("RGB", (50, 50)).save(images / "001.jpg")
    options = ["--cutout", "--json", "--scheduler", client.scheduler.address]
    result = cli("export", store, "--format", "png", "--out", tmp_path / "out", *options)
    assert result.returncode == 3, result.stderr
    summary = json.loads(result.stdout)
    assert (summary["exported"], summary["unreadable"]) == (1, 2)
    assert list(read(tmp_path / "out")) == ["002.png"]
