"""The two ways a store changes: rows are added, and a shard's rows are filled in."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from types import TracebackType
from typing import Any, Self

import numpy as np

from pse_dask.store.chunks import MapShard
from pse_dask.store.group import Group
from pse_dask.store.layout import Status, Table


def append_rows(group: Group, rows: Iterator[Sequence[str]], **changes: Any) -> Group:
    """Add (key, uri, mask_uri, mask_error) rows. None of them exists until all of them do."""
    layout = group.layout
    total = layout.rows

    def batches() -> Iterator[tuple[int, list[Sequence[str]]]]:
        nonlocal total
        while batch := list(islice(rows, layout.shard_size - total % layout.shard_size)):
            yield total // layout.shard_size, batch
            total += len(batch)

    def write(numbered: tuple[int, list[Sequence[str]]]) -> None:
        shard, batch = numbered
        columns = dict(zip(layout.planned, np.array(batch, object).T, strict=False))
        if shard in layout.shards:
            columns = {n: np.concatenate([group.read(n, shard), v]) for n, v in columns.items()}
        group.write(shard, columns)

    group.each(write, batches())
    return group.save(rows=total, aggregate=None, **changes)


def needs_computing(status: np.ndarray, *, retry_failed: bool) -> np.ndarray:
    return status != Status.DONE if retry_failed else status == Status.PENDING


class ShardWriter:
    """Fills in the rows of one shard that need it, and carries over the rest unchanged.

    Resume, retry and append are all this. Nothing reaches the store before `commit`.
    """

    def __init__(self, group: Group, table: Table, shard: int, *, retry_failed: bool) -> None:
        self._group, self._table, self._shard = group, table, shard
        self._stored_status = group.read(table.status, shard)
        self._status = self._stored_status.copy()
        self.todo: list[int] = np.flatnonzero(
            needs_computing(self._status, retry_failed=retry_failed)
        ).tolist()
        self.done: list[int] = np.flatnonzero(self._status == Status.DONE).tolist()
        self._columns = {n: column.blank(len(self._status)) for n, column in table.columns.items()}
        self._prefix = table.status.removesuffix("status")
        self._maps: MapShard | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: type | BaseException | TracebackType | None) -> None:
        if self._maps:
            self._maps.close()

    def succeed(self, row: int, values: Mapping[str, Any], encoded_map: bytes = b"") -> None:
        self._set(row, Status.DONE, values)
        if encoded_map:
            self._map_shard().add(row, encoded_map)

    def fail(self, row: int, reason: str, **values: Any) -> None:
        self._set(row, Status.FAILED, {"error": reason, **values})

    def commit(self) -> None:
        group, shard = self._group, self._shard
        kept = np.ones(len(self._status), bool)
        kept[self.todo] = False
        if kept.any():
            stored = group.each(lambda name: group.read(name, shard), self._columns)
            for values, stored_values in zip(self._columns.values(), stored, strict=True):
                values[kept] = stored_values[kept]
        if self._stored_status[self.todo].any():
            # Otherwise a crash just below could leave a failed row without its reason.
            group.write(shard, {self._table.status: self._stored_status * kept})
        if self._maps:
            group.write_maps(shard, self._maps)
        group.write(shard, self._columns)
        group.write(shard, {self._table.status: self._status})

    def _set(self, row: int, status: Status, values: Mapping[str, Any]) -> None:
        self._status[row] = status
        for name, value in values.items():
            if isinstance(value, str):  # a reason may quote a name that is not valid UTF-8
                value = value.encode(errors="backslashreplace").decode()
            self._columns[self._prefix + name][row] = value

    def _map_shard(self) -> MapShard:
        if self._maps is None:
            self._maps = MapShard(self._group.layout.shard_size)
            if self.done:
                with self._group.intact_maps(self._shard):
                    self._maps.keep(self._group.read_maps(self._shard), np.array(self.done))
        return self._maps
