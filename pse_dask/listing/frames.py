"""A bag of paths, a DataFrame or an Arrow table, read as a manifest, a partition at a time."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import repeat
from typing import TYPE_CHECKING, Any, Self

import dask
import dask.base
from dask.bag import Bag
from dask.delayed import Delayed

from pse_dask.errors import UsageError
from pse_dask.listing.columns import SAMPLE_ROWS, ManifestColumns, ManifestError, choose
from pse_dask.listing.tables import Row, as_row

if TYPE_CHECKING:
    from distributed import Client

_ROWS_AT_ONCE = 8192


def is_table(value: object) -> bool:
    return dask.is_dask_collection(value) or hasattr(value, "columns")


@dataclass(frozen=True)
class Table:
    """Its partitions, which may be lazy, and the columns of the path, the key and the mask."""

    partitions: list[Any]
    names: tuple[Any, ...]

    @classmethod
    def of(cls, table: Any, wanted: ManifestColumns) -> Self:
        if isinstance(table, Bag):
            fields = wanted.path or "path", wanted.key or "key", wanted.mask or "mask"
            return cls(table.to_delayed(), fields)
        if not hasattr(table, "columns"):
            table = table.to_frame("path")  # a Dask Series
        header = list(getattr(table, "column_names", table.columns))
        names = tuple(None if i is None else header[i] for i in _choose(table, header, wanted))
        if not dask.is_dask_collection(table):
            return cls([table], names)
        return cls(table[list({*names} - {None})].to_delayed(), names)

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.partitions[0], Delayed)

    def rows(self, client: "Client | None", at_once: int) -> Iterator[Row]:
        """Compute a few partitions at a time, on `client` or else in this process."""
        scheduler, number = client or dask.base.get_scheduler() or "threads", 0
        for start in range(0, len(self.partitions), at_once):
            wave = self.partitions[start : start + at_once]
            for partition in dask.compute(*wave, scheduler=scheduler, traverse=False):
                for row in rows_of(partition, self.names, number + 1):
                    number = row[0]
                    yield row


def rows_of(partition: Any, names: tuple[Any, ...], first: int = 1) -> Iterator[Row]:
    cells = _frame_cells if hasattr(partition, "columns") else _bag_cells
    return (as_row(number, *row) for number, row in enumerate(cells(partition, names), first))


def _bag_cells(items: Iterable[object], names: tuple[Any, ...]) -> Iterator[Iterable[object]]:
    for item in items:
        if not isinstance(item, str | bytes | os.PathLike | Mapping | None):
            raise ManifestError(f"a bag must hold paths, not {type(item).__name__} objects")
        yield map(item.get, names) if isinstance(item, Mapping) else (item, None, None)


def _frame_cells(frame: Any, names: tuple[Any, ...]) -> Iterator[Iterable[object]]:
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        part = getattr(frame, "iloc", frame)[start : start + _ROWS_AT_ONCE]
        columns = (repeat(None) if name is None else _values(part[name]) for name in names)
        yield from zip(*columns, strict=False)


def _values(column: Any) -> list[object]:
    if hasattr(column, "to_pylist"):
        return column.to_pylist()
    return column.astype(object).where(column.notna(), None).tolist()


def _choose(table: Any, header: list[Any], wanted: ManifestColumns) -> Iterable[int | None]:
    """Go by the names alone where they tell, because a look at a lazy table may cost much."""
    titles = list(map(str, header))
    try:
        try:
            return choose(titles, [], wanted)
        except ManifestError:
            head = table.head(SAMPLE_ROWS) if hasattr(table, "head") else table[:SAMPLE_ROWS]
            return choose(titles, list(map(list, _frame_cells(head, tuple(header)))), wanted)
    except ManifestError as error:
        raise UsageError(f"the table: {error}") from None
