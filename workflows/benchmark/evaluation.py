"""`evaluate` beside PySODMetrics, each from PNG files to the scores of the whole set."""

import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

from PIL import Image

import pse_dask
from workflows.benchmark.jobs import further_image
from workflows.benchmark.meters import Usage, measure, show
from workflows.benchmark.photos import Photos

_PYSODMETRICS = """
import csv, sys, cv2, py_sod_metrics
cv2.setNumThreads(1)
metrics = [getattr(py_sod_metrics, name)() for name in sys.argv[2:]]
for row in csv.DictReader(open(sys.argv[1])):
    saliency, mask = (cv2.imread(row[name], cv2.IMREAD_GRAYSCALE) for name in ("path", "mask"))
    for metric in metrics:
        metric.step(saliency, mask)
for metric in metrics:
    metric.get_results()
"""
_CLASSES = ("MAE", "Fmeasure", "Smeasure", "Emeasure", "WeightedFmeasure")
_FEW, _MANY = 1_000, 4_000


def evaluation(photos: Photos) -> None:
    python = _install_pysodmetrics(photos.scratch / "pysodmetrics")
    maps = _write_maps(photos)
    for label, flags, classes in (
        ("MAE and F", (), _CLASSES[:2]),
        ("all five measures", ("--all-metrics",), _CLASSES),
    ):
        ours, _ = further_image(partial(_evaluate, photos, maps, flags), _FEW, _MANY)
        theirs, _ = further_image(partial(_score, photos, maps, python, classes), _FEW, _MANY)
        show(f"evaluate, {label}, for a further image", ours, "decodes")
        show("    PySODMetrics", theirs / ours, "times that", "at least 3")


def _evaluate(photos: Photos, maps: Photos, flags: Sequence[str], rows: int) -> Usage:
    manifest, out = maps.manifest(rows, masks=True), mkdtemp(dir=maps.scratch)
    return measure("evaluate", manifest, "--out", out, "--workers", 1, *flags, jpegs=photos.jpegs)


def _score(photos: Photos, maps: Photos, python: Path, classes: Sequence[str], rows: int) -> Usage:
    manifest, program = maps.manifest(rows, masks=True), (python, "-c", _PYSODMETRICS)
    return measure(manifest, *classes, program=program, jpegs=photos.jpegs)


def _install_pysodmetrics(folder: Path) -> Path:
    """It pins an old NumPy, so it gets an environment of its own."""
    python = folder / "bin" / "python"
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    install = [python, "-m", "pip", "install", "-qq", "pysodmetrics==1.6.2"]
    subprocess.run(install, check=True)
    return python


def _write_maps(photos: Photos) -> Photos:
    """The same data set, with a PNG map in place of each photo."""
    folder = photos.scratch / "maps"
    (folder / "images").mkdir(parents=True)
    (folder / "masks").symlink_to(photos.folder / "masks")
    for path, array in zip(photos.paths, photos.arrays, strict=True):
        Image.fromarray(pse_dask.saliency(array)).save(folder / "images" / path.name, "PNG")
    return Photos(folder, photos.scratch)
