"""The tasks' view of `fetch`: files in the order of their uris."""

from collections.abc import Iterator, Sequence

import numpy as np

from pse_dask.errors import ImageError, PseDaskError
from pse_dask.fetch.sources import Surroundings, fetch
from pse_dask.files import File
from pse_dask.records import Source
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.store.reader import Store


def read_files(
    group: Group, uris: Sequence[str], *, max_bytes: int, read_before: Sequence[str] = ()
) -> Iterator[bytes | ImageError | None]:
    known = [Source(uri, uri) for uri in read_before]
    surroundings = Surroundings(group.layout.input_folders, lambda: known, list)
    sources = [Source(uri, uri) for uri in uris]
    for one in fetch(sources, group.storage, max_bytes=max_bytes, surroundings=surroundings):
        yield one.image.data if isinstance(one.image, File) else one.image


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
