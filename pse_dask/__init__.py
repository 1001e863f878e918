"""Salient-object maps for millions of images: Probabilistic Saliency Estimation on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pse_dask.errors import PseDaskError

if TYPE_CHECKING:
    from pse_dask.estimate.saliency import saliency
    from pse_dask.exports.job import export
    from pse_dask.jobs.jobs import evaluate, plan, reduce, run, status, work
    from pse_dask.jobs.propose import propose
    from pse_dask.jobs.summary import Summary
    from pse_dask.reports.page import report
    from pse_dask.store.reader import Store, open_store

__version__ = "0.1.0"
__all__ = [
    "PseDaskError",
    "Store",
    "Summary",
    "evaluate",
    "export",
    "open_store",
    "plan",
    "propose",
    "reduce",
    "report",
    "run",
    "saliency",
    "status",
    "work",
]

# Imported on first use: a data loader should not pay for Dask, nor `--help` for anything.
_HOMES = {
    "estimate.saliency": ["saliency"],
    "exports.job": ["export"],
    "jobs.jobs": ["evaluate", "plan", "reduce", "run", "status", "work"],
    "jobs.summary": ["Summary"],
    "jobs.propose": ["propose"],
    "reports.page": ["report"],
    "store.reader": ["Store", "open_store"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
