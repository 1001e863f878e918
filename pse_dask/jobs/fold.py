"""The reduce step: fold the stored counts into the data set's curves and scores."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import add
from typing import TYPE_CHECKING

from pse_dask.store.counts import RowCounts
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.store.shard import Shard
from pse_dask.summary import Totals

if TYPE_CHECKING:
    from distributed import Client

_SHARDS_IN_A_WAVE = 512


def fold_shards(group: Group, total: Callable[[Shard], Totals], client: "Client | None") -> Totals:
    """Add the shards' totals as a tree, on the cluster or else on this process's threads."""
    from pse_dask.bags import bag_of  # `status` seldom folds, and should not wait for Dask

    totals, shards = Totals(), group.layout.shards
    for start in range(0, len(shards), _SHARDS_IN_A_WAVE):
        wave = shards[start : start + _SHARDS_IN_A_WAVE]
        tree = bag_of(partial(_partition, total, group), wave, "fold").fold(add, split_every=8)
        totals += tree.compute(scheduler=client or "threads")
    return totals


def is_reduced(group: Group) -> bool:
    return group.layout.aggregate is not None


def reduce_store(counts: RowCounts, client: "Client | None") -> RowCounts:
    """Write the aggregate of a finished store."""
    group = counts.group
    scalars: dict[str, int | float | None] = {
        "total": counts.total(),
        "done": counts.total(Status.DONE),
        "failed": counts.total(Status.FAILED),
    }
    if group.layout.settings.has_masks:
        totals = fold_shards(group, _stored_totals, client)
        scalars |= totals.scores()
        group.write_curves(totals.aggregate.curves())
    if scalars == group.layout.aggregate:
        return counts
    return replace(counts, group=group.save(aggregate=scalars))


def _partition(total: Callable[[Shard], Totals], group: Group, number: int) -> list[Totals]:
    return [total(Shard(group, number))]


def _stored_totals(shard: Shard) -> Totals:
    return Totals.of(shard.results(maps=False))
