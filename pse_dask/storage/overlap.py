"""Hide an object store's latency behind its other requests."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

from pse_dask.storage.locations import is_local

S = TypeVar("S")
T = TypeVar("T")

_REQUESTS_AT_ONCE = 16


def overlapped(location: str, request: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """Map `request` over `items` in order, a few at a time if `location` is remote."""
    if is_local(location):
        yield from map(request, items)
        return
    waiting: deque[Future[T]] = deque()
    for item in items:
        waiting.append(in_background(request, item))
        if len(waiting) == _REQUESTS_AT_ONCE:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def in_background(request: Callable[..., T], *arguments: object) -> Future[T]:
    """Not on an executor: Python waits for those at exit, even for a request stuck in retries."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(request(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="pse-dask-request", daemon=True).start()
    return future
