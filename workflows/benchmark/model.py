"""The model's time beside the release's. Each runs in a process of its own, and they take turns."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pse_dask
from pse_dask.estimate.presets import DEFAULT_MODEL, PRESETS
from workflows.benchmark.meters import show
from workflows.benchmark.photos import Photos

_PATCHES = 600
_PHOTOS = 12

_TODAY = """
from pse_dask.estimate.model.loading import load_model
describe = load_model(sys.argv[1], "cpu").describe
"""
_RELEASE = """
from pse_dask.semantic import dinov2
from pse_dask.semantic.loading import load_model
def describe(rgb, patches):
    dinov2.PATCHES = patches
    load_model(sys.argv[1], "cpu").describe(rgb)
"""
_SERVE = """
import sys, time, numpy, PIL.Image
{describe}
for line in sys.stdin:
    patches, path = line.rstrip("\\n").split(" ", 1)
    rgb = numpy.asarray(PIL.Image.open(path).convert("RGB"))
    started = time.process_time()
    describe(rgb, int(patches))
    print(time.process_time() - started, flush=True)
"""


def model(photos: Photos) -> None:
    if not find_spec("torch"):
        print("(the model is left out: install its extra)")
        return
    patches, paths = PRESETS["fine"].patches, photos.paths[:_PHOTOS]
    with (
        _start(photos.released_source, _RELEASE) as release,
        _start(Path(pse_dask.__file__).parents[1], _TODAY) as today,
    ):
        runs = (release, _PATCHES), (today, _PATCHES), (today, patches)
        _, *turns = ([_time(*run, path) for run in runs] for path in [paths[0], *paths])
    before, now, fine = map(sum, zip(*turns, strict=True))
    show(f"the release's model, {_PATCHES} patches", before / len(paths), "s")
    show(f"the model, {_PATCHES} patches, over that", now / before, "", "at most 0.75")
    show(f"the model, fine's {patches} patches, over that", fine / before)


def _start(source: Path, describe: str) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _SERVE.format(describe=describe), DEFAULT_MODEL],
        env={**os.environ, "PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _time(process: subprocess.Popen[str], patches: int, path: Path) -> float:
    assert process.stdin and process.stdout
    print(patches, path, file=process.stdin, flush=True)
    return float(process.stdout.readline())
