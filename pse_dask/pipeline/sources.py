"""A shard's photos and masks as bytes, and who is to blame when one cannot be read."""

import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing

import numpy as np

from pse_dask.errors import ImageError, PseDaskError, StorageError
from pse_dask.inputs.fetch import fetch, local_path
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.store.reader import Store


def read_files(
    group: Group, uris: Sequence[str], *, max_bytes: int, read_before: Sequence[str] = ()
) -> Generator[bytes | ImageError | None]:
    """Yield each file's bytes, the reason that it alone is unusable, or None for an empty uri.

    A lost mount and revoked credentials look, file by file, like missing and private photos.
    They raise StorageError instead, at the latest when the iterator is exhausted, so that
    nothing is committed. `read_before` names files known to have been readable.
    """
    readable = list(read_before[:1])
    denied = None
    with closing(fetch(list(filter(None, uris)), group.storage, max_bytes=max_bytes)) as files:
        for uri in uris:
            data = next(files) if uri else None
            if isinstance(data, FileNotFoundError):
                _require_root(group, uri)
                data = ImageError("not found: the file is gone, or a link to it is dangling")
            elif isinstance(data, PermissionError):
                denied = denied if local_path(uri) else uri
                data = ImageError("permission denied")
            elif isinstance(data, Exception):
                data = ImageError(group.storage.redact(str(data)))
            elif data is not None and not local_path(uri):
                readable = [uri]
            yield data

    if denied:
        with closing(fetch(readable, group.storage, max_bytes=max_bytes)) as witness:
            if not isinstance(next(witness, None), bytes):
                raise StorageError(
                    f"access to {denied} and its neighbours is denied; check the credentials"
                )


def read_stored_maps(
    group: Group, shard: int, rows: Sequence[int]
) -> Iterator[np.ndarray | ImageError]:
    """Yield the maps of the store that `group` scores. The two have the same rows."""
    assert group.layout.settings.maps_from
    source = Store(Group.open(group.layout.settings.maps_from, group.storage))
    span = group.layout.rows_of(shard)
    if not np.array_equal(source.group.read_rows("key", span), group.read("key", shard)):
        raise PseDaskError(f"{source.group.location} no longer holds the rows that were planned")
    status, errors = (source.group.read_rows(name, span) for name in ("status", "error"))

    def read(row: int) -> np.ndarray | ImageError:
        if status[row] == Status.FAILED:
            return ImageError(f"no map: {errors[row]}")
        return source.read(span[row])

    return source.group.stream(read, rows)


def _require_root(group: Group, uri: str) -> None:
    path = local_path(uri)
    for root in group.layout.input_folders if path else ():
        if path and path.startswith(os.path.join(root, "")) and not os.path.isdir(root):
            raise StorageError(f"a worker cannot see {root}; was it moved, or is it not mounted?")
