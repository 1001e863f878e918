"""Small images in groups, large ones alone."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_BATCH_IMAGES = 16
_BATCH_BYTES = 2 * 2**20


def batches(items: Iterable[T], contents: Callable[[T], Iterable[object]]) -> Iterator[list[T]]:
    """Group `items`, as far as the files and arrays that `contents` finds in them stay small."""
    batch, size = [], 0
    for item in items:
        batch.append(item)
        size += sum(map(sys.getsizeof, contents(item)))
        if len(batch) == _BATCH_IMAGES or size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
