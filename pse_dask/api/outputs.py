"""From a store to objects, files and pages."""

from typing import TYPE_CHECKING

from pse_dask import options as o
from pse_dask.api.checks import FailureLimit, ignoring
from pse_dask.files import Storage
from pse_dask.settings import Execution, Placement, take

if TYPE_CHECKING:
    from pse_dask.summary import Summary


@ignoring("device", "retry_failed", "image_timeout")
def propose(
    store: o.Store,
    top: o.Top = 10,
    client: o.Client = None,
    *,
    skip_masks: o.SkipMasks = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    scheduler_file: o.SchedulerFile = None,
    max_megapixels: o.MaxMegapixels = Execution.max_megapixels,
    max_megabytes: o.MaxMegabytes = Execution.max_megabytes,
    storage_options: o.StorageOptions = None,
    progress: o.Watcher = None,
) -> "Summary":
    """Add ranked object boxes and masks to a store. Running it again resumes.

    With masks, the summary holds the recalls, unless `skip_masks` leaves them unread.
    """
    arguments = dict(locals())
    from pse_dask.jobs.passes import held, run_pass
    from pse_dask.jobs.propose import Propose

    task, placement = (
        Propose(top, skip_masks, take(Execution, arguments)),
        take(Placement, arguments),
    )
    return run_pass(task, held(store, Storage(storage_options)), placement)


@ignoring("device", "retry_failed")
def export(
    store: o.Store,
    out: o.Destination,
    format: o.Format,
    client: o.Client = None,
    *,
    min_confidence: o.MinConfidence = None,
    min_area: o.MinArea = None,
    max_area: o.MaxArea = None,
    min_score: o.MinScore = None,
    top: o.ExportedTop = None,
    parts: o.Parts = None,
    threshold: o.Threshold = None,
    cutout: o.Cutout = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    scheduler_file: o.SchedulerFile = None,
    image_timeout: o.ImageTimeout = Execution.image_timeout,
    max_megapixels: o.MaxMegapixels = Execution.max_megapixels,
    max_megabytes: o.MaxMegabytes = Execution.max_megabytes,
    max_failure_rate: o.MaxFailureRate = None,
    storage_options: o.StorageOptions = None,
    progress: o.Watcher = None,
) -> "Summary":
    """Write maps as PNG, proposals as COCO, or the per-image table as Parquet or CSV.

    The summary counts the store's rows, and adds how many were `exported`. Only cut-outs count
    towards `max_failure_rate`: the store's own failures were judged by their run.
    """
    arguments = dict(locals())
    from pse_dask.exports.job import Export
    from pse_dask.jobs.passes import run_pass

    limit, task = FailureLimit(max_failure_rate), Export.of(arguments)
    summary = run_pass(task, task.opened, take(Placement, arguments))
    unreadable = summary.scores.get("unreadable", 0)
    return limit.check(summary, unreadable, unreadable + summary.exported)


def report(
    stores: o.Stores,
    out: o.Page = "report.html",
    *,
    labels: o.Labels = None,
    curves: o.Curves = None,
    examples: o.Examples = 6,
    seed: o.Seed = 0,
    storage_options: o.StorageOptions = None,
) -> str:
    """Write one self-contained HTML page of scores, curves, examples and failures.

    Parameters
    ----------
    stores
        Finished or not, with masks or without. The first is compared with each of the others.
    labels
        A name for each store. By default, the end of its location.
    curves
        A folder to write the curves to as well, as CSV and SVG.
    examples
        How many of the best, of the worst and of random images to show. With 0, the page holds
        no photo, map or mask.

    Returns
    -------
    str
        The page's location.
    """
    from pse_dask.reports.page import write_report

    return write_report(stores, out, labels, curves, examples, seed, Storage(storage_options))
