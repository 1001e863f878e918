"""Millions of rows."""

import shutil
import sys

import pse_dask
from workflows.benchmark.jobs import folder_bytes
from workflows.benchmark.meters import measure, show
from workflows.benchmark.photos import Photos

_MILLION = 1_000_000
_SMALL_MAP_SIDE = 96

# The same rows as a manifest's, made a partition at a time.
_PLAN_A_FRAME = """
import sys, dask.dataframe, pse_dask
pse_dask.plan(dask.dataframe.read_csv(sys.argv[1], blocksize="4MB"), sys.argv[2])
"""
_IMPORT_FRAMES = "import time, dask.dataframe; time.sleep(1)"


def planning(photos: Photos) -> None:
    for rows in (10 * _MILLION, _MILLION):
        store, manifest = photos.scratch / "planned.zarr", photos.manifest(rows)
        shutil.rmtree(store, ignore_errors=True)
        usage = measure("plan", manifest, "--out", store)
        manifest.unlink()
        show(f"plan {rows:,} rows", usage.wall, "s", f"at most {60 * rows // _MILLION}")
        show("    peak memory", usage.total_bytes / 1e6, "MB", "at most 1,000")
    first_shard = measure("work", store, until=(store / "status" / "c").exists).wall
    show("from `work` to the first shard, of a million rows", first_shard, "s", "at most 30")
    show("status of a million rows", measure("status", store).wall, "s", "at most 10")


def data_frame(photos: Photos) -> None:
    manifest = photos.manifest(_MILLION)
    from_file = measure("plan", manifest, "--out", photos.scratch / "manifest.zarr")
    program = sys.executable, "-c", _PLAN_A_FRAME
    from_frame = measure(manifest, photos.scratch / "frame.zarr", program=program)
    show("plan a manifest of a million rows", from_file.wall, "s")
    show("    peak memory", from_file.total_bytes / 1e6, "MB")
    show("the same from a Dask DataFrame", from_frame.wall / from_file.wall, "times", "at most 1.5")
    show("    peak memory", from_frame.total_bytes / from_file.total_bytes, "times", "at most 1.5")
    imported = measure(program=(sys.executable, "-c", _IMPORT_FRAMES))
    show("    a process that only imports dask.dataframe", imported.total_bytes / 1e6, "MB")


def million(photos: Photos) -> None:
    store = photos.scratch / "million.zarr"
    usage = measure("run", photos.manifest(_MILLION), "--out", store, "--map-side", _SMALL_MAP_SIDE)
    show(
        f"a million rows at --map-side {_SMALL_MAP_SIDE}: done", pse_dask.status(store).done, "rows"
    )
    show("    wall time", usage.wall / 60, "minutes")
    show("    CPU time", usage.cpu / 60, "minutes")
    show("    peak memory of the client and scheduler", usage.client_bytes / 1e6, "MB")
    show("    peak memory of a worker", usage.worker_bytes / 1e6, "MB")
    show("    peaks of all processes, added", usage.total_bytes / 1e6, "MB")
    show("    the store", folder_bytes(store) / 1e6, "MB")
    show("    status", measure("status", store).wall, "s", "at most 10")
