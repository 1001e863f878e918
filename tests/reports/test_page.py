"""The page as a reader gets it, in Chromium."""

import base64
import csv
import io
import shutil
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import binary_erosion

import pse_dask
from pse_dask import report
from pse_dask.errors import PseDaskError
from pse_dask.outputs.reports.objects import place_tags
from pse_dask.proposals.instances import MIN_SCORE, choose_instances
from pse_dask.store.reader import Store
from tests.support.stores import open_with_zarr

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def visit(browser):
    """Open a report, and insist that it asks for nothing, logs nothing and runs nothing."""
    page, events = browser.new_page(), []

    def visit(path):
        url = f"file://{path}"
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.on("request", lambda r: r.url.startswith((url, "data:")) or events.append(r))
        page.goto(url)
        assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
        assert page.locator("script, [onerror]").count() == 0
        return page

    yield visit
    page.close()
    assert not events


def texts(page, selector):
    return [" ".join(text.split()) for text in page.locator(selector).all_text_contents()]


def example(page, key):
    return page.locator(".gallery article").filter(has=page.get_by_text(key, exact=True))


def picture_in(tile):
    return Image.open(io.BytesIO(base64.b64decode(tile.get_attribute("src").partition(",")[2])))


def assert_shows(tile, expected):
    shown = picture_in(tile).convert("L")
    expected = expected.convert("L").resize(shown.size)
    assert np.abs(np.asarray(shown, int) - np.asarray(expected)).mean() < 6


def test_several_stores(finished, rival, photos, tmp_path, visit):
    page = visit(report([finished, rival], tmp_path / "report.html", curves=tmp_path / "curves"))

    scores = [pse_dask.status(store).scores for store in (finished, rival)]
    names = ["max_f", "auc", "mse", "mae", "max_f_per_image", "max_f_pooled"]
    later = ["iou", "s_measure", "max_e_measure", "weighted_f"]
    assert texts(page, ".figures:not(.gains) td b") == [
        f"{store[name]:.4f}" for store in scores for name in names + later if name in store
    ]
    page.set_viewport_size({"width": 1200, "height": 800})
    assert page.evaluate(
        "[document.body, ...document.querySelectorAll('.scroll')]"
        ".every(box => box.scrollWidth <= box.clientWidth)"
    )
    assert "12 images in common" in texts(page, ".gains th[scope=row]")[0]
    gain = texts(page, ".gains td.better b")[0]
    expected = 100 * (scores[0]["max_f"] / scores[1]["max_f"] - 1)
    assert float(gain.strip("▲ %")) == pytest.approx(expected, abs=0.06)

    table = pse_dask.open_store(finished).table().sort_by("max_f")
    worst = table["key"][0].as_py()
    assert texts(page, "h3:text('Worst') + .gallery code")[0] == worst
    assert texts(page, "h3:text('Best') + .gallery code")[0] == table["key"][-1].as_py()
    photo, mask, ours, theirs = example(page, worst).locator("img").all()
    saliency = pse_dask.open_store(finished)[worst]
    assert_shows(photo, Image.open(photos.images / worst))
    assert_shows(mask, Image.open((photos.masks / worst).with_suffix(".png")))
    assert_shows(ours, Image.fromarray(saliency))
    assert_shows(theirs, Image.fromarray(saliency[::-1]))

    links = page.locator("a[download]").all()
    assert len(links) == len(list((tmp_path / "curves").iterdir())) == 4
    for link in links:
        with page.expect_download() as started:
            link.click()
        written = tmp_path / "curves" / started.value.suggested_filename
        assert started.value.path().read_bytes() == written.read_bytes()
    assert {"store", "rival"} <= set(
        ElementTree.parse(tmp_path / "curves/roc.svg").getroot().itertext()
    )
    rows = list(csv.DictReader((tmp_path / "curves/curves.csv").read_text().splitlines()))
    for name, curve in open_with_zarr(rival)["aggregate"].arrays():
        assert [float(r[name]) for r in rows if r["store"] == "rival"] == pytest.approx(curve[:])


def test_hostile_text_failures_and_moved_photos(messy, tmp_path, visit):
    label = "_$\\frac$\x01<script>"
    page = visit(report(messy.store, tmp_path / "report.html", labels=[label]))

    assert texts(page, "h1") == ["_$\\frac$\\x01<script>"]
    assert example(page, messy.key).locator("img").count() == 3
    assert example(page, "001.jpg").locator(".absent").inner_text().startswith("not found")
    assert example(page, "004.jpg").locator(".absent").inner_text().startswith("changed")
    (failure,) = pse_dask.status(messy.store).failures
    assert texts(page, ".reasons td")[:2] == ["2", failure.reason]
    named = {f"{messy.hostile} broken.jpg", "broken.jpg", "002.jpg", "003.jpg"}
    assert set(texts(page, ".reasons code")) == named
    assert "the mask is 10×90" in page.inner_text("#failures")
    assert "12 of 14 images done · 2 failed · 2 not scored" in page.inner_text("#stores")


