"""The commands that turn maps into objects and files."""

import sys
from typing import Annotated, Any

import typer

import pse_dask
from pse_dask.cli.commands import Store, app, conclude
from pse_dask.cli.display import watching
from pse_dask.cli.flags import CLUSTER, GUARDS, JSON, STORAGE, VERDICT, flag
from pse_dask.cli.harness import TOO_MANY_FAILED, command
from pse_dask.exports.options import FORMATS

FILTER = (
    flag("min_confidence", float | None, "Filters", "Keep images at least this confident, 0 to 1."),
    flag("min_area", float | None, "Filters", "Keep images with at least this share salient."),
    flag("max_area", float | None, "Filters", "Keep images with at most this share salient."),
    flag("min_score", float | None, "Filters", "Keep proposals this good, and images with one."),
)
FORM = (
    flag("top", int | None, "Formats", "coco: keep each image's best few proposals."),
    flag("parts", int | None, "Formats", "coco: split the images evenly over this many files."),
    flag("threshold", int | None, "Formats", "png: binary masks, white from this level (1-255)."),
    flag("cutout", bool, "Formats", "png: RGBA cut-outs, the photo with its map as alpha.", False),
)
LIMITS = tuple(guard for guard in GUARDS if guard.name.startswith("max_"))
TIMEOUT = tuple(guard for guard in GUARDS if guard.name == "image_timeout")


@command(app, CLUSTER, LIMITS, STORAGE, JSON)
def propose(
    store: Store,
    top: Annotated[int, typer.Option(help="Most proposals an image. Another starts afresh.")] = 10,
    skip_masks: Annotated[
        bool, typer.Option("--skip-masks", help="Read no masks, and so measure no recall.")
    ] = False,
    *,
    json: bool,
    **options: Any,
) -> None:
    """Add ranked object boxes and masks to a store. Running it again resumes."""
    with watching() as progress:
        summary = pse_dask.propose(store, top, skip_masks=skip_masks, progress=progress, **options)
    conclude(summary, json)


@command(app, FILTER, FORM, CLUSTER, LIMITS, TIMEOUT, VERDICT, STORAGE, JSON)
def export(
    store: Store,
    format: Annotated[str, typer.Option(help=f"One of {', '.join(FORMATS)}.")],
    out: Annotated[
        str, typer.Option(metavar="LOCATION", help="A folder, or for all but png a file.")
    ],
    json: bool,
    max_failure_rate: float,
    **options: Any,
) -> None:
    """Write maps as PNG, proposals as COCO, or the per-image table."""
    with watching() as progress:
        summary = pse_dask.export(store, out, format, progress=progress, **options)
    conclude(summary, json)
    # Only cut-outs can fail here. Rows that failed in the store were judged by their own run.
    unreadable = summary.scores.get("unreadable", 0)
    if unreadable > max_failure_rate * (unreadable + summary.exported):
        print(
            f"{unreadable:,} photos could not be cut out, "
            f"over the --max-failure-rate of {max_failure_rate:g}",
            file=sys.stderr,
        )
        raise typer.Exit(TOO_MANY_FAILED)
