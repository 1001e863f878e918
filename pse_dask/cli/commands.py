"""The commands. What they call is imported late, so that `--help` is quick."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pse_dask
from pse_dask.cli.display import print_summary, watching
from pse_dask.cli.flags import CLUSTER, CONTENT, DEVICE, GUARDS, JSON, METHOD, STORAGE, VERDICT
from pse_dask.cli.harness import TOO_MANY_FAILED, command

if TYPE_CHECKING:
    from pse_dask.jobs.summary import Summary

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Inputs = Annotated[
    list[str],
    typer.Argument(metavar="INPUT...", help="Folders, globs, photos, manifests or tar shards."),
]
Out = Annotated[str, typer.Option(metavar="STORE", help="The zarr store to create or resume.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A pse-dask store.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pse-dask {pse_dask.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Salient-object maps for millions of images. Every location is a path or an fsspec URL."""


@command(app)
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to.")] = Path("pse-dask-demo"),
) -> None:
    """Run the whole job on sample photos. It needs no network."""
    from pse_dask.demo import PICTURE, REPORT, STORE, run_demo

    with watching() as progress:
        summary = run_demo(out, progress=progress)
    conclude(summary, as_json=False, max_failure_rate=0)
    print("The scores come from synthetic composites; scikit-image's own photos have no masks.")
    print(f"store:   {out / STORE}\npicture: {out / PICTURE}\nreport:  {out / REPORT}")


@command(app, METHOD, CONTENT, CLUSTER, DEVICE, GUARDS, VERDICT, STORAGE, JSON)
def run(inputs: Inputs, out: Out, json: bool, max_failure_rate: float, **options: Any) -> None:
    """Plan, work and reduce in a row. Running it again resumes."""
    with watching() as progress:
        summary = pse_dask.run(inputs, out, progress=progress, **options)
    conclude(summary, json, max_failure_rate)


@command(app, METHOD, CONTENT, CLUSTER, STORAGE, JSON)
def plan(inputs: Inputs, out: Out, json: bool, **options: Any) -> None:
    """List the images into a store, and compute nothing."""
    conclude(pse_dask.plan(inputs, out, **options), json)


@command(app, CLUSTER, DEVICE, GUARDS, VERDICT, STORAGE, JSON)
def work(
    store: Store,
    task_index: Annotated[
        int | None,
        typer.Option(help="From 0. Default: from AWS Batch, SLURM or a Kubernetes indexed Job."),
    ] = None,
    task_count: Annotated[
        int | None, typer.Option(help="Default: from SLURM, or PSE_DASK_TASK_COUNT.")
    ] = None,
    *,
    json: bool,
    max_failure_rate: float,
    **options: Any,
) -> None:
    """Compute pending shards: all, or one array task's share."""
    from pse_dask.jobs.array_jobs import resolve_share

    share = resolve_share(task_index, task_count, os.environ)
    with watching() as progress:
        summary = pse_dask.work(
            store, task_index=share.index, task_count=share.count, progress=progress, **options
        )
    # A batch system would retry a task that exits 3, in vain. `reduce` judges the whole store.
    conclude(summary, json, max_failure_rate if share.count == 1 else 1)


@command(app, VERDICT, STORAGE, JSON)
def reduce(store: Store, json: bool, max_failure_rate: float, **options: Any) -> None:
    """Build the curves and scores of a finished store."""
    conclude(pse_dask.reduce(store, **options), json, max_failure_rate)


@command(app, STORAGE, JSON)
def status(store: Store, json: bool, **options: Any) -> None:
    """Show progress and the commonest failures, also while a job runs."""
    conclude(pse_dask.status(store, **options), json)


@command(app, CONTENT, CLUSTER, GUARDS, VERDICT, STORAGE, JSON)
def evaluate(
    maps: Annotated[str, typer.Argument(metavar="MAPS", help="A store, or any method's images.")],
    out: Out,
    json: bool,
    max_failure_rate: float,
    **options: Any,
) -> None:
    """Score maps against masks."""
    with watching() as progress:
        summary = pse_dask.evaluate(maps, out, progress=progress, **options)
    conclude(summary, json, max_failure_rate)


def conclude(summary: "Summary", as_json: bool, max_failure_rate: float = 1) -> None:
    """Print the summary, and exit 3 if too many images failed."""
    print_summary(summary, as_json=as_json)
    if summary.total and summary.failed / summary.total > max_failure_rate:
        print(
            f"{summary.failed:,} of {summary.total:,} images failed, "
            f"over the --max-failure-rate of {max_failure_rate:g}",
            file=sys.stderr,
        )
        raise typer.Exit(TOO_MANY_FAILED)
