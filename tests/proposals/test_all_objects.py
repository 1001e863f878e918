"""`propose --all-objects` and `--annotations`, as passes over a store."""

import json
import shutil
from importlib.util import find_spec

import numpy as np
import pytest
import zarr
from PIL import Image
from pycocotools import mask as rle
from pycocotools.coco import COCO

import pse_dask
from pse_dask.errors import NotDoneError, PseDaskError
from pse_dask.jobs import propose as pass_module

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pycocotools")


@pytest.fixture
def instances(photos, tmp_path):
    images, annotations = [], []
    for number, path in enumerate(sorted(photos.masks.iterdir()), 1):
        left, top, right, bottom = Image.open(path).getbbox()
        images.append({"id": 10 * number, "file_name": f"{path.stem}.jpg"})
        box = [left, top, right - left, bottom - top]
        annotations.append({"id": number, "image_id": 10 * number, "bbox": box})
    file = tmp_path / "instances.json"
    file.write_text(json.dumps({"images": images, "annotations": annotations}), "utf-16")
    return file


def test_annotations_score_the_boxes_cut_from_maps(finished, instances, client, tmp_path):
    store = shutil.copytree(finished, tmp_path / "store.zarr")
    by_masks = pse_dask.propose(store, client=client)
    summary = pse_dask.propose(store, client=client, annotations=instances)
    assert (summary.computed, summary.annotated, summary.objects) == (0, 12, 12)
    assert summary.corloc == by_masks.recall_at_1_iou_50 > 0.5
    assert summary.recall_at_100_iou_50 == by_masks.recall_at_10_iou_50
    assert 0.5 < summary.ap_50 <= 1
    pse_dask.report(store, tmp_path / "page.html", examples=1)
    assert "Recall of annotated boxes" in (tmp_path / "page.html").read_text()


def test_annotations_of_other_photos_are_refused_first(finished, instances, tmp_path):
    store = shutil.copytree(finished, tmp_path / "store.zarr")
    instances.write_text(instances.read_text("utf-16").replace(".jpg", ".jpeg"))
    with pytest.raises(PseDaskError, match=r"has 000\.jpeg, and the store has 000\.jpg"):
        pse_dask.propose(store, annotations=instances)
    instances.write_text('{"images": []}')
    with pytest.raises(PseDaskError, match="not a COCO file of boxes: it lacks 'annotations'"):
        pse_dask.propose(store, annotations=instances)
    assert not (store / "proposals").exists()


@pytest.mark.skipif(not find_spec("torch"), reason="needs the extra: install pse-dask[semantic]")
def test_every_object_is_stored_exported_and_kept(photos, client, tmp_path, monkeypatch):
    images, location = tmp_path / "images", tmp_path / "store.zarr"
    images.mkdir()
    for name in ("000.jpg", "001.jpg"):
        shutil.copy(photos.images / name, images)
    Image.open(images / "000.jpg").save(images / "same-size.bmp")
    pse_dask.run(images, location, photos.masks, client, map_side=64, shard_size=3)
    (images / "001.jpg").unlink()
    Image.open(photos.images / "003.jpg").save(images / "same-size.bmp")

    options = {"client": client, "all_objects": True}
    summary = pse_dask.propose(location, **options)
    assert (summary.done, summary.failed, summary.recall_at_10_iou_50) == (1, 2, 1)
    reasons = {failure.examples[0]: failure.reason[:7] for failure in summary.failures}
    assert reasons == {"001.jpg": "not fou", "same-size.bmp": "changed"}
    store = pse_dask.open_store(location)
    with pytest.raises(NotDoneError, match="has no proposals: not found"):
        store.proposals("001.jpg")
    assert pse_dask.propose(location, **options).computed == 0
    shutil.copy(photos.images / "001.jpg", images)  # back, with a new time
    assert pse_dask.propose(location, retry_failed=True, **options).done == 2

    stored, direct = (
        store.proposals("001.jpg"),
        pse_dask.find_objects(Image.open(images / "001.jpg")),
    )
    assert [p.box for p in stored[:5]] == [p.box for p in direct[:5]]
    np.testing.assert_array_equal(stored[0].mask(), direct[0].mask())
    group = zarr.open_group(location / "proposals", mode="r")
    plain = rle.decode({"size": group["mask_shape"][1].tolist(), "counts": group["mask"][1][0]})
    np.testing.assert_array_equal(plain, stored[0].coarse_mask())

    pse_dask.export(location, tmp_path / "out.json", "coco", client)
    coco = COCO(tmp_path / "out.json")
    for annotation, proposal in zip(coco.imgToAnns[2], stored, strict=True):
        np.testing.assert_array_equal(coco.annToMask(annotation), proposal.mask())
        assert tuple(rle.toBbox(annotation["segmentation"])) == proposal.box

    monkeypatch.setattr(pass_module, "_COSTLY_PHOTOS", 1)
    with pytest.raises(PseDaskError, match="--all-objects --top 100` to keep them, or --replace"):
        pse_dask.propose(location, client=client)
    assert pse_dask.propose(location, client=client, replace=True).done == 3
    assert "mask" not in zarr.open_group(location / "proposals", mode="r")
