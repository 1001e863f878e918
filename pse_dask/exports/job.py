"""`export`: workers convert the shards, and the client joins what has to be one file."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from pse_dask.containers.names import has_extension
from pse_dask.errors import PseDaskError
from pse_dask.exports.coco import CocoExport
from pse_dask.exports.options import Filter, Form
from pse_dask.exports.pictures import PictureExport
from pse_dask.exports.request import Request, Tally
from pse_dask.exports.staging import Staging, beside, staged
from pse_dask.files import Location, Storage, absolute, is_local, join
from pse_dask.jobs.bags import map_shards
from pse_dask.jobs.cluster import Cluster
from pse_dask.jobs.progress import Pulse, Watcher
from pse_dask.jobs.propose import lacking_proposals
from pse_dask.jobs.summary import Summary
from pse_dask.settings import Execution, refuse_unknown, take
from pse_dask.store.census import Census
from pse_dask.store.group import Group
from pse_dask.store.layout import Status

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

_FILE_NAMES = {"coco": "instances.json", "csv": "images.csv", "parquet": "images.parquet"}
_TABLES = ("csv", "parquet")


class Exporter(Protocol):
    """One format. `export_shard` runs on the workers, and the rest on the client."""

    def check(self) -> None:
        """Refuse, before anything is written, what cannot work or would do harm."""

    def prepare(self, staging: Staging) -> None: ...

    def export_shard(self, staging: Staging, shard: int, pulse: Pulse) -> Tally: ...

    def finish(self, staging: Staging, shards: Sequence[int], tally: Tally) -> None: ...


def export(
    store: Location,
    out: Location,
    format: str,
    client: "Client | None" = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
    progress: Watcher | None = None,
    **options: Any,
) -> Summary:
    """Write a store's finished rows as "png", "parquet", "csv" or "coco".

    `out` is a folder, or for all but "png" a file. `options` are fields of `Filter`, `Form` and
    `Execution`, such as `min_confidence=0.5` or `parts=4`; the rest is as in `run`. The summary
    counts the store's rows, and adds how many were `exported`.
    """
    options["format"] = format
    form, bounds, execution = take(Form, options), take(Filter, options), take(Execution, options)
    refuse_unknown(options)
    group = Group.open(store, Storage(storage_options))
    request = Request(group, _destination(out, format, group.storage), form, bounds, execution)
    census = Census.take(group)
    todo = _rows_to_look_at(request, census)
    exporter = _exporter(request)
    exporter.check()

    folder = request.out if format == "png" else beside(request.out)
    with staged(folder, group.storage) as staging:
        with Cluster(execution, client) as cluster:
            paths = [group.location, staging.lease.uri, *(group.layout.roots * form.cutout)]
            client = cluster.ready(len(todo), [path for path in paths if is_local(path)])
            exporter.prepare(staging)
            results = map_shards(client, partial(exporter.export_shard, staging), todo, progress)
            tally = sum((tally for _, tally in results), Tally())
        _require_same_proposals(request)
        exporter.finish(staging, list(todo), tally)
    return _summarise(request, census, tally)


def _exporter(request: Request) -> Exporter:
    if request.form.format in _TABLES:
        from pse_dask.exports.tables import TableExport  # only these formats pay for Arrow

        return TableExport(request)
    return CocoExport(request) if request.form.format == "coco" else PictureExport(request)


def _destination(out: Location, format: str, storage: Storage) -> str:
    """A name with an extension is the file itself. Any other is the folder that gets it."""
    location = absolute(out)
    if format == "png":
        return location
    is_folder = os.fspath(out).endswith("/") or storage.kind(location) == "folder"
    if has_extension(location) and not is_folder:
        return location
    if storage.kind(location) == "file":
        raise PseDaskError(
            f"{location} is a file; give --out a folder, or a name with an extension"
        )
    return join(location, _FILE_NAMES[format])


def _rows_to_look_at(request: Request, census: Census) -> dict[int, int]:
    """How many rows of each shard may be exported. Raise if the store is not ready for that."""
    group = request.group
    todo = census.shards_with(*(Status if request.form.format in _TABLES else [Status.DONE]))
    if not todo:
        raise PseDaskError(f"{group.location} has no finished maps; `pse-dask status` says why")
    top = group.layout.proposals_per_image
    if request.needs_proposals and not top:
        raise PseDaskError(
            f"{group.location} has no proposals; run `pse-dask propose {group.location}` first"
        )
    if request.needs_proposals and (lacking := lacking_proposals(group, census)):
        raise PseDaskError(
            f"{sum(lacking.values()):,} maps have no proposals yet; "
            f"run `pse-dask propose {group.location} --top {top}` first"
        )
    if pending := census.total(Status.PENDING):
        log.warning("the store is not finished: %s images have no map yet", f"{pending:,}")
    return todo


def _require_same_proposals(request: Request) -> None:
    """We only read the store, so nothing kept a `propose` with another --top from erasing them."""
    before = request.group
    now = Group.open(before.location, before.storage)
    if (
        request.needs_proposals
        and now.layout.proposals_per_image != before.layout.proposals_per_image
    ):
        raise PseDaskError("the proposals were replaced during the export; export again")


def _summarise(request: Request, census: Census, tally: Tally) -> Summary:
    counts = tally.counts
    if not counts["exported"] + counts["unreadable"]:
        log.warning("no image passed the filters")
    log.info("exported %s images to %s", f"{counts['exported']:,}", request.out)
    failures = []
    if first := tally.first_failure:
        reason = f"no cut-out, as the photo cannot be read (the first: {first.reason})"
        failures.append(replace(first, reason=reason, count=counts["unreadable"]))
    summary = Summary.of(request.group, census)
    scores = {"exported": 0} | ({"annotations": 0} if request.form.format == "coco" else {})
    return replace(summary, scores=scores | counts, failures=(*failures, *summary.failures))
