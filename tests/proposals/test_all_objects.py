"""`propose --all-objects` and `--annotations`, as passes over a store."""

import json
import os
import pty
import shutil
from importlib.util import find_spec

import numpy as np
import pytest
import zarr
from PIL import Image, ImageOps
from pycocotools import mask as rle
from pycocotools.coco import COCO

import pse_dask
from pse_dask.api.cli.display import print_summary
from pse_dask.errors import NotDoneError, PseDaskError
from pse_dask.estimate.model.loading import _find
from pse_dask.estimate.presets import DEFAULT_MODEL
from pse_dask.files.storage import Storage
from pse_dask.jobs import annotations
from pse_dask.jobs import propose as pass_module
from pse_dask.store.group import Group
from pse_dask.store.lease import hold
from tests.support.commands import start
from tests.support.stores import snapshot
from workflows.objects.score import DataSet, score_labels

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pycocotools")
needs_model = pytest.mark.skipif(
    not find_spec("torch"), reason="needs the extra: install pse-dask[semantic]"
)


@pytest.fixture
def instances(photos, tmp_path):
    images, boxes = [], []
    for number, path in enumerate(sorted(photos.masks.iterdir()), 1):
        left, top, right, bottom = Image.open(path).getbbox()
        images.append({"id": 10 * number, "file_name": f"{path.stem}.jpg"})
        box = [left, top, right - left, bottom - top]
        boxes.append({"id": number, "image_id": 10 * number, "bbox": box})
    file = tmp_path / "instances.json"
    file.write_text(json.dumps({"images": images, "annotations": boxes}), "utf-16")
    return file


def test_annotations_score_the_boxes_cut_from_maps(finished, instances, client, tmp_path, capsys):
    store = shutil.copytree(finished, tmp_path / "store.zarr")
    by_masks = pse_dask.propose(store, client=client)
    summary = pse_dask.propose(store, client=client, annotations=instances)
    assert (summary.computed, summary.annotated, summary.objects) == (0, 12, 12)
    assert summary.corloc == by_masks.recall_at_1_iou_50 > 0.5
    assert summary.recall_at_100_iou_50 == by_masks.recall_at_10_iou_50
    assert 0.5 < summary.ap_50 <= 1
    print_summary(summary, as_json=False)
    lines = capsys.readouterr().out.splitlines()[1:]
    assert [line.split()[0] for line in lines] == list(summary.scores)
    pse_dask.report(store, tmp_path / "page.html", examples=1)
    assert "Recall of annotated boxes" in (tmp_path / "page.html").read_text()


def test_annotations_of_other_photos_are_refused_first(finished, instances, tmp_path):
    store = shutil.copytree(finished, tmp_path / "store.zarr")
    instances.write_text(instances.read_text("utf-16").replace(".jpg", ".jpeg"))
    with pytest.raises(PseDaskError, match=r"has 000\.jpeg, and the store has 000\.jpg"):
        pse_dask.propose(store, annotations=instances)
    instances.write_text('{"images": []}')
    with pytest.raises(PseDaskError, match='not a COCO file, which has a list of "annotations"'):
        pse_dask.propose(store, annotations=instances)
    for record, cause in [({}, "a record lacks 'bbox'"), ({"bbox": [1]}, "not four numbers")]:
        instances.write_text(json.dumps({"images": [], "annotations": [record]}))
        with pytest.raises(PseDaskError, match=cause):
            pse_dask.propose(store, annotations=instances)
    with pytest.raises(PseDaskError, match=r"absent\.json"):
        pse_dask.propose(store, annotations=tmp_path / "absent.json")
    assert not (store / "proposals").exists()


