"""Stored uris to bytes, in order, with remote reads running ahead of the caller."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future
from tarfile import BLOCKSIZE

from pse_dask.errors import ImageError, TooLargeError
from pse_dask.inputs.archives import extract
from pse_dask.inputs.uris import Member, from_uri, local_path
from pse_dask.storage import Storage, is_local
from pse_dask.storage.overlap import in_background

__all__ = ["fetch", "local_path"]

_AHEAD_READS = 24
_AHEAD_BYTES = 64 * 2**20
_RUN_BYTES = 8 * 2**20  # the most that one read of neighbouring tar members spans
_GAP_BYTES = 2**20  # reading through this much is cheaper than another request

_Read = str | list[Member]  # a whole file, or neighbouring members of one archive
_Items = list[bytes | Exception]


def fetch(
    uris: Iterable[str], storage: Storage, *, max_bytes: int
) -> Generator[bytes | Exception, None, None]:
    """Yield the bytes of each uri, or the fault of that one file.

    Such a fault is a FileNotFoundError, a PermissionError or an ImageError. A StorageError, for
    which no file is to blame, is raised.
    """
    reads = _group(uris, max_bytes)
    ahead: deque[tuple[_Read, Future[_Items] | None]] = deque()
    file_bytes = _RUN_BYTES  # a file's size is unknown until it is read: expect the recent ones'
    while True:
        while _has_room(ahead, file_bytes) and (read := next(reads, None)) is not None:
            local = is_local(read if isinstance(read, str) else read[0].archive)
            started = None if local else in_background(_perform, read, storage, max_bytes)
            ahead.append((read, started))
        if not ahead:
            return
        read, future = ahead.popleft()
        items = future.result() if future else _perform(read, storage, max_bytes)
        if isinstance(read, str) and isinstance(items[0], bytes):
            file_bytes = max(len(items[0]), file_bytes * 3 // 4)
        yield from items


def _has_room(ahead: deque[tuple[_Read, Future[_Items] | None]], file_bytes: int) -> bool:
    if not ahead:
        return True
    if ahead[-1][1] is None or len(ahead) == _AHEAD_READS:  # local files are read on demand
        return False
    sizes = (file_bytes if isinstance(read, str) else len(_span(read)) for read, _ in ahead)
    return sum(sizes) < _AHEAD_BYTES


def _group(uris: Iterable[str], max_bytes: int) -> Iterator[_Read]:
    run: list[Member] = []
    for source in map(from_uri, uris):
        if run and not _continues(run, source, max_bytes):
            yield run
            run = []
        if isinstance(source, Member):
            run.append(source)
        else:
            yield source
    if run:
        yield run


def _continues(run: list[Member], source: str | Member, max_bytes: int) -> bool:
    return (
        isinstance(source, Member)
        and source.archive == run[0].archive
        and 0 <= source.start - run[-1].stop <= _GAP_BYTES
        and source.stop - run[0].start <= _RUN_BYTES
        and max(_size(source), _size(run[0])) <= max_bytes  # one past the limit is refused alone
    )


def _span(run: list[Member]) -> range:
    return range(run[0].start, run[-1].stop)


def _size(member: Member) -> int:
    return member.stop - member.start - BLOCKSIZE


def _perform(read: _Read, storage: Storage, max_bytes: int) -> _Items:
    try:
        if isinstance(read, str):
            return [storage.read(read, limit=max_bytes)]
        TooLargeError.check(_size(read[0]), max_bytes)
        block = storage.read(read[0].archive, _span(read))
    except (FileNotFoundError, PermissionError, ImageError) as error:
        return [error] * (1 if isinstance(read, str) else len(read))
    return [extract(member, block, read[0].start) for member in read]
