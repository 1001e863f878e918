"""Uris to bytes, in order, with remote reads running ahead of the caller."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future

from pse_dask.containers.reading import container_of, read_members
from pse_dask.containers.uris import from_uri
from pse_dask.errors import ImageError
from pse_dask.files import File, Storage, is_local
from pse_dask.files.overlap import in_background

_AHEAD_READS = 24
_AHEAD_BYTES = 64 * 2**20


def read_all(
    uris: Sequence[str], storage: Storage, *, max_bytes: int
) -> Generator[File | Exception, None, None]:
    """Yield each file, or its own fault: a FileNotFoundError, PermissionError or ImageError."""
    members = read_members(filter(container_of, uris), storage, max_bytes=max_bytes)
    files = _read_ahead((str(from_uri(u)) for u in uris if not container_of(u)), storage, max_bytes)
    for uri in uris:
        yield next(members if container_of(uri) else files)


def _read_ahead(
    locations: Iterator[str], storage: Storage, max_bytes: int
) -> Iterator[File | Exception]:
    def read(location: str) -> File | Exception:
        try:
            return storage.read_file(location, limit=max_bytes)
        except (FileNotFoundError, PermissionError, ImageError) as error:
            return error

    ahead: deque[Future[File | Exception]] = deque()
    size = _AHEAD_BYTES // 8  # a file's size is unknown until it is read: expect the recent ones'
    for location in locations:
        if is_local(location) and not ahead:
            yield read(location)
            continue
        ahead.append(in_background(read, location))
        while len(ahead) == _AHEAD_READS or len(ahead) * size >= _AHEAD_BYTES:
            yield (file := ahead.popleft().result())
            size = max(len(file.data), size * 3 // 4) if isinstance(file, File) else size
    yield from (future.result() for future in ahead)