def test_lvis_boxes_at_twice_the_size_score_the_same(
    finished, instances, photos, client, tmp_path, caplog
):
    store = shutil.copytree(finished, tmp_path / "store.zarr")
    expected = pse_dask.propose(store, client=client, annotations=instances).scores
    coco = json.loads(instances.read_text("utf-16"))
    for image, box in zip(coco["images"], coco["annotations"], strict=True):
        name = image.pop("file_name")
        width, height = Image.open(photos.images / name).size
        image.update(
            coco_url=f"http://127.0.0.1/val2017/{name}", width=2 * width, height=2 * height
        )
        box["bbox"] = [2 * side for side in box["bbox"]]
    instances.write_text(json.dumps(coco, sort_keys=True))  # annotations first, as LVIS has them
    assert "annotated" not in caplog.text
    assert pse_dask.propose(store, client=client, annotations=instances).scores == expected
    assert "12 of the photos were annotated at another size" in caplog.text


def placed(box, size, photo, orientation=1):
    image = annotations.AnnotatedImage(np.array([box], float), np.array([False]), size)
    boxes, mismatch = image.on_photo(*photo, orientation)
    return boxes.objects[0].tolist(), mismatch and mismatch.name


@pytest.mark.parametrize("orientation", range(5, 9))
@pytest.mark.parametrize("scale", [1, 3])
def test_boxes_are_turned_as_their_photo_was(orientation, scale):
    raw = Image.new("L", (40, 30))
    raw.paste(255, (3, 5, 20, 12))
    raw.getexif()[274] = orientation
    left, top, right, bottom = ImageOps.exif_transpose(raw).getbbox()
    box, size = scale * np.array([3, 5, 17, 7]), (40 * scale, 30 * scale)
    upright = pytest.approx([left, top, right - left, bottom - top])
    assert placed(box, size, (30, 40), orientation) == (upright, "TURNED")


def test_boxes_stay_where_the_cause_is_not_plain():
    box = [2, 25, 10, 14]
    assert placed(box, (30, 40), (30, 40), 6) == placed(box, None, (30, 40)) == (box, None)
    assert placed(box, (4032, 3021), (333, 250))[1] == "SCALED"
    assert placed(box, (50, 40), (40, 50)) == (box, "UNEXPLAINED")  # turned, but which way?
    assert placed(box, (50, 50), (50, 40)) == (box, "UNEXPLAINED")  # cropped or stretched?
    assert placed(box, (40, 30), (30, 40), 6) == (box, "UNEXPLAINED")  # only the size is wrong


@pytest.fixture
def searched(finished, client, tmp_path):
    """A store that claims an --all-objects result, without the cost of one."""
    store = shutil.copytree(finished, tmp_path / "store.zarr")
    pse_dask.propose(store, 100, client)
    with hold(str(store), Storage()):
        Group.open(store, Storage()).save(all_objects=True)
    return store


def test_at_a_terminal_the_command_asks_before_it_erases(searched, client):
    before, (keyboard, terminal) = snapshot(searched), pty.openpty()
    os.write(keyboard, b"\n")
    assert start("propose", searched, stdin=terminal, stdout=terminal, stderr=terminal).wait() == 1
    shown = os.read(keyboard, 4096).decode()
    os.close(keyboard), os.close(terminal)
    assert "erase the objects found in 12 photos with `--all-objects --top 100`. Go on?" in shown
    assert snapshot(searched) == before
    assert pse_dask.propose(searched, client=client, confirm=lambda _: True).computed == 12
    assert pse_dask.propose(searched, 3, client, confirm=pytest.fail).computed == 12


