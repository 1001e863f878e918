"""Add planned rows to a store, and change them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from pse_dask.records import Source
from pse_dask.store.group import Group
from pse_dask.store.layout import NO_ID, Status
from pse_dask.store.shard import Shard


class _Batch(NamedTuple):
    shard: int
    sources: list[Source]


class Revision(Protocol):
    @property
    def row(self) -> int: ...
    @property
    def source(self) -> Source: ...
    @property
    def stale(self) -> bool: ...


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
        columns = _columns(batch.sources, layout.planned)
        if batch.shard in layout.shards:
            columns = {n: np.append(grown.read(n, batch.shard), v) for n, v in columns.items()}
        grown.write(batch.shard, columns)

    group.each(write, batches())
    return group.save(rows=total, aggregate=None, **changes)


def revise_rows(group: Group, revisions: Iterable[Revision], *, refresh: bool) -> None:
    """Give rows, which come in order, new sources. With `refresh`, stale ones become pending.

    Whatever a crash leaves undone still differs from its listing, and so is done the next time.
    The caller must have withdrawn the aggregate of a store that is refreshed.
    """
    size = group.layout.shard_size

    def revise(some: list[Revision]) -> None:
        shard = Shard(group, some[0].row // size)
        if stale := [revision.row % size for revision in some if refresh and revision.stale]:
            _withdraw(shard, stale)
        rows = [revision.row % size for revision in some]
        # Stamps go first: once its uri is new, a row no longer asks to be relocated.
        for wanted in (["stamp", "mask_stamp"], list(group.layout.planned)):
            names = [name for name in wanted if name in group.layout.columns]
            _replace(shard, rows, _columns([revision.source for revision in some], names))

    group.each(revise, (list(some) for _, some in groupby(revisions, lambda r: r.row // size)))


def _withdraw(shard: Shard, rows: list[int]) -> None:
    """Proposals go first, or a new map could be left with the old map's."""
    layout, pending = shard.group.layout, np.full(len(rows), Status.PENDING)
    if layout.proposals_per_image:
        table = layout.proposals
        _replace(shard, rows, {table.status: pending})
        _replace(shard, rows, {name: c.blank(len(rows)) for name, c in table.columns.items()})
    _replace(shard, rows, {layout.results.status: pending})


def _replace(shard: Shard, rows: list[int], cells: dict[str, np.ndarray]) -> None:
    """Write those columns in which these rows differ."""
    changed = {}
    for name, stored in zip(cells, shard.columns(*cells), strict=True):
        if (stored[rows] != cells[name]).any():
            changed[name] = stored.copy()
            changed[name][rows] = cells[name]
    shard.group.write(shard.number, changed)


def _columns(sources: list[Source], names: Iterable[str]) -> dict[str, np.ndarray]:
    cells = dict(zip(Source._fields, zip(*sources, strict=True), strict=True))
    cells["image_id"] = tuple(NO_ID if id is None else id for id in cells["image_id"])
    return {name: np.array(cells[name], object) for name in names}
