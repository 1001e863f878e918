"""Whole commands, from files to a store."""

import random
import shutil
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import pse_dask
from workflows.benchmark.meters import Usage, in_decodes, measure, show
from workflows.benchmark.photos import Photos

_WARM_UP, _FEW, _MANY, _VERY_MANY = 10, 2_000, 10_000, 100_000
_WORKERS = 2


def pipeline(photos: Photos) -> None:
    for masks, label, target in ((False, "", "at most 4"), (True, " with masks", "at most 5")):
        cost, usage = further_image(photos, partial(_two_workers, photos, masks), _FEW, _MANY)
        show(f"run{label}, CPU of all processes for a further image", cost, "decodes", target)
        show("    a worker's peak memory", usage.worker_bytes / 1e6, "MB", "at most 1,000")

    store = pse_dask.open_store(_store(photos, _MANY, False))
    picks = random.Random(0).sample(range(_MANY), len(photos.jpegs))
    keys, jpegs = [store.key(n) for n in picks], [photos.jpegs[n % len(picks)] for n in picks]
    show("a random store[key]", in_decodes(store.__getitem__, keys, jpegs), "decodes", "at most 1")


def throughput(photos: Photos) -> None:
    """What one worker gets through with each preset, from files to a store."""
    for preset, rows in (("fast", _MANY), ("paper", 1_000), ("semantic", 1_000)):
        if preset == "semantic" and not find_spec("torch"):
            continue
        flags = () if preset == "fast" else ("--preset", preset)  # `scaling` shares fast's runs
        rate, many = _images_a_second(photos, rows, 1, *flags)
        show(f"run, {preset}: further images a second, one worker", rate)
        show("    its peak memory", many.worker_bytes / 1e6, "MB")


def proposals(photos: Photos) -> None:
    def propose(rows: int) -> Usage:
        job(photos, rows, True, _WORKERS)
        return measure("propose", _store(photos, rows, True))

    cost, _ = further_image(photos, propose, _FEW, _MANY)
    show("propose with masks, CPU for a further image", cost, "decodes", "at most 2")


def large_photos(photos: Photos) -> None:
    large = photos.enlarged(10)
    cost, usage = further_image(large, partial(_two_workers, large, False), 20, 220)
    show("run on 12-megapixel JPEGs, in decodes of those", cost, "decodes", "at most 1")
    show("    a worker's peak memory", usage.worker_bytes / 1e6, "MB", "at most 1,000")
    show("    the mean file", sum(map(len, large.jpegs)) / len(large.jpegs) / 1e6, "MB")


def start_up(photos: Photos) -> None:
    show("--help", median(measure("--help").wall for _ in range(5)), "s", "at most 0.5")
    kernels = {"NUMBA_CACHE_DIR": str(photos.scratch / "kernels")}
    cold = run(photos, 10, False, _WORKERS, env=kernels).wall
    warm = median(run(photos, 10, False, _WORKERS, env=kernels).wall for _ in range(3))
    show("run on 10 photos, warm", warm, "s", "at most 6")
    show("run on 10 photos, with the first compile", cold, "s", "at most 30")


def scaling(photos: Photos) -> None:
    one, two = (_images_a_second(photos, _MANY, workers)[0] for workers in (1, 2))
    show("two workers over one, for further images", two / one, "times", "at least 1.8")
    many, very_many = (_two_workers(photos, False, rows) for rows in (_MANY, _VERY_MANY))
    growth = (very_many.cpu / _VERY_MANY) / (many.cpu / _MANY)
    show("CPU for each image at 100,000 over 10,000", growth, "times", "at most 1.1")
    growth = very_many.client_bytes / many.client_bytes
    show("    the client's and scheduler's peak memory", growth, "times")
    show(
        "    the store, for each image",
        folder_bytes(_store(photos, _VERY_MANY, False)) / _VERY_MANY / 1e3,
        "KB",
    )


def run(
    photos: Photos,
    rows: int,
    masks: bool,
    workers: int,
    *flags: object,
    env: dict[str, str] | None = None,
) -> Usage:
    """Run a new job of `rows` images."""
    store, manifest = _store(photos, rows, masks), photos.manifest(rows, masks=masks)
    shutil.rmtree(store, ignore_errors=True)
    flags += "--workers", workers, "--max-failure-rate", 0
    return measure("run", manifest, "--out", store, *flags, env=env)


job = cache(run)  # several rows are worked out from the same runs


def _two_workers(photos: Photos, masks: bool, rows: int) -> Usage:
    return job(photos, rows, masks, _WORKERS)


def _images_a_second(photos: Photos, rows: int, workers: int, *flags: str) -> tuple[float, Usage]:
    """The rate for further images, from a job of a fifth of `rows` to one of all; and that job."""
    _, few, many = (job(photos, n, False, workers, *flags) for n in (_WARM_UP, rows // 5, rows))
    return (rows - rows // 5) / (many.wall - few.wall), many


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def further_image(
    photos: Photos, command: Callable[[int], Usage], few: int, many: int
) -> tuple[float, Usage]:
    """The decodes that one more image costs, which leaves out start-up; and the larger job."""
    command(_WARM_UP)  # or compiling would count against the smaller job, and flatter the result
    units = [photos.decode_seconds()]
    small = command(few)
    units.append(photos.decode_seconds())
    large = command(many)
    units.append(photos.decode_seconds())
    return (large.cpu - small.cpu) / (many - few) / median(units), large


def _store(photos: Photos, rows: int, masks: bool) -> Path:
    return photos.scratch / f"{photos.folder.name}-{rows}-{masks}.zarr"
