"""What the public functions check before and after their work."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from pse_dask.errors import IgnoredOptionWarning, TooManyFailedError, UsageError

if TYPE_CHECKING:
    from pse_dask.summary import Summary

P = ParamSpec("P")
T = TypeVar("T")


def ignoring(*names: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Accept, with a warning, these keywords that an earlier release took and that do nothing."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def lenient(*arguments: P.args, **keywords: P.kwargs) -> T:
            for name in [name for name in names if name in keywords]:
                del keywords[name]
                warn_ignored(name, f"in {function.__name__}", stacklevel=3)
            return function(*arguments, **keywords)

        return lenient

    return decorate


def warn_ignored(name: str, where: str, stacklevel: int = 4) -> None:
    message = f"{name} (--{name.replace('_', '-')}) has no effect {where}"
    warnings.warn(message, IgnoredOptionWarning, stacklevel)


class FailureLimit:
    """The share of images that may fail; None for any."""

    def __init__(self, rate: float | None) -> None:
        if rate is not None and not 0 <= rate <= 1:
            raise UsageError(f"--max-failure-rate must be from 0 to 1, not {rate}")
        self._rate = rate

    def check(
        self, summary: "Summary", failed: int | None = None, total: int | None = None
    ) -> "Summary":
        """Return `summary` unless too many failed: by default, of all its rows."""
        if failed is None or total is None:
            failed, total = summary.failed, summary.total
        if self._rate is not None and total and failed / total > self._rate:
            error = TooManyFailedError(
                f"{failed:,} of {total:,} images failed, "
                f"over the --max-failure-rate of {self._rate:g}"
            )
            error.summary = summary
            raise error
        return summary
