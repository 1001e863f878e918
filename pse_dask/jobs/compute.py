"""The work step: compute the rows of a store that have no result yet."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import pse_dask
from pse_dask.files.fetch import OutageProbes, fetch
from pse_dask.jobs.evaluate import MapFilePipeline, StoredMapPipeline, rows_to_score
from pse_dask.jobs.job import Job, Todo
from pse_dask.jobs.progress import Heartbeat
from pse_dask.jobs.reduce import wait_for_shared_disk
from pse_dask.jobs.sandbox import Sandbox
from pse_dask.jobs.settings import Execution
from pse_dask.pipeline import Pipeline, batches
from pse_dask.records import Fetched, Result, Source
from pse_dask.store.counts import RowCounts
from pse_dask.store.layout import Status
from pse_dask.store.lease import WHOLE, Lease
from pse_dask.store.shard import Shard
from pse_dask.store.writer import ShardWriter
from pse_dask.summary import Totals


def rows_to_compute(job: Job, execution: Execution) -> Todo:
    statuses = [Status.PENDING, Status.FAILED] if execution.retry_failed else [Status.PENDING]
    return _count_rows(job).shards_with(*statuses)


def compute_maps(job: Job, todo: Todo, execution: Execution) -> RowCounts:
    """Compute and commit the shards of `todo`. Return the counts of the job's share afterwards."""
    if todo:
        settings = job.group.layout.settings
        settings.require_device(execution.device)
        model = None if settings.maps_from else settings.model
        device = execution.device if settings.uses_dinov2 else None
        job.start_workers(todo, [*job.input_paths(), model], device)
        _record_run(job)
        job.for_each_shard(partial(compute_shard, execution), todo)
    return wait_for_shared_disk(
        partial(_count_rows, job), until=lambda counts: not counts.total(Status.PENDING)
    )


def compute_shard(execution: Execution, shard: Shard, lease: Lease, heartbeat: Heartbeat) -> Totals:
    """On a worker: fetch the files of the rows that need it, compute them, and commit the shard."""
    settings = shard.group.layout.settings
    with ShardWriter.of_results(shard, execution.retry_failed) as writer:
        sources, failed_before = shard.sources(writer.todo), shard.have_failed(writer.todo)
        if settings.store_to_evaluate:
            files = _fetch_stored_maps(shard, sources, execution, heartbeat, failed_before)
            pipeline: Pipeline = StoredMapPipeline(settings, execution.max_pixels)
        else:
            files = fetch_in_shard(shard, sources, execution, heartbeat, failed_before)
            kind = MapFilePipeline if settings.evaluates_map_files else Pipeline
            pipeline = kind(settings, execution.max_pixels, execution.device)
        for result in compute_in_sandbox(pipeline, files, execution.image_timeout):
            writer.add(result)
            heartbeat.beat(failed=bool(result.error))
        writer.commit(lease)
    return Totals()  # the reduce step reads them from the store, with those of earlier runs


def fetch_in_shard(
    shard: Shard,
    sources: Sequence[Source],
    execution: Execution,
    heartbeat: Heartbeat,
    failed_before: bool = False,
) -> Iterator[Fetched]:
    """Fetch some of a shard's sources, in any order. `failed_before` says that all are retries.

    If many fail, other rows of the store are read to tell an outage from bad files.
    """
    probes = OutageProbes(
        shard.group.layout.input_folders,
        readable=shard.sources_read_before,
        elsewhere=shard.sources_elsewhere,
        failed_before=failed_before,
    )
    return fetch(
        sources,
        shard.group.photo_storage,
        max_bytes=execution.max_bytes,
        probes=probes,
        on_idle=heartbeat.release_thread,
    )


def compute_in_sandbox(
    pipeline: Pipeline, files: Iterable[Fetched], timeout: float
) -> Iterator[Result]:
    """Compute in a child process, so that a crash or a hang fails one image and no more."""
    sandbox = Sandbox.of_this_thread(pipeline)
    for batch in batches(files, megabytes=2):  # batched, because each message to the child is slow
        yield from sandbox.map(
            pipeline.compute, batch, on_error=Fetched.initial_result, timeout=timeout
        )


def _fetch_stored_maps(
    shard: Shard,
    sources: Sequence[Source],
    execution: Execution,
    heartbeat: Heartbeat,
    failed_before: bool,
) -> Iterator[Fetched]:
    """For `evaluate` of a store: each mask, with the map that the other store holds."""
    rows = rows_to_score(shard)
    masks = [source._replace(uri="") for source in sources]
    for fetched in fetch_in_shard(shard, masks, execution, heartbeat, failed_before):
        yield replace(fetched, stored_row=rows[fetched.source.key])


def _count_rows(job: Job) -> RowCounts:
    return RowCounts.read(job.group, job.lease.share.of(job.group.layout.shards))


def _record_run(job: Job) -> None:
    """Add this run to the store's history, and remove the aggregate that it will make wrong."""
    layout, version = job.group.layout, pse_dask.__version__
    is_recorded = layout.runs and layout.runs[-1]["version"] == version and layout.aggregate is None
    if job.lease.share == WHOLE or not is_recorded:  # the tasks of an array job are one run
        run = {"version": version, "started": datetime.now(UTC).isoformat(timespec="seconds")}
        job.group = job.group.save(root_only=True, runs=(*layout.runs, run), aggregate=None)
