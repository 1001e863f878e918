"""Ride out a throttled or flaky object store, and tell that from an outage."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import tenacity

from pse_dask.errors import StorageError

log = logging.getLogger(__name__)

T = TypeVar("T")

_ATTEMPTS_BEFORE_WARNING = 7
_hurried: ContextVar[bool] = ContextVar("hurried", default=False)


class TransientError(Exception):
    """A request failed in a way that the next attempt may not."""


def patience() -> float:
    """Seconds for which one request is retried before it counts as an outage."""
    return float(os.environ.get("PSE_DASK_RETRY_SECONDS", 60))


@contextmanager
def hurried() -> Iterator[None]:
    """Retry only briefly: for tidying up, which must not keep a stopped job waiting."""
    token = _hurried.set(True)
    try:
        yield
    finally:
        _hurried.reset(token)


def persist(request: Callable[[], T], url: str) -> T:
    """Repeat `request` with jittered exponential backoff while it fails transiently."""
    seconds = 1 if _hurried.get() else patience()
    try:
        return _retrying(seconds)(lambda _: request(), url)
    except TransientError as error:
        raise StorageError(f"{url} was unavailable for {seconds:g} s: {error}") from None


@cache
def _retrying(seconds: float) -> tenacity.Retrying:
    """Shared by all requests, because each of these holds a `threading.local`.

    On Python 3.11, collecting one while Dask's profiler samples the stacks freezes the process
    (python/cpython#106883).
    """
    return tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(TransientError),
        wait=tenacity.wait_random_exponential(multiplier=0.05, max=5),
        stop=tenacity.stop_after_delay(seconds),
        before_sleep=_warn,
        reraise=True,
    )


def _warn(state: tenacity.RetryCallState) -> None:
    if state.attempt_number == _ATTEMPTS_BEFORE_WARNING:
        log.warning("%s keeps failing; still retrying", *state.args)
