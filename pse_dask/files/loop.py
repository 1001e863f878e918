"""The event loop on which a process makes all its requests."""

import asyncio
import atexit
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from pse_dask.files.overlap import in_background

T = TypeVar("T")

_starting = threading.Lock()


def start(request: Coroutine[Any, Any, T]) -> Future[T]:
    """Begin `request`, from any other thread. Cancelling the future ends it."""
    return asyncio.run_coroutine_threadsafe(request, event_loop())


def wait(request: Coroutine[Any, Any, T]) -> T:
    future = start(request)
    try:
        return future.result()
    finally:
        future.cancel()  # after a Ctrl-C


def close_at_exit(close: Callable[[], Coroutine[Any, Any, object]]) -> None:
    """aiohttp complains of a session that is left open."""

    def run(owner: int) -> None:
        if os.getpid() == owner:  # a forked child shares the sockets, and must leave them be
            with suppress(Exception):
                start(close()).result(timeout=1)

    atexit.register(run, os.getpid())


def event_loop() -> asyncio.AbstractEventLoop:
    with _starting:
        return _loop_of(os.getpid())


@cache
def _loop_of(process: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    loop.set_default_executor(_KeptThreads())
    threading.Thread(target=loop.run_forever, name="pse-dask-requests", daemon=True).start()
    return loop


class _KeptThreads(ThreadPoolExecutor):
    """asyncio looks up host names on a handful of threads, which a few dead domains would fill."""

    def submit(self, function: Callable[..., T], /, *arguments: Any) -> Future[T]:  # type: ignore[override]
        return in_background(function, *arguments)


def _unlock() -> None:
    global _starting
    _starting = threading.Lock()


os.register_at_fork(after_in_child=_unlock)
