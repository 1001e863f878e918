"""A store's columns as Arrow."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from pse_dask.errors import UsageError
from pse_dask.store.group import Group
from pse_dask.store.layout import Status


def read_table(group: Group, names: Sequence[str] | None, shards: Sequence[int]) -> pa.Table:
    layout = group.layout
    if names is None:
        names = [n for n, c in layout.columns.items() if not c.dimensions and "/" not in n]
    if unknown := set(names) - set(layout.columns):
        raise UsageError(f"{group.location} has no column {', '.join(sorted(unknown))}")

    def read_shard(shard: int) -> pa.Table:
        columns = {}
        tables = [layout.results, layout.proposals]
        pending = {
            table.status: group.read(table.status, shard) == Status.PENDING
            for table in tables
            if not table.columns.keys().isdisjoint(names)
        }
        for name in names:
            columns[name] = group.read(name, shard)
            for table in tables:
                if name in table.columns and name not in layout.planned:
                    # A killed job may have written a figure but not the status that proves it.
                    columns[name][pending[table.status]] = table.columns[name].fill
        return pa.table({name: _to_arrow(values) for name, values in columns.items()})

    empty = pa.table({name: _to_arrow(layout.columns[name].blank(0)) for name in names})
    return pa.concat_tables([empty, *group.stream(read_shard, shards)])


def _to_arrow(values: np.ndarray) -> pa.Array:
    array = pa.array(values.ravel(), pa.string() if values.dtype == object else None)
    for length in reversed(values.shape[1:]):
        array = pa.FixedSizeListArray.from_arrays(array, length)
    return array
