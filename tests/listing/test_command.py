"""Every odd input through the real command, most of them in one job."""

import json
import os
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

import pse_dask
from tests.listing.test_folders import LISTED, PASSED_OVER
from tests.listing.test_manifests import NAMES, SAME, save
from tests.support import samples
from tests.support.commands import summary_of
from tests.support.samples import OBJECT, PNG, encode, tar, write


def stem(name):
    return name.replace(".", "-")


@pytest.fixture(scope="module")
def job(tmp_path_factory, cli):
    root = tmp_path_factory.mktemp("inputs")
    folder = root / "in"
    masks, out = folder / "masks", folder / "out.zarr"  # neither may be read as photos
    for name, sample in samples.photos().items():
        write(folder, {f"odd/{name}": sample.data, f"twin/{name}": encode(sample.twin)})
    write(folder / "broken", {name: data for name, (data, _) in samples.broken().items()})
    write(folder / "broken", {"deleted.png": PNG, "heavy.png": PNG + bytes(6_000_000)})
    (folder / "broken/dangling.jpg").symlink_to("nowhere")
    os.mkfifo(folder / "broken/pipe.jpg")
    write(folder / "names", dict.fromkeys([*LISTED, os.fsdecode(b"caf\xe9.jpg")], PNG))
    write(folder / "names", dict.fromkeys(PASSED_OVER[:-1], PNG))
    (folder / "names/loop").symlink_to("..")

    found = {f"{stem(name)}{name[-4:]}": data for name, data in samples.masks().items()}
    found |= {"double.png": encode(OBJECT.repeat(2, 0).repeat(2, 1)), "shape.png": encode(OBJECT.T)}
    found |= dict.fromkeys(["two.png", "two.bmp"], encode(OBJECT))
    write(masks / "masked", found | {"html.png": b"<html>"})
    write(folder / "masked", {f"{name[:-4]}.jpg": PNG for name in [*found, "html.png"]})

    shard = tar({"0.jpg": PNG, "0.json": b"{}", "1.jpg": PNG, "1.txt": b"caption"})
    write(folder, {"whole.tar": shard, "cut.tar": shard[: shard.rindex(PNG) + 100]})
    write(root / "lists", dict.fromkeys(NAMES, PNG))
    manifests = [save(root / "lists", name, content) for name, content in SAME.items()]

    planned = cli("plan", folder, *manifests, "--masks", masks, "--out", out)
    assert planned.returncode == 0, planned.stderr
    (folder / "broken/deleted.png").unlink()
    limits = "--max-megabytes", 5, "--max-failure-rate", 1, "--workers", 1
    result = cli("run", folder, *manifests, "--masks", masks, "--out", out, *limits, "--json")
    assert result.returncode == 0, result.stderr

    group = zarr.open_group(out, mode="r")
    keys = group["key"][:].tolist()
    return SimpleNamespace(
        keys=keys,
        summary=json.loads(result.stdout),
        maps=pse_dask.open_store(out),
        column=lambda name: dict(zip(keys, group[name][:].tolist(), strict=True)),
    )


def test_odd_photos_give_their_twins_maps(job):
    orientation = job.column("orientation")
    for name, sample in samples.photos().items():
        odd, twin = job.maps[f"odd/{name}"], job.maps[f"twin/{name}"]
        assert np.abs(odd.astype(int) - twin).mean() <= (10 if sample.lossy else 0), name
        assert orientation[f"odd/{name}"] == sample.orientation, name


def test_broken_files_and_no_others_fail_with_their_cause(job):
    expected = {f"broken/{name}": reason for name, (_, reason) in samples.broken().items()} | {
        "broken/dangling.jpg": "not found",
        "broken/deleted.png": "not found",
        "broken/heavy.png": "too large",
        "broken/pipe.jpg": "not a regular file",
        "cut.tar/1.jpg": "truncated archive",
    }
    errors = {key: error for key, error in job.column("error").items() if error}
    assert {key: error[: len(expected.get(key, ""))] for key, error in errors.items()} == expected
    assert (job.summary["failed"], job.summary["pending"]) == (len(expected), 0)


def test_names_archives_and_manifests_all_lead_to_the_photo(job):
    groups = ("odd/", "twin/", "broken/", "masked/", "cut.tar/1.jpg")
    others = {key for key in job.keys if not key.startswith(groups)}
    names = {f"names/{name}" for name in [*LISTED, r"caf\xe9.jpg"]}
    assert others == names | {"whole.tar/0.jpg", "whole.tar/1.jpg", "cut.tar/0.jpg", *NAMES}
    for key in others:
        assert np.array_equal(job.maps[key], job.maps["odd/clean.png"]), key


def test_masks_score_alike_or_say_why_not(job):
    mae, errors = job.column("mae"), job.column("mask_error")
    scored = {f"masked/{stem(name)}.jpg" for name in [*samples.masks(), "double"]}
    expected = np.abs(job.maps["odd/clean.png"] / 255 - OBJECT).mean()
    assert {key: value for key, value in mae.items() if not np.isnan(value)} == pytest.approx(
        dict.fromkeys(scored, expected), abs=1e-5
    )
    assert job.summary["evaluated"] == len(scored)
    assert [key for key, resized in job.column("resized").items() if resized] == [
        "masked/double.jpg"
    ]
    assert errors["masked/shape.jpg"].startswith("mask of another shape")
    assert errors["masked/two.jpg"].startswith("several masks")
    assert "an HTML page" in errors["masked/html.jpg"]


def test_two_inputs_with_one_key_are_refused(tmp_path, refusal):
    write(tmp_path, dict.fromkeys(["a/1.png", "b/1.png"], PNG))
    assert f"{tmp_path}/a/1.png and {tmp_path}/b/1.png" in refusal(tmp_path / "a", tmp_path / "b")


def test_masks_that_pair_with_nothing_are_refused(tmp_path, refusal):
    write(tmp_path, dict.fromkeys(["in/0001.jpg", "gt/mask_0001.png"], PNG))
    error = refusal(tmp_path / "in", "--masks", tmp_path / "gt")
    assert all(name in error for name in ("0001.jpg", "0001.png", "mask_0001.png"))


def test_heic_without_the_extra_fails_alone_and_says_what_to_install(tmp_path):
    write(tmp_path / "in", {"a.heic": samples.photos()["photo.heic"].data, "b.png": PNG})
    hidden = write(tmp_path / "hidden", {"pillow_heif.py": b"raise ImportError"})
    command = "run", tmp_path / "in", "--out", tmp_path / "out.zarr", "--workers", 1
    summary = summary_of(*command, code=3, env={"PYTHONPATH": str(hidden)})
    assert (summary["done"], summary["failed"]) == (1, 1)
    assert "pse-dask[heic]" in summary["failures"][0]["reason"]
