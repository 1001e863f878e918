"""The command that shows results."""

from typing import Annotated, Any

import typer

from pse_dask.cli.commands import app
from pse_dask.cli.flags import STORAGE
from pse_dask.cli.harness import command


@command(app, STORAGE)
def report(
    stores: Annotated[
        list[str],
        typer.Argument(metavar="STORE...", help="The first is compared with each of the others."),
    ],
    out: Annotated[str, typer.Option(metavar="FILE", help="The page to write.")] = "report.html",
    labels: Annotated[
        list[str] | None,
        typer.Option("--label", metavar="NAME", help="Once for each store. Default: its name."),
    ] = None,
    curves: Annotated[
        str | None, typer.Option(metavar="DIR", help="Write the curves here too, as CSV and SVG.")
    ] = None,
    examples: Annotated[
        int, typer.Option(help="How many best, worst and random images to show; 0 for none.")
    ] = 6,
    seed: Annotated[int, typer.Option(help="For the bootstrap and the random images.")] = 0,
    **options: Any,
) -> None:
    """Write one self-contained HTML page of scores, curves, examples and failures."""
    from pse_dask.reports import page

    print(
        page.report(
            stores, out, labels=labels, curves=curves, examples=examples, seed=seed, **options
        )
    )
