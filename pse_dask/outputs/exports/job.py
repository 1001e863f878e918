"""An export from start to end: workers convert the shards, and the client joins their pieces."""

import logging
import os
from dataclasses import replace

from pse_dask.errors import PseDaskError, UsageError
from pse_dask.files.kinds import extension, has_extension
from pse_dask.files.locations import Location, absolute, join
from pse_dask.jobs.cluster import Cluster
from pse_dask.jobs.job import Job
from pse_dask.jobs.settings import Execution
from pse_dask.outputs.exports.destination import Destination, hold_destination
from pse_dask.outputs.exports.detection import CocoExport, YoloExport
from pse_dask.outputs.exports.export import Export
from pse_dask.outputs.exports.options import FORMAT_OF_EXTENSION, Filters, FormatOptions
from pse_dask.outputs.exports.pictures import CropExport, PngExport
from pse_dask.outputs.exports.tables import TableExport
from pse_dask.outputs.exports.webdataset import WebDatasetExport
from pse_dask.store.counts import RowCounts
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.summary import Summary, Totals

log = logging.getLogger(__name__)

_EXPORTS: dict[str, type[Export]] = {
    "png": PngExport,
    "crops": CropExport,
    "webdataset": WebDatasetExport,
    "parquet": TableExport,
    "csv": TableExport,
    "coco": CocoExport,
    "yolo": YoloExport,
}
_DEFAULT_FILES = {"coco": "instances.json", "csv": "images.csv", "parquet": "images.parquet"}


def export_store(
    group: Group,
    out: Location,
    options: FormatOptions,
    filters: Filters,
    execution: Execution,
    cluster: Cluster,
) -> Summary:
    export = _EXPORTS[options.format](group, absolute(out), options, filters, execution)
    export.out = _folder_or_file(export, out)
    counts = RowCounts.read(group)
    _require_ready(export, counts)
    export.check()

    # The store is only read, so the lease is on the destination.
    with cluster, hold_destination(export.out, group.storage, export.writes_folder) as lease:
        job, destination = Job(group, lease, cluster), Destination(lease)
        todo = export.plan(counts, destination)
        job.start_workers(
            todo, [group.location, *(group.layout.roots if export.reads_photos else ())]
        )
        totals = job.for_each_shard(export.run_task, todo)
        _require_same_proposals(export)
        export.finish(list(todo), totals, destination)

    _log_outcome(export, totals)
    summary = counts.summary()
    scores = dict.fromkeys(export.counted, 0) | totals.counts
    return replace(summary, scores=scores, failures=[*totals.failures, *summary.failures])


def _folder_or_file(export: Export, out: Location) -> str:
    """For one file, a name with an extension is that file, and any other is its folder."""
    kind = export.group.storage.kind(export.out)
    is_folder = kind == "folder" or os.fspath(out).endswith("/")
    if export.writes_folder:
        if kind == "file":
            raise PseDaskError(f"{export.out} is a file, and this export needs a folder")
        if extension(export.out) in FORMAT_OF_EXTENSION and not is_folder:
            raise UsageError(f"this export writes many files, so --out must be a folder, not {out}")
        return export.out
    if has_extension(export.out) and not is_folder:
        return export.out
    if kind == "file":
        raise PseDaskError(
            f"{export.out} is a file; give --out a folder, or a name with an extension"
        )
    return join(export.out, _DEFAULT_FILES[export.options.format])


def _require_ready(export: Export, counts: RowCounts) -> None:
    store, layout = export.group.location, export.group.layout
    has_rows = counts.total() if isinstance(export, TableExport) else counts.total(Status.DONE)
    if not has_rows:
        raise PseDaskError(f"{store} has no finished maps; `pse-dask status` says why")
    if export.reads_proposals and not layout.proposals_per_image:
        raise PseDaskError(f"{store} has no proposals; run `pse-dask propose {store}` first")
    if export.reads_proposals and (lacking := counts.lacking_proposals()):
        raise PseDaskError(
            f"{sum(lacking.values()):,} maps have no proposals yet; "
            f"run `pse-dask propose {store} {layout.proposal_flags}` first"
        )
    if pending := counts.total(Status.PENDING):
        log.warning("the store is not finished: %s images have no map yet", f"{pending:,}")


def _require_same_proposals(export: Export) -> None:
    """Nothing kept another `propose` from erasing the proposals while the workers read them."""
    group = export.group
    now = Group.open(group.location, group.storage)
    if export.reads_proposals and now.layout.proposals != group.layout.proposals:
        raise PseDaskError("the proposals were replaced during the export; export again")


def _log_outcome(export: Export, totals: Totals) -> None:
    counts = totals.counts
    if not counts["exported"] + counts["unreadable"]:
        log.warning("no image passed the filters")
    if counts["unlabelled"]:
        log.info("left out %s photos that have no label", f"{counts['unlabelled']:,}")
    if lacking := counts["without_instance_scores"]:
        log.warning(
            "%s photo(s) were searched by pse-dask 0.2 or with a larger model, so their labels are "
            "less accurate; to search again, run `propose` and then `propose --all-objects`",
            f"{lacking:,}",
        )
    if counts["without_map"]:
        outcome = "their cells are empty" if export.options.maps else "they are left out"
        log.warning("%s sample(s) have no map, so %s", f"{counts['without_map']:,}", outcome)
    log.info("exported %s images to %s", f"{counts['exported']:,}", export.written)