@needs_model
def test_the_store_keeps_to_the_model_that_it_began_with(photos, client, tmp_path, monkeypatch):
    images, location, model = tmp_path / "images", tmp_path / "store.zarr", tmp_path / "model"
    images.mkdir(), model.mkdir()
    for name in ("config.json", "model.safetensors"):
        (model / name).symlink_to(_find(DEFAULT_MODEL, name))
    shutil.copy(photos.images / "000.jpg", images)
    pse_dask.run(images, location, client=client)
    options = {"client": client, "all_objects": True}
    with pytest.raises(PseDaskError, match="typo"):
        pse_dask.propose(location, model=tmp_path / "typo", **options)
    assert pse_dask.propose(location, model=model, **options).computed == 1
    with pytest.raises(PseDaskError, match=f"another model than {model} would erase"):
        pse_dask.propose(location, model=DEFAULT_MODEL, **options)

    made, proposer = [], pass_module.Proposer
    monkeypatch.setattr(pass_module, "Proposer", lambda *a: made.append(proposer(*a)) or made[-1])
    shutil.copy(photos.images / "001.jpg", images / "000.jpg")
    assert pse_dask.run(images, location, client=client, refresh=True).computed == 1
    assert pse_dask.propose(location, **options).computed == 0
    assert [each.model for each in made] == [str(model)] * 2
    assert zarr.open_group(location, mode="r").attrs["proposal_model"] == str(model)


@needs_model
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
    assert stored[0].instance_score == pytest.approx(direct[0].instance_score, abs=0.01)
    np.testing.assert_array_equal(stored[0].mask(), direct[0].mask())
    group = zarr.open_group(location / "proposals", mode="r")
    plain = rle.decode({"size": group["mask_shape"][1].tolist(), "counts": group["mask"][1][0]})
    np.testing.assert_array_equal(plain, stored[0].coarse_mask())

    pse_dask.export(location, tmp_path / "out.json", "coco", client)
    coco = COCO(tmp_path / "out.json")
    for annotation, proposal in zip(coco.imgToAnns[2], stored, strict=True):
        np.testing.assert_array_equal(coco.annToMask(annotation), proposal.mask())
        assert tuple(rle.toBbox(annotation["segmentation"])) == proposal.box

    monkeypatch.setattr(pass_module, "_MAX_ERASED_PHOTOS", 1)
    with pytest.raises(PseDaskError, match="--all-objects --top 100` to keep them, or --replace"):
        pse_dask.propose(location, client=client)
    assert pse_dask.propose(location, client=client, replace=True).done == 3
    assert "mask" not in zarr.open_group(location / "proposals", mode="r")


@needs_model
def test_objects_that_version_0_2_found_still_give_labels(photos, client, tmp_path, caplog):
    location, out = tmp_path / "store.zarr", tmp_path / "out.json"
    pse_dask.run(photos.images / "000.jpg", location, client=client)
    pse_dask.propose(location, client=client, all_objects=True)
    shutil.rmtree(location / "proposals/instance_score")
    best = pse_dask.open_store(location).proposals("000.jpg")[0]
    assert best.instance_score is None

    summary = pse_dask.export(location, out, "coco", client, instances=True)
    assert summary.without_instance_scores == 1
    assert COCO(out).dataset["annotations"][0]["score"] == pytest.approx(best.score, abs=1e-3)
    assert "run `propose` and then `propose --all-objects`" in caplog.text

    pse_dask.propose(location, client=client)
    pse_dask.propose(location, client=client, all_objects=True)
    summary = pse_dask.export(location, out, "coco", client, instances=True)
    assert "without_instance_scores" not in summary.scores


@needs_model
@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("coco-val", 0.28), ("voc07-test", 0.56)])
def test_exported_instances_hit_annotated_objects(name, least, data, client, tmp_path):
    location, out = tmp_path / "store.zarr", tmp_path / "out.json"
    annotated = DataSet(data / name, most=170).photos
    pse_dask.run([photo.path for photo in annotated], location, client=client)
    pse_dask.propose(location, client=client, all_objects=True)
    pse_dask.export(location, out, "coco", client, instances=True)
    coco = COCO(out)
    labels = {image["file_name"]: coco.imgToAnns[number] for number, image in coco.imgs.items()}
    boxes = [[label["bbox"] for label in labels.get(p.path.name, [])] for p in annotated]
    assert score_labels(annotated, boxes).f1 >= least
