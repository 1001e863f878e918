"""Hide an object store's latency behind its other requests."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from pse_dask.files.locations import is_local

S = TypeVar("S")
T = TypeVar("T")

_Inbox = SimpleQueue[tuple[Future[Any], Callable[[], Any]]]
_idle: list[_Inbox] = []
os.register_at_fork(after_in_child=_idle.clear)


def overlapped(
    location: str, request: Callable[[S], T], items: Iterable[S], at_once: int = 16
) -> Iterator[T]:
    """Map `request` over `items` in order, a few at a time if `location` is remote."""
    if is_local(location):
        yield from map(request, items)
        return
    waiting: deque[Future[T]] = deque()
    for item in items:
        waiting.append(in_background(request, item))
        if len(waiting) == at_once:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def in_background(request: Callable[..., T], *arguments: object) -> Future[T]:
    """Not on an executor: Python waits for those at exit, even for a request stuck in retries."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="pse-dask-request", daemon=True).start()
    future: Future[T] = Future()
    inbox.put((future, partial(request, *arguments)))
    return future


def _serve(inbox: _Inbox) -> None:
    """Threads are kept: on Python 3.11, starting one can deadlock with Dask's profiler."""
    while True:
        _answer(*inbox.get())
        _idle.append(inbox)


def _answer(future: Future[T], request: Callable[[], T]) -> None:
    if not future.set_running_or_notify_cancel():
        return
    try:
        future.set_result(request())
    except BaseException as error:
        future.set_exception(error)
