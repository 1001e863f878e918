"""A store's files: its description, and its arrays one shard at a time."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Self, TypeVar

import numpy as np

from pse_dask.errors import ImageError, PseDaskError, StorageError
from pse_dask.files.background import overlapped
from pse_dask.files.locations import Location, absolute, is_local, join
from pse_dask.files.storage import Storage
from pse_dask.store import chunks
from pse_dask.store.layout import CURVES, FORMAT, FORMAT_VERSION, Column, Layout

S = TypeVar("S")
T = TypeVar("T")

# Leases and half-written files. It is there only while a job runs, or after one was killed.
WORK_FOLDER = ".work"

_ROOT = "zarr.json"
_MAPS = "saliency"
_CHUNK = re.compile(r"(?P<array>.+)/c(?P<separator>[/.])[\d/.]+")


@dataclass(frozen=True)
class Group:
    """A store's zarr group, with its layout as last read. Small enough to send with every task."""

    location: str
    storage: Storage
    layout: Layout

    @classmethod
    def find(cls, location: Location, storage: Storage) -> Self | None:
        """Open the store at `location`, if there is one."""
        location = absolute(location)
        attributes = _read_root(location, storage).get("attributes", {})
        if attributes.get("format") != FORMAT:
            return None
        if attributes["format_version"] > FORMAT_VERSION:
            raise PseDaskError(
                f"{location} has format version {attributes['format_version']}, and this "
                f"pse-dask reads up to {FORMAT_VERSION}; upgrade it"
            )
        return cls(location, storage, Layout.from_attributes(attributes))

    @classmethod
    def open(cls, location: Location, storage: Storage) -> Self:
        group = cls.find(location, storage)
        if group is None:
            raise PseDaskError(f"there is no pse-dask store at {absolute(location)}")
        return group

    @property
    def photo_storage(self) -> Storage:
        """What the rows' photos are read with. It skips those that opt out, if the store does."""
        return self.storage.respecting_robots() if self.layout.respect_robots else self.storage

    def save(self, *, root_only: bool = False, **changes: Any) -> Self:
        """Store changes to the layout. They take effect with the root, which is written last.

        `root_only` says that no array changes. This also upgrades an earlier format, which only
        lacks some arrays and attributes.
        """
        from pse_dask.store.metadata import documents  # workers and readers never import zarr

        layout, stored = replace(self.layout, **changes), _read_root(self.location, self.storage)
        new = documents(layout, stored)
        root = new.pop(_ROOT)
        if self.layout.aggregate is not None and layout.aggregate is None:
            for path in ("aggregate", *(f"aggregate/{name}" for name in CURVES)):
                self.storage.remove(join(self.location, path, _ROOT))
        version = stored.get("attributes", {}).get("format_version", FORMAT_VERSION)
        # After a kill in `reshard`, some arrays' documents may describe the unused chunks.
        may_be_wrong = self.layout.resharding and layout.resharding
        if not root_only or version < FORMAT_VERSION or may_be_wrong:
            self.each(lambda path: self._put(path, new[path]), new)
        self._put(_ROOT, root)
        return replace(self, layout=layout)

    def read(self, name: str, shard: int) -> np.ndarray:
        """One shard's rows of a column. A chunk that was never written is blank, as in zarr."""
        column, rows = self.layout.columns[name], len(self.layout.rows_of(shard))
        path = self._chunk_path(name, shard)
        with self._reporting_damage(path):
            try:
                values = chunks.decode(self._get(path), column)
            except FileNotFoundError:
                if name in ("key", "uri"):
                    raise
                if self.layout.may_reshard:  # then the keys are gone too, and this raises
                    self._get(self._chunk_path("key", shard), range(1))
                return column.blank(rows)
            if len(values) != self.layout.shard_size:
                raise ValueError(f"it has {len(values)} rows, not {self.layout.shard_size}")
            return values[:rows]

    def read_rows(self, name: str, rows: range | None = None) -> np.ndarray:
        """A run of rows of a column; by default all of them."""
        rows = range(self.layout.rows) if rows is None else rows
        size = self.layout.shard_size
        shards = self.layout.shards[rows.start // size : -(-rows.stop // size)]
        parts = self.each(lambda shard: self.read(name, shard), shards)
        values = np.concatenate([self.layout.columns[name].blank(0), *parts])
        return values[rows.start % size :][: len(rows)]

    def write(self, shard: int, columns: Mapping[str, np.ndarray]) -> None:
        """Replace one shard's chunk of each column, padded to the shard size as zarr wants."""

        def write_one(name: str) -> None:
            column = self.layout.columns[name]
            chunk = column.blank(self.layout.shard_size)
            chunk[: len(columns[name])] = columns[name]
            self._put(self._chunk_path(name, shard), chunks.encode(chunk))

        self.each(write_one, columns)

    def read_maps(self, shard: int, span: range | None = None) -> bytes:
        """A shard of maps as it is stored, or a part of it."""
        path = self._chunk_path(_MAPS, shard)
        with self._reporting_damage(path):
            return self._get(path, span)

    def read_map_index(self, shard: int) -> np.ndarray:
        length = chunks.index_bytes(self.layout.shard_size)
        with self.reporting_damaged_maps(shard):
            tail = self.storage.read_tail(self.maps_location(shard), length)
            return chunks.decode_index(tail)

    def write_maps(self, shard: int, maps: chunks.MapShard) -> None:
        self._put(self._chunk_path(_MAPS, shard), maps.finish())

    def read_curves(self) -> dict[str, np.ndarray]:
        with self._reporting_damage("aggregate"):
            return {n: chunks.decode(self._get(_curve_path(n)), Column("float64")) for n in CURVES}

    def write_curves(self, curves: Mapping[str, np.ndarray]) -> None:
        for name in CURVES:
            self._put(_curve_path(name), chunks.encode(curves[name].astype("float64")))

    def erase(self, subgroup: str) -> None:
        """Delete the objects of a subgroup that the layout no longer names."""
        folder = join(self.location, subgroup)
        self.each(self.storage.remove, (join(folder, p) for p, _ in self.storage.walk(folder)))

    def erase_unused_chunks(self) -> None:
        """Delete the chunks that are named with the other separator than the layout's."""
        unused = [
            path
            for path, _ in self.storage.walk(self.location)
            if (chunk := _CHUNK.fullmatch(path))
            and chunk["array"] in (*self.layout.columns, _MAPS)
            and chunk["separator"] != self.layout.chunk_separator
        ]
        # The keys go first: `read` tells by them whether a missing chunk was deleted.
        keys = {path for path in unused if path.startswith("key/")}
        for paths in (keys, set(unused) - keys):
            self.each(self.storage.remove, (join(self.location, path) for path in paths))
        for path in unused if is_local(self.location) else ():
            with suppress(OSError):  # only empty folders are removed
                os.removedirs(os.path.dirname(join(self.location, path)))

    def stream(self, request: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
        """Map `request` over `items` in order, several at a time if the store is remote."""
        return overlapped(self.location, request, items)

    def each(self, request: Callable[[S], T], items: Iterable[S]) -> list[T]:
        """As `stream`, but wait for all."""
        return list(self.stream(request, items))

    def maps_location(self, shard: int) -> str:
        return join(self.location, self._chunk_path(_MAPS, shard))

    def reporting_damaged_maps(self, shard: int) -> AbstractContextManager[None]:
        """A context in which failing to decode this shard's maps is reported as damage."""
        return self._reporting_damage(self._chunk_path(_MAPS, shard))

    @contextmanager
    def _reporting_damage(self, path: str) -> Iterator[None]:
        try:
            yield
        except PermissionError as error:
            raise _denied(join(self.location, path), error) from None
        except (FileNotFoundError, ImageError, RuntimeError, ValueError) as error:
            now = _read_root(self.location, self.storage).get("attributes", {})
            if now.get("shard_size", 0) > self.layout.shard_size:
                raise StorageError(
                    f"{self.location} has grown and got larger shards since it was opened; "
                    "open it again"
                ) from None
            reason = "it is missing" if isinstance(error, FileNotFoundError) else error
            raise StorageError(f"{join(self.location, path)} is damaged: {reason}") from None

    def _chunk_path(self, name: str, shard: int) -> str:
        further_dimensions = 2 if name == _MAPS else len(self.layout.columns[name].dimensions)
        parts = f"{name}/c", str(shard), *["0"] * further_dimensions
        return self.layout.chunk_separator.join(parts)

    def _get(self, path: str, span: range | None = None) -> bytes:
        return self.storage.read(join(self.location, path), span)

    def _put(self, path: str, data: bytes | BinaryIO) -> None:
        scratch = join(self.location, WORK_FOLDER)
        self.storage.write(join(self.location, path), data, scratch=scratch)


def _read_root(location: str, storage: Storage) -> dict[str, Any]:
    """The root's document, or an empty one where there is none."""
    try:
        return dict(json.loads(storage.read(join(location, _ROOT))))
    except (FileNotFoundError, ImageError, ValueError, TypeError):
        return {}
    except PermissionError as error:
        raise _denied(location, error) from None


def _denied(location: str, error: PermissionError) -> StorageError:
    return StorageError(f"cannot read {location}: {error.strerror or error}")


def _curve_path(name: str) -> str:
    return f"aggregate/{name}/c/0"
