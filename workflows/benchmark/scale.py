"""Millions of rows, and a slow object store."""

import os
import shutil

import pse_dask
from workflows.benchmark.jobs import folder_bytes
from workflows.benchmark.meters import Usage, measure, show
from workflows.benchmark.photos import Photos

_MILLION = 1_000_000
_SMALL_MAP_SIDE = 64
_S3_ROWS = 10_000
_LATENCY = 0.03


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


def object_store(photos: Photos) -> None:
    # These need the extra `dev`, which the other parts do not.
    from tests.support.proxy import at_random, proxy_to
    from tests.support.s3 import ENVIRONMENT, Bucket, s3_server

    os.environ.update(ENVIRONMENT)
    with s3_server() as endpoint, proxy_to(endpoint) as proxy:
        bucket = Bucket(endpoint)
        bucket.upload(photos.folder / "images", "images")
        # Otherwise moto sets the pace, and hides the delay as well as any prefetching could.
        proxy.held = {f"/{bucket.bucket}/images/{p.name}": p.read_bytes() for p in photos.paths}
        manifest = photos.manifest(_S3_ROWS)
        manifest.write_text(manifest.read_text().replace(str(photos.folder), bucket.url))

        def run(name: str, **env: str) -> Usage:
            out = f"{bucket.url}/{name}.zarr"
            env["AWS_ENDPOINT_URL"] = proxy.endpoint
            return measure("run", manifest, "--out", out, "--max-failure-rate", 0, env=env)

        run("warm-up")
        for method in ("PUT", "GET"):
            count = sum(request[0] == method for request in proxy.requests)
            show(f"{method}s for 1,000 images, in a job of {_S3_ROWS:,}", 1000 * count / _S3_ROWS)
        prompt = run("prompt")
        show("    images a second, with the server on the same cores", _S3_ROWS / prompt.wall)
        show("    CPU for each image, start-up included", 1e3 * prompt.cpu / _S3_ROWS, "ms")
        proxy.delay = _LATENCY
        kept = prompt.wall / run("slow").wall
        show("speed with 30 ms added to each request", kept, "times", "at least 0.8")
        proxy.delay, proxy.rule = 0, at_random(0.1)
        faulty = run("faulty", PSE_DASK_RETRY_SECONDS="12")  # so that a stall costs 2 s
        show(
            "speed with 10% of requests failing; no image failed",
            prompt.wall / faulty.wall,
            "times",
        )
