"""The commands, as functions. Each takes its command's flags as keywords."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from distributed import Client

import pse_dask
from pse_dask.containers.uris import local_path
from pse_dask.errors import PseDaskError, UsageError
from pse_dask.files import Location, Storage, absolute
from pse_dask.jobs.array_jobs import resolve_share
from pse_dask.jobs.bags import map_shards
from pse_dask.jobs.cluster import Cluster
from pse_dask.jobs.planning import Request, planned
from pse_dask.jobs.progress import Watcher
from pse_dask.jobs.reduction import reduce_store
from pse_dask.jobs.shard import ComputeShard
from pse_dask.jobs.summary import Summary
from pse_dask.settings import MAP_FILES, Execution, Planning, Settings, refuse_unknown, take
from pse_dask.store.census import Census
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.store.lease import WHOLE, Lease, hold

Inputs = Location | Iterable[Location]
StorageOptions = Mapping[str, Any] | None

_SHARDS_NAMED = 8


def run(
    inputs: Inputs,
    out: Location,
    masks: Location | None = None,
    client: Client | None = None,
    *,
    storage_options: StorageOptions = None,
    progress: Watcher | None = None,
    **options: Any,
) -> Summary:
    """Plan, compute and reduce. Calling it again resumes, and adds any new inputs.

    Parameters
    ----------
    inputs
        Folders, globs, photos, manifests or tar shards: one or several, local or fsspec URLs.
    out
        The zarr store.
    masks
        A folder of masks to score against, paired by relative path without the extension.
    client
        A Dask cluster to run on. By default a local one is started and stopped.
    storage_options
        Passed to fsspec for every URL, here and on the workers. Never stored.
    progress
        Called with a `Progress` about twice a second.
    **options
        Fields of `Settings`, `Planning` and `Execution`, such as `preset="paper"` or `workers=8`.

    Raises
    ------
    PseDaskError
        If the job cannot finish. Whatever it did finish is kept.
    """
    request, execution = _request(inputs, out, masks, storage_options, options)
    with (
        Cluster(execution, client, request.settings.preset) as cluster,
        planned(request, cluster.size()) as (group, lease),
    ):
        group, computed = _compute(group, lease, cluster, execution, progress)
        census = Census.take(group)
        if computed or group.layout.aggregate is None:
            group = reduce_store(group, census, cluster.client)
        return Summary.of(group, census, computed)


def evaluate(
    maps: Location,
    out: Location,
    masks: Location | None = None,
    client: Client | None = None,
    *,
    storage_options: StorageOptions = None,
    **options: Any,
) -> Summary:
    """Score a store, or any method's map images, against masks. Otherwise it is `run`."""
    source = Group.find(maps, Storage(storage_options))
    if source:
        # The new store holds the same maps, so it is described by the same settings.
        kept = source.layout.settings
        options |= {n: getattr(kept, n) for n in ("preset", "q", "solver", "model", "map_side")}
    maps_from = source.location if source else MAP_FILES
    return run(
        maps, out, masks, client, storage_options=storage_options, maps_from=maps_from, **options
    )


def plan(
    inputs: Inputs,
    out: Location,
    masks: Location | None = None,
    *,
    storage_options: StorageOptions = None,
    **options: Any,
) -> Summary:
    """List the inputs into a store, and compute nothing. `workers` guides the shard size."""
    request, execution = _request(inputs, out, masks, storage_options, options)
    with (
        Cluster(execution, None, request.settings.preset) as cluster,
        planned(request, cluster.size()) as (group, _),
    ):
        return Summary.of(group, Census.take(group))


def work(
    store: Location,
    client: Client | None = None,
    *,
    task_index: int | None = None,
    task_count: int | None = None,
    storage_options: StorageOptions = None,
    progress: Watcher | None = None,
    **options: Any,
) -> Summary:
    """Compute pending shards: all of them, or one array task's share, which it then counts.

    `options` are fields of `Execution`.
    """
    execution = take(Execution, options)
    refuse_unknown(options)
    share = resolve_share(task_index, task_count, os.environ)
    group = Group.open(store, Storage(storage_options))
    with (
        Cluster(execution, client, group.layout.settings.preset) as cluster,
        hold(group.location, group.storage, share) as lease,
    ):
        group = Group.open(store, group.storage)  # it may have grown while we waited
        group, computed = _compute(group, lease, cluster, execution, progress)
        return Summary.of(group, Census.take(group, share.of(group.layout.shards)), computed)