def test_instances_are_large_outlined_and_counted(finished, client, tmp_path, visit):
    location = shutil.copytree(finished, tmp_path / "store.zarr")
    pse_dask.propose(location, client=client)
    page = visit(report(location, tmp_path / "report.html", examples=2))

    store = pse_dask.open_store(location)
    chosen = {key: list(choose_instances(store.proposals(key)).values()) for key in store}
    mean = np.mean([len(instances) for instances in chosen.values()])
    assert f"{MIN_SCORE} (default) {mean:.1f}100%" in texts(page, ".objects tr")
    assert page.get_by_alt_text("Scores of instances").count() == 1
    keys, tiles = texts(page, ".instances code"), page.locator(".instances img").all()
    assert len(set(keys)) == len(tiles) == 4
    assert len(chosen[keys[0]]) == max(map(len, chosen.values()))
    assert tiles[0].bounding_box()["width"] > 500

    shown = picture_in(tiles[0]).convert("RGB")
    mask = np.asarray(Image.fromarray(chosen[keys[0]][0].mask()).resize(shown.size))
    rim = binary_erosion(mask) & ~binary_erosion(mask, iterations=2)
    assert np.median(np.asarray(shown)[rim], axis=0) == pytest.approx((255, 212, 0), abs=70)


def test_unfinished_stores_without_masks(photos, client, tmp_path, visit):
    half, untouched = tmp_path / "a/maps.zarr", tmp_path / "b/maps.zarr"
    for store in (half, untouched):
        pse_dask.plan(photos.images, store, shard_size=6)
    pse_dask.work(half, client, task_index=1, task_count=2)
    page = visit(report([untouched, half], tmp_path / "report.html"))

    assert texts(page, "#stores h2") == ["b/mapsunfinished", "a/mapsunfinished"]
    assert page.locator("#scores, #curves").count() == 0
    assert texts(page, "#histograms figcaption") == ["Confidence", "Salient area", "Mean saliency"]
    assert texts(page, ".examples h3") == ["Most confident", "Least confident", "At random"]
    assert sorted(texts(page, ".gallery code")) == [f"{n:03}.jpg" for n in range(6, 12)]
    assert set(texts(page, ".tiles .name")) == {"photo", "map"}

    with pytest.raises(PseDaskError, match="--curves needs"):
        report(untouched, tmp_path / "other.html", curves=tmp_path)


def test_another_methods_maps_are_not_shown_as_photos(rival, tmp_path, visit, monkeypatch):
    rows, read = [], Store.read
    monkeypatch.setattr(
        Store, "read", lambda s, row, **how: rows.append(row) or read(s, row, **how)
    )
    page = visit(report(rival, tmp_path / "report.html", examples=1))

    assert texts(page, ".tiles .name") == ["mask", "map"] * 3
    assert len(rows) == 3


def test_the_command_on_s3_before_reducing(photos, finished, client, s3, cli):
    images, masks = s3.upload(photos.images, "images"), s3.upload(photos.masks, "masks")
    store, out = f"{s3.url}/store.zarr", f"{s3.url}/report.html"
    pse_dask.plan(images, store, masks, shard_size=12)
    pse_dask.work(store, client, storage_options=s3.options)
    s3.client.delete_object(Bucket=s3.bucket, Key="images/004.jpg")

    jupyters = {"MPLBACKEND": "not_installed_here"}
    result = cli(
        "report", store, "--out", out, "--label", "in the cloud", "--curves", s3.url, env=jupyters
    )

    assert (result.returncode, result.stdout, result.stderr) == (0, f"{out}\n", "")
    html = s3.client.get_object(Bucket=s3.bucket, Key="report.html")["Body"].read().decode()
    assert "<h1>in the cloud</h1>" in html
    assert f"{pse_dask.status(finished).max_f:.4f}" in html
    assert html.count("not found: the file is gone") == 1
    assert html.count("image/webp") == 3 * photos.count - 1
    assert s3.client.head_object(Bucket=s3.bucket, Key="curves.csv")["ContentLength"]


def test_no_examples_leaves_every_picture_out(finished, tmp_path):
    report(finished, tmp_path / "report.html", examples=0)
    html = (tmp_path / "report.html").read_text()
    assert "image/svg+xml" in html
    assert "image/webp" not in html


def test_bad_requests_are_refused(finished, tmp_path):
    out = tmp_path / "report.html"
    for message, stores, options in [
        ("at least one store", [], {}),
        ("no pse-dask store", tmp_path, {}),
        ("given twice", [finished, f"{finished}/"], {}),
        ("--label once for each", finished, {"labels": ["a", "b"]}),
        ("cannot be negative", finished, {"examples": -1}),
        ("is a folder", finished, {"out": tmp_path}),
    ]:
        with pytest.raises(PseDaskError, match=message):
            report(stores, **{"out": out} | options)
    assert not out.exists()


def test_no_score_covers_another_on_a_crowded_photo():
    tops = np.random.default_rng(0).integers(0, [200, 100], (20, 2)).tolist()
    tags = place_tags(tops, (480, 720))
    assert tags[0] == (tops[0][0], tops[0][1] - 11)
    assert all(abs(a[0] - b[0]) >= 42 or abs(a[1] - b[1]) >= 22 for a, b in combinations(tags, 2))
