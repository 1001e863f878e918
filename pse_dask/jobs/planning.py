"""Inputs become rows of a store. Nothing is computed."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace

from pse_dask.errors import PseDaskError, UsageError
from pse_dask.files import Storage, is_local
from pse_dask.listing.catalog import Catalog
from pse_dask.listing.manifests import ManifestColumns
from pse_dask.records import Source
from pse_dask.settings import MAP_FILES, Planning, Settings
from pse_dask.store.census import Census
from pse_dask.store.group import WORK_FOLDER, Group
from pse_dask.store.layout import Layout, Status
from pse_dask.store.lease import Lease, hold
from pse_dask.store.writer import append_rows

log = logging.getLogger(__name__)

# A shard costs 13 PUTs whatever it holds, and is what a dying worker loses.
_FULL_SHARD = 1000
_SMALL_JOB_ROUNDS = 4


def choose_shard_size(images: int, workers: int) -> int:
    """Give every worker as many shards as the next: full ones if it can, else a few small ones."""
    rounds = images // (workers * _FULL_SHARD) or _SMALL_JOB_ROUNDS
    return -(-images // (workers * rounds))


@dataclass(frozen=True)
class Request:
    """What a user asks for. The locations are absolute."""

    inputs: Sequence[str]
    masks: str | None
    out: str
    storage: Storage
    settings: Settings
    planning: Planning


@contextmanager
def planned(request: Request, workers: int) -> Iterator[tuple[Group, Lease]]:
    """Create the store or add the new keys to it, and go on holding it."""
    _existing(request)  # before the lease, which would be written among a stranger's files
    with _removed_if_unused(request.out), hold(request.out, request.storage) as lease:
        yield _extend(_existing(request), request, workers, lease), lease


def _extend(group: Group | None, request: Request, workers: int, lease: Lease) -> Group:
    with Catalog(request.storage) as catalog:
        if group:
            catalog.add_known(_keys_and_uris(group))
        _list(catalog, request)
        new = len(catalog)
        has_masks = catalog.has_masks or request.masks is not None
        lease.check()
        if group is None:
            if request.settings.maps_from and not has_masks:
                raise UsageError("evaluate needs --masks, or a manifest with a mask column")
            if request.settings.all_metrics and not has_masks:
                raise UsageError("--all-metrics needs masks")
            layout = Layout(
                replace(request.settings, has_masks=has_masks),
                request.planning.shard_size or choose_shard_size(new, workers),
            )
            # The root comes first: whatever a crash leaves behind is then a store.
            group = Group(request.out, request.storage, layout).save(root_only=True)
        else:
            _check_addition(group.layout, request, new, has_masks)
        if new:
            group = append_rows(
                group,
                catalog.rows(),
                roots=_union(group.layout.roots, catalog.roots),
                mask_folders=_union(group.layout.mask_folders, filter(None, [request.masks])),
            )
    log.info("planned %s images, %s of them new", f"{group.layout.rows:,}", f"{new:,}")
    return group


def _check_addition(layout: Layout, request: Request, new: int, has_masks: bool) -> None:
    other_masks = request.masks and request.masks not in layout.mask_folders and not new
    if other_masks or (has_masks and not layout.settings.has_masks):
        made = "with other masks" if layout.settings.has_masks else "without masks"
        raise PseDaskError(f"{request.out} was made {made}; score it with `pse-dask evaluate`")
    if new > 10 * _FULL_SHARD and layout.shard_size < _FULL_SHARD / 10:
        log.warning(
            "this store keeps its first job's shard size of %d, which is slow for so many "
            "images; a new store would be faster",
            layout.shard_size,
        )


def _union(first: Iterable[str], second: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted({*first, *second}))


def _list(catalog: Catalog, request: Request) -> None:
    maps_from, planning = request.settings.maps_from, request.planning
    if maps_from and maps_from != MAP_FILES:
        source = Group.open(maps_from, request.storage)
        if Census.take(source).total(Status.PENDING) or not source.layout.rows:
            raise PseDaskError(f"{maps_from} is not finished; run `pse-dask work` on it first")
        catalog.add_sources(_keys_and_uris(source), maps_from)
    else:
        columns = ManifestColumns(planning.path_column, planning.key_column, planning.mask_column)
        exclude = [request.out, *filter(None, [request.masks])]
        for location in request.inputs:
            catalog.add_input(location, exclude=exclude, columns=columns)
    if request.masks:
        catalog.pair_masks(request.masks)


def _keys_and_uris(group: Group) -> Iterator[Source]:
    def pairs(shard: int) -> Iterator[Source]:
        return map(Source, group.read("key", shard), group.read("uri", shard))

    for shard_pairs in group.stream(pairs, group.layout.shards):
        yield from shard_pairs


def _existing(request: Request) -> Group | None:
    """The store to add to, or None if there is room for one. Anything else is refused."""
    out, storage = request.out, request.storage
    group = Group.find(out, storage)
    if group is None:
        kind = storage.kind(out)
        files = storage.walk(out) if kind == "folder" else ()
        if kind == "file" or any(not name.startswith(f"{WORK_FOLDER}/") for name, _ in files):
            # A twin of this job may have made it a store since we looked.
            group = Group.find(out, storage)
            if group is None:
                raise PseDaskError(
                    f"{out} is not empty and not a pse-dask store; choose another --out"
                )
        else:
            return None

    stored = asdict(group.layout.settings) | {"shard_size": group.layout.shard_size}
    asked = asdict(request.settings) | {
        "shard_size": request.planning.shard_size or stored["shard_size"]
    }
    differences = [
        f"{name.replace('_', '-')} {stored[name]}, not {value}"
        for name, value in asked.items()
        if value != stored[name] and name != "has_masks"
    ]
    if differences:
        raise PseDaskError(
            f"{out} was made with other settings ({'; '.join(differences)}); "
            "use the same, or choose another --out"
        )
    return group


@contextmanager
def _removed_if_unused(out: str) -> Iterator[None]:
    """A mistyped input should not leave an empty output folder behind."""
    is_new = is_local(out) and not os.path.lexists(out)
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                os.rmdir(out)