def reduce(
    store: Location, client: Client | None = None, *, storage_options: StorageOptions = None
) -> Summary:
    """Build the curves and scores of a finished store."""
    group = Group.open(store, Storage(storage_options))
    require_finished(group)  # first, because it says more than being refused the lease would
    with hold(group.location, group.storage):
        group = Group.open(store, group.storage)
        census = require_finished(group)
        return Summary.of(reduce_store(group, census, client), census)


def status(store: Location, *, storage_options: StorageOptions = None) -> Summary:
    """Count the rows and group the failures. It only reads, so it works while a job runs."""
    group = Group.open(store, Storage(storage_options))
    return Summary.of(group, Census.take(group))


def require_finished(group: Group) -> Census:
    """Count the rows, and say what is missing if any is pending."""
    if not group.layout.rows:
        raise PseDaskError(f"planning {group.location} did not finish; plan it again")
    census = Census.take(group)
    if shards := list(census.shards_with(Status.PENDING)):
        named = ", ".join(map(str, shards[:_SHARDS_NAMED])) + ", ..." * (
            len(shards) > _SHARDS_NAMED
        )
        raise PseDaskError(
            f"{census.total(Status.PENDING):,} of {census.total():,} images are pending, in "
            f"{len(shards):,} shards ({named}); run `pse-dask work {group.location}` first"
        )
    return census


def shared_paths(group: Group, lease: Lease) -> list[str]:
    """The local paths that every worker must see. Only the real store holds the lease."""
    settings = group.layout.settings
    a_photo = local_path(group.read("uri", 0)[0])  # a folder such as /data may exist, but differ
    paths = [*group.layout.input_folders, a_photo, lease.uri, settings.maps_from, settings.model]
    return [path for path in paths if path and os.path.isabs(path)]


def _request(
    inputs: Inputs,
    out: Location,
    masks: Location | None,
    storage_options: StorageOptions,
    options: dict[str, Any],
) -> tuple[Request, Execution]:
    locations = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not locations:
        raise UsageError("give at least one input")
    request = Request(
        inputs=[absolute(location) for location in locations],
        masks=None if masks is None else absolute(masks),
        out=absolute(out),
        storage=Storage(storage_options),
        settings=take(Settings, options),
        planning=take(Planning, options),
    )
    execution = take(Execution, options)
    refuse_unknown(options)
    return request, execution


def _compute(
    group: Group, lease: Lease, cluster: Cluster, execution: Execution, progress: Watcher | None
) -> tuple[Group, int]:
    """Compute what the lease's share needs. Return the store, and how many images that was."""
    wanted = (Status.PENDING, Status.FAILED) if execution.retry_failed else (Status.PENDING,)
    todo = Census.take(group, lease.share.of(group.layout.shards)).shards_with(*wanted)
    if not todo:
        return group, 0
    client = cluster.ready(len(todo), shared_paths(group, lease))
    group = _record_run(group, lease)
    # Tasks carry the layout, and have no use for its history.
    brief = replace(group, layout=replace(group.layout, runs=()), user_attributes={})
    for _ in map_shards(client, ComputeShard(brief, lease, execution), todo, progress):
        pass
    return group, sum(todo.values())


def _record_run(group: Group, lease: Lease) -> Group:
    """Note who computes, and withdraw the aggregate that is about to go out of date."""
    layout, version = group.layout, pse_dask.__version__
    already_noted = layout.runs and layout.runs[-1]["version"] == version
    if lease.share != WHOLE and already_noted and layout.aggregate is None:
        return group  # a thousand array tasks are one run
    entry = {"version": version, "started": datetime.now(UTC).isoformat(timespec="seconds")}
    return group.save(root_only=True, runs=(*layout.runs, entry), aggregate=None)
