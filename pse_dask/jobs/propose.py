"""`propose`: one more resumable pass over a store's shards."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pse_dask.errors import UsageError
from pse_dask.files import Location, Storage
from pse_dask.jobs.bags import fold_shards, map_shards
from pse_dask.jobs.cluster import Cluster
from pse_dask.jobs.jobs import shared_paths
from pse_dask.jobs.progress import Watcher
from pse_dask.jobs.propose_shard import ProposeShard
from pse_dask.jobs.summary import Summary
from pse_dask.settings import Execution, refuse_unknown, take
from pse_dask.store.census import Census
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.store.lease import hold

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

MOST_PROPOSALS = 500  # a map has no more candidates, and every row has room for `top`

_Sums = dict[str, Any]


def propose(
    store: Location,
    top: int = 10,
    client: "Client | None" = None,
    *,
    skip_masks: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: Watcher | None = None,
    **options: Any,
) -> Summary:
    """Add up to `top` ranked proposals to each finished map that has none yet.

    Another `top` than last time starts afresh. With masks, the summary holds the recalls, unless
    `skip_masks` leaves them unread. `options` are fields of `Execution`; the rest is as in `run`.
    """
    execution = take(Execution, options)
    refuse_unknown(options)
    if not isinstance(top, int) or not 1 <= top <= MOST_PROPOSALS:
        raise UsageError(f"--top must be a whole number from 1 to {MOST_PROPOSALS}, not {top}")
    group = Group.open(store, Storage(storage_options))
    with Cluster(execution, client) as cluster, hold(group.location, group.storage) as lease:
        group = Group.open(store, group.storage)  # it may have grown while we waited
        maps = Census.take(group)
        afresh = group.layout.proposals_per_image != top
        todo = maps.shards_with(Status.DONE) if afresh else lacking_proposals(group, maps)
        if todo:  # before anything is erased, in case there is no cluster to be had
            client = cluster.ready(len(todo), shared_paths(group, lease))
        if afresh:
            group = _start_afresh(group, top)
        if client and todo:
            task = ProposeShard(group, lease, execution, skip_masks)
            for _ in map_shards(client, task, todo, progress):
                pass
        return _summarise(group, maps, sum(todo.values()), client if todo else None)


def lacking_proposals(group: Group, maps: Census) -> dict[int, int]:
    """The shards in which finished maps still wait for proposals, and how many do."""
    counts = Census.take(group, status=group.layout.proposals.status).counts
    lacking = (maps.counts - counts)[:, Status.DONE]
    return {shard: rows for shard, rows in enumerate(lacking.tolist()) if rows > 0}


def _start_afresh(group: Group, top: int) -> Group:
    """The root names no proposals while the old ones go, so a crash cannot mix old and new."""
    if before := group.layout.proposals_per_image:
        log.info("replacing the proposals made with --top %d", before)
        group = group.save(root_only=True, proposals_per_image=None)
    group.erase("proposals")  # also what a crash in this function left
    return group.save(proposals_per_image=top)


def _summarise(group: Group, maps: Census, computed: int, client: "Client | None") -> Summary:
    """By now every finished map has its proposals, so the counts are those of the maps."""
    summary = Summary.of(group, maps, computed)
    if summary.pending:
        log.warning("%s images have no map yet; propose again later", f"{summary.pending:,}")
    has_masks = group.layout.settings.has_masks
    return replace(summary, scores=_recalls(group, client) if has_masks else {})


def _recalls(group: Group, client: "Client | None") -> dict[str, Any]:
    from pse_dask.proposals.recall import recall  # it brings Numba, which only masks call for

    found = group.layout.columns["proposals/found"].blank(1)[0].astype(np.int64)
    nothing: _Sums = {"evaluated": 0, "unscored": 0, "objects": 0, "found": found}
    sums = fold_shards(client, partial(_count, group), _add, nothing, group.layout.shards)
    found = sums.pop("found")
    return sums | recall(found, sums["objects"])


def _count(group: Group, shard: int) -> _Sums:
    done = group.read("proposals/status", shard) == Status.DONE
    had_mask = ~np.isnan(group.read("mae", shard))
    judged = done & had_mask & (group.read("proposals/error", shard) == "")
    return {
        "evaluated": int(judged.sum()),
        "unscored": int((done & ~judged).sum()),
        "objects": int(group.read("proposals/objects", shard)[judged].sum()),
        "found": group.read("proposals/found", shard)[judged].sum(axis=0, dtype=np.int64),
    }


def _add(first: _Sums, second: _Sums) -> _Sums:
    return {name: first[name] + second[name] for name in first}
