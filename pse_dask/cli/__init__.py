"""The command line. It parses and prints."""

from pse_dask.cli import objects, reporting  # noqa: F401 (each registers its commands)
from pse_dask.cli.commands import app

__all__ = ["app", "main"]


def main() -> None:
    app(prog_name="pse-dask")
