import shutil
from functools import reduce

import numpy as np
import pytest
from PIL import Image

import pse_dask
from pse_dask.estimate.presets import SOLVERS
from pse_dask.measure.aggregate import Aggregate
from pse_dask.measure.scores import measure
from tests.support.stores import snapshot
from workflows.reproduce_paper import PUBLISHED, find_sets, main, side_by_side


def parse(markdown):
    """Each table as {title: {the row's name: its other cells}}."""
    tables = {}
    for section in markdown.split("### ")[1:]:
        title, _, *lines = section.strip().splitlines()
        rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
        tables[title] = {name: cells for name, *cells in rows}
    return tables


@pytest.mark.slow
def test_it_prints_the_tables_and_resumes(photos, client, tmp_path, capsys):
    folder, out = tmp_path / "sets/ecssd", tmp_path / "out"
    for kind, source in [("images", photos.images), ("masks", photos.masks)]:
        (folder / kind).mkdir(parents=True)
        for path in sorted(source.iterdir())[:2]:
            shutil.copy(path, folder / kind)
    shutil.copytree(folder / "masks", folder / "maps/rbd")
    (folder / "maps/rbd/001.png").unlink()
    command = [str(folder.parent), "--out", str(out), "--preset", "fast"]
    command += ["--scheduler", client.scheduler.address]

    main(command)

    printed, stores = capsys.readouterr().out, out / "fast/ECSSD"
    tables = parse(printed)
    pse, qcut, weak = (pse_dask.status(stores / f"{n}.zarr") for n in ("pse", "qcut", "pse-q0.001"))
    assert tables["Table 1: max F"]["pse"] == [f"{pse.max_f:.4f}", "0.7825"]
    assert tables["Table 1: max F"]["rbd maps"] == ["1.0000", "0.7181"]
    assert tables["Table 2: AUC"]["qcut"] == [f"{qcut.auc:.4f}", "0.8836"]
    assert tables["Table 3: MSE"]["GP"] == ["", "0.1056"]
    assert all(float(tables["Table 5: seconds per image"][s][0]) > 0 for s in SOLVERS)
    sweep = tables["Table 6: q on ECSSD"]
    assert sweep["MSE, ours"][0:3:2] == [f"{weak.mse:.4f}", f"{pse.mse:.4f}"]
    assert sweep["MSE, published"][0] == "0.1137"
    assert pse_dask.open_store(stores / "pse-q0.001.zarr").settings.q == 0.001
    assert pse_dask.open_store(stores / "qcut.zarr").settings.solver == "qcut"
    assert "rbd maps: 1 scored" in printed
    assert "not run: MSRA10k, DutOmron, JUDD, SED2" in printed

    before = snapshot(out)
    main([*command, "--timed", "0"])

    del tables["Table 5: seconds per image"]
    assert parse(capsys.readouterr().out) == tables
    assert snapshot(out) == before


def test_sets_are_found_by_their_layout(tmp_path):
    with pytest.raises(SystemExit, match="no folder with images/ and masks/"):
        main([str(tmp_path), "--out", str(tmp_path / "out")])
    for name in ("DUT-OMRON/images", "DUT-OMRON/masks", "mine/images", "mine/masks", "odd/images"):
        (tmp_path / name).mkdir(parents=True)
    assert find_sets(tmp_path) == {"DutOmron": tmp_path / "DUT-OMRON", "mine": tmp_path / "mine"}
    assert find_sets(tmp_path / "mine") == {"mine": tmp_path / "mine"}


def test_a_set_outside_the_paper_gets_no_published_figures():
    (rows,) = parse(side_by_side("title", ["pse"], {"mine": {"pse": 0.5}}, {})).values()
    assert (rows["method"], rows["pse"]) == (["mine, ours"], ["0.5000"])
    assert "GP" not in rows


@pytest.mark.parametrize(
    ("name", "table_4"),
    [
        ("max_f", [0.2382, 8.5919, 5.8953, 5.1999, 7.1830, 6.8994]),
        ("auc", [5.5193, 2.6252, 2.0846, 1.4015, 0.9045, 2.3606]),
        ("mse", [-25.482, -16.436, -10.516, -3.1969, -14.158, -10.9569]),
    ],
)
def test_the_published_figures_give_the_papers_table_4(name, table_4):
    figures = np.array([published[name] for published in PUBLISHED["sets"].values()])
    gains = 100 * (figures[:, :1] / figures[:, 1:] - 1)
    assert gains.mean(axis=0) == pytest.approx(table_4, abs=0.002)


def test_the_papers_findings_hold_on_a_sample_of_ecssd(data):
    def score(path, **settings):
        photo = np.asarray(Image.open(path).convert("RGB"))
        mask = np.asarray(Image.open(data / f"ecssd/masks/{path.stem}.png").convert("L")) > 128
        return Aggregate.of(measure(pse_dask.saliency(photo, "paper", **settings), mask))

    paths = sorted((data / "ecssd/images").iterdir())[::100]
    pse, qcut, weak, strong = (
        reduce(Aggregate.merge, (score(path, **settings) for path in paths)).scalars()
        for settings in ({}, {"solver": "qcut"}, {"q": 0.001}, {"q": 10})
    )
    assert pse["auc"] > max(qcut["auc"], weak["auc"])
    assert pse["mse"] < min(qcut["mse"], weak["mse"])
    assert abs(strong["mse"] - pse["mse"]) < (weak["mse"] - pse["mse"]) / 5
