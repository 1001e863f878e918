"""Sources to their files, and who is to blame when one cannot be read."""

import os
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from pse_dask.containers.uris import local_path
from pse_dask.errors import ImageError, StorageError
from pse_dask.fetch.reads import read_all
from pse_dask.files import File, Storage, join
from pse_dask.records import Fetched, Source


@dataclass(frozen=True)
class Surroundings:
    """What a job knows beyond one shard, to tell an outage from files that are each at fault."""

    folders: Sequence[str]
    """The local folders that held the files when they were listed."""
    readable: Callable[[], Iterable[Source]]
    """Sources that were read before, the nearest first."""
    untried: Callable[[], Iterable[Source]]
    """Sources from all over the job, one shard's after another's."""
    failed_before: bool = False
    """Whether these very sources have all failed in an earlier run."""


def fetch(
    sources: Sequence[Source],
    storage: Storage,
    *,
    max_bytes: int,
    surroundings: Surroundings | None = None,
) -> Generator[Fetched, None, None]:
    """Yield each source with its files, in any order. An empty `uri` or `mask_uri` is not read.

    A lost mount and revoked credentials look, file by file, like missing and private photos. Given
    `surroundings` they raise StorageError instead, at the latest when the iterator is exhausted,
    so that nothing is committed.
    """
    denied, readable = [], []

    def read(uris: list[str]) -> Generator[File | ImageError | None, None, None]:
        files = read_all(list(filter(None, uris)), storage, max_bytes=max_bytes)
        for uri in uris:
            file = next(files) if uri else None
            if isinstance(file, FileNotFoundError):
                _require_folder(uri, surroundings.folders if surroundings else ())
                file = ImageError("not found: the file is gone, or a link to it is dangling")
            elif isinstance(file, PermissionError):
                denied.extend([] if local_path(uri) else [uri])
                file = ImageError("permission denied")
            elif isinstance(file, Exception):
                file = ImageError(storage.redact(str(file)))
            elif file and not local_path(uri):
                readable[:] = [uri]
            yield file

    images, masks = read([s.uri for s in sources]), read([s.mask_uri for s in sources])
    yield from map(Fetched, sources, images, masks)
    if denied and surroundings:
        witnesses = readable or [source.uri for source in islice(surroundings.readable(), 1)]
        if not isinstance(next(read(witnesses), None), File):
            raise StorageError(
                f"access to {denied[0]} and its neighbours is denied; check the credentials"
            )


def _require_folder(uri: str, folders: Iterable[str]) -> None:
    path = local_path(uri) or ""
    for folder in folders:
        if path.startswith(join(folder, "")) and not os.path.isdir(folder):
            raise StorageError(f"a worker cannot see {folder}; was it moved, or is it not mounted?")
