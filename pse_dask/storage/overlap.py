"""Hide an object store's latency behind its other requests."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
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
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
    waiting: deque[Future[T]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(request, item))
            if len(waiting) == _REQUESTS_AT_ONCE:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
