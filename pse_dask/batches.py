"""Small images in groups, large ones alone."""

from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

_MOST_IMAGES = 16


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=_Sized)


def batches(items: Iterable[T], megabytes: int) -> Iterator[list[T]]:
    """Group `items`. A group ends with the item that takes it to `megabytes`."""
    batch, size = [], 0
    for item in items:
        batch.append(item)
        size += item.nbytes
        if len(batch) == _MOST_IMAGES or size >= megabytes * 2**20:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
