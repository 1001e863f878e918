"""Read finished maps: by key, by position, or shard by shard."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from pse_dask.errors import NotDoneError
from pse_dask.files import Location, Storage
from pse_dask.scaling import resize
from pse_dask.settings import Settings
from pse_dask.store import chunks
from pse_dask.store.group import Group
from pse_dask.store.layout import Status

if TYPE_CHECKING:
    import pyarrow as pa

Map = NDArray[np.uint8]

_CACHED_ROWS = 2_000_000


def open_store(location: Location, storage_options: Mapping[str, Any] | None = None) -> "Store":
    """Open a store for reading, at a local path or an fsspec URL."""
    return Store(Group.open(location, Storage(storage_options)))


@dataclass(frozen=True)
class _Contents:
    """What it takes to find and crop the maps of one shard."""

    status: np.ndarray
    photo_shapes: np.ndarray
    map_shapes: np.ndarray
    index: np.ndarray


class Store:
    """The finished maps of a store, each (H, W) uint8 at its upright photo's size.

    `store[key]` is one map, and iterating gives the keys, as with a dict. `len(store)` and
    `store[i]` count finished maps only, which makes it a map-style data set. It can be pickled
    and forked, and sees the rows that were planned when it was opened.
    """

    def __init__(self, group: Group) -> None:
        self.group = group
        cached_shards = max(2, _CACHED_ROWS // group.layout.shard_size)
        self._contents = lru_cache(cached_shards)(self._read_contents)
        self._keys = lru_cache(16)(lambda shard: group.read("key", shard))

    def __reduce__(self) -> tuple[type, tuple[Group]]:
        return type(self), (self.group,)

    def __repr__(self) -> str:
        return f"Store({self.group.location!r}, rows={self.group.layout.rows})"

    def __len__(self) -> int:
        return len(self._done_rows)

    def __iter__(self) -> Iterator[str]:
        return self.keys()

    def __contains__(self, key: object) -> bool:
        row = self._find(key) if isinstance(key, str) else None
        return row is not None and self._locate(row)[2].status[row % self._size] == Status.DONE

    def __getitem__(self, key: str | SupportsIndex) -> Map:
        return self.read(self.row(key))

    @property
    def settings(self) -> Settings:
        return self.group.layout.settings

    @property
    def shards(self) -> range:
        return self.group.layout.shards

    def row(self, key: str | SupportsIndex) -> int:
        """The row, in the zarr arrays and in `table`, of a key or of the i-th finished map."""
        row = self._find(key) if isinstance(key, str) else int(self._done_rows[key.__index__()])
        if row is None:
            raise KeyError(key)
        return row

    def key(self, index: int) -> str:
        """The key of `store[index]`."""
        return self._key_at(self.row(index))

    def keys(self) -> Iterator[str]:
        for shard in self.shards:
            yield from self._keys(shard)[self.group.read("status", shard) == Status.DONE]

    def items(self, shards: Sequence[int] | None = None) -> Iterator[tuple[str, Map]]:
        """Every (key, map), or those of some shards, with one large read for each shard."""
        for shard in self.shards if shards is None else shards:
            keys = self._keys(shard)
            for row, saliency in self.shard_maps(shard):
                yield keys[row], saliency

    def read(self, row: int, *, enlarge: bool = True) -> Map:
        """The map in one row; without `enlarge`, at the size it is stored at."""
        shard, within, contents = self._locate(row)
        if contents.status[within] != Status.DONE:
            failed = contents.status[within] == Status.FAILED
            state = f"failed: {self.group.read('error', shard)[within]}" if failed else "is pending"
            raise NotDoneError(f"{self._key_at(row)} {state}")
        with self.group.intact_maps(shard):
            data = self.group.read_maps(shard, chunks.span(contents.index, within))
            return self._decode(data, contents, within, enlarge)

    def shard_maps(self, shard: int, *, enlarge: bool = True) -> Iterator[tuple[int, Map]]:
        """The finished maps of one shard, each with its position in the shard."""
        contents = self._read_contents(shard)
        rows = np.flatnonzero(contents.status == Status.DONE).tolist()
        stored = memoryview(self.group.read_maps(shard) if rows else b"")
        for row in rows:
            with self.group.intact_maps(shard):
                span = chunks.span(contents.index, row)
                saliency = self._decode(stored[span.start : span.stop], contents, row, enlarge)
            yield row, saliency

    def table(
        self, columns: Sequence[str] | None = None, shards: Sequence[int] | None = None
    ) -> "pa.Table":
        """The per-image figures of every row, finished or not, as Arrow.

        By default, all columns that hold one value for each image.
        """
        from pse_dask.store.table import read_table

        return read_table(self.group, columns, self.shards if shards is None else shards)

    @property
    def _size(self) -> int:
        return self.group.layout.shard_size

    @cached_property
    def _done_rows(self) -> np.ndarray:
        return np.flatnonzero(self.group.read_rows("status") == Status.DONE)

    @cached_property
    def _key_index(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Two hashes of each key, sorted, and its row: a sixth of the memory of a dict."""
        hashes = np.empty((self.group.layout.rows, 2), np.int64)
        keys_by_shard = self.group.stream(lambda s: self.group.read("key", s), self.shards)
        for shard, keys in enumerate(keys_by_shard):
            hashes[shard * self._size :][: len(keys)] = [_hashes(key) for key in keys]
        rows = np.argsort(hashes[:, 0])
        return hashes[rows, 0], hashes[rows, 1], rows

    def _find(self, key: str) -> int | None:
        firsts, seconds, rows = self._key_index
        first, second = _hashes(key)
        for place in range(firsts.searchsorted(first), firsts.searchsorted(first, "right")):
            if seconds[place] == second:
                return int(rows[place])
        return None

    def _key_at(self, row: int) -> str:
        return self._keys(row // self._size)[row % self._size]

    def _locate(self, row: int) -> tuple[int, int, _Contents]:
        shard, within = divmod(range(self.group.layout.rows)[row], self._size)
        contents = self._contents(shard)
        if contents.status[within] != Status.DONE:  # a running job may have finished it since
            if self.group.read("status", shard)[within] != contents.status[within]:
                self._contents.cache_clear()
            contents = self._contents(shard)
        return shard, within, contents

    def _read_contents(self, shard: int) -> _Contents:
        status = self.group.read("status", shard)  # first, because it is written last
        names = ("height", "width", "map_height", "map_width")
        sizes = np.column_stack(self.group.each(lambda n: self.group.read(n, shard), names))
        index = self.group.read_map_index(shard) if Status.DONE in status else np.empty((0, 2))
        return _Contents(status, sizes[:, :2], sizes[:, 2:], index)

    def _decode(
        self, data: bytes | memoryview, contents: _Contents, row: int, enlarge: bool
    ) -> Map:
        shape = tuple(contents.map_shapes[row].tolist())
        saliency = chunks.decode_map(data, self.settings.map_side, shape)
        return resize(saliency, tuple(contents.photo_shapes[row].tolist())) if enlarge else saliency


def _hashes(key: str) -> tuple[int, int]:
    """128 bits of SipHash. They differ between processes, so the index is never pickled."""
    return hash(key), hash(key + "\0")
