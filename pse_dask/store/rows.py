"""Add planned rows to a store."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pse_dask.records import Source
from pse_dask.store.group import Group
from pse_dask.store.layout import NO_ID


class _Batch(NamedTuple):
    shard: int
    sources: list[Source]


def append_rows(group: Group, sources: Iterator[Source], **changes: Any) -> Group:
    """Add rows, and make these changes to the layout. None of it exists until all of it does."""
    grown = replace(group, layout=replace(group.layout, **changes))
    layout, total = grown.layout, group.layout.rows

    def batches() -> Iterator[_Batch]:
        nonlocal total
        while batch := list(islice(sources, layout.shard_size - total % layout.shard_size)):
            yield _Batch(total // layout.shard_size, batch)
            total += len(batch)

    def write(batch: _Batch) -> None:
        cells = dict(zip(Source._fields, zip(*batch.sources, strict=True), strict=True))
        cells["image_id"] = tuple(NO_ID if id is None else id for id in cells["image_id"])
        columns = {name: np.array(cells[name], object) for name in layout.planned}
        if batch.shard in layout.shards:
            columns = {n: np.append(grown.read(n, batch.shard), v) for n, v in columns.items()}
        grown.write(batch.shard, columns)

    group.each(write, batches())
    return group.save(rows=total, aggregate=None, **changes)
