"""The reduce step: fold the stored counts into the data set's curves and scores."""

from collections import Counter
from functools import partial

import numpy as np
from distributed import Client

from pse_dask.jobs.bags import fold_shards
from pse_dask.measure.aggregate import Aggregate
from pse_dask.store.census import Census
from pse_dask.store.group import Group
from pse_dask.store.layout import Status

_Partial = tuple[Aggregate, Counter[str]]
_SUMMED = ("true_positives", "false_positives", "s_measure", "weighted_f")


def reduce_store(group: Group, census: Census, client: Client | None) -> Group:
    """Write the aggregate of a finished store."""
    scalars: dict[str, int | float | None] = {
        "total": census.total(),
        "done": census.total(Status.DONE),
        "failed": census.total(Status.FAILED),
    }
    if group.layout.settings.has_masks:
        nothing: _Partial = Aggregate(), Counter()
        summarise = partial(_summarise, group)
        aggregate, counts = fold_shards(client, summarise, _merge, nothing, group.layout.shards)
        scalars |= aggregate.scalars() | {name: counts[name] for name in ("unscored", "resized")}
        group.write_curves(aggregate.curves())
    return group if scalars == group.layout.aggregate else group.save(aggregate=scalars)


def _summarise(group: Group, shard: int) -> _Partial:
    done = group.read("status", shard) == Status.DONE
    scored = done & ~np.isnan(group.read("mae", shard))
    columns = {n: group.read(n, shard)[scored] for n in _SUMMED if n in group.layout.columns}
    counts = Counter(
        unscored=int((done & ~scored).sum()),
        resized=int(group.read("resized", shard)[scored].sum()),
    )
    return Aggregate.of(columns), counts


def _merge(first: _Partial, second: _Partial) -> _Partial:
    return first[0].merge(second[0]), first[1] + second[1]
