"""Example images for the page: photo, mask, and each store's map. No other map is read.

A photo or mask that cannot be read, or has changed, leaves a note in its tile.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Self

import imageio.v3 as imageio
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pse_dask.decode.masks import decode_mask
from pse_dask.errors import ImageError, StorageError
from pse_dask.files.fetch import fetch
from pse_dask.files.storage import Storage
from pse_dask.jobs.settings import Execution
from pse_dask.measure.scaling import fit
from pse_dask.outputs.reports.measures import IMAGE_MEASURES
from pse_dask.outputs.reports.stores import ReportedStore
from pse_dask.records import Fetched, Result, Source
from pse_dask.store.photos import decode_same_photo
from pse_dask.store.reader import Store
from pse_dask.store.shard import results_in

Ids = NDArray[np.uint64]
Pixels = NDArray[np.uint8]
Size = tuple[int, int]  # height and width

_SIDE = 320
_LIMITS = Execution()


@dataclass(frozen=True)
class Tile:
    """A picture as WebP, or the reason that there is none."""

    caption: str
    picture: bytes | str
    score: float | None = None
    colour: str | None = None

    @classmethod
    def of_first(cls, caption: str, readers: Iterable[Callable[[], Pixels]]) -> Self:
        """Show the first picture that can be read, or else why the last could not."""
        reason = "none"
        for read in readers:
            try:
                return cls(caption, _webp(read()))
            except (ImageError, StorageError) as error:
                reason = str(error)
        return cls(caption, reason)


@dataclass(frozen=True)
class Example:
    key: str
    tiles: list[Tile]


@dataclass(frozen=True)
class Gallery:
    """The examples of one data set, under titles such as "Best" and "Worst"."""

    stores: Sequence[ReportedStore]
    ranked_by: str
    candidates: int
    selections: dict[str, list[Example]]


class Thumbnails:
    """Reads photos and masks at a given size."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._unreachable: set[str] = set()

    def photo(self, result: Result, size: Size) -> Pixels:
        fetched, pixels = self._fetch(result.uri), size[0] * size[1]
        photo = decode_same_photo(result, fetched, min_pixels=pixels, max_pixels=_LIMITS.max_pixels)
        return resized(photo.pixels, size)

    def mask(self, uri: str, orientation: int, size: Size) -> Pixels:
        data = self._fetch(uri).file().data
        mask = decode_mask(data, None, max_pixels=_LIMITS.max_pixels, orientation=orientation)
        return resized(mask.pixels * np.uint8(255), size)

    def _fetch(self, uri: str) -> Fetched:
        # Each attempt on a server that is down waits out all of its retries, so one is enough.
        server = "/".join(uri.split("/")[:3])
        if server in self._unreachable:
            raise StorageError(f"cannot reach {server}")
        try:
            [fetched] = fetch([Source(uri, uri)], self._storage, max_bytes=_LIMITS.max_bytes)
        except StorageError:
            self._unreachable.add(server)
            raise
        return fetched


def gallery_of(stores: Sequence[ReportedStore], count: int, seed: int) -> Gallery:
    """Choose up to `count` images for each title, by the scores of the data set's first store."""
    first = stores[0]
    # Without a mask that holds an object there is no F, so the maps' confidence is used.
    figure = "max_f" if np.isfinite(first.figures.get("max_f", ())).any() else "confidence"
    ids = first.ids[np.isfinite(first.figures[figure])]
    shared = reduce(np.intersect1d, (store.ids for store in stores), ids)
    ids = shared if len(shared) else ids
    thumbnails = Thumbnails(first.group.photo_storage)
    selections = {
        title: [_example(stores, image, figure, thumbnails) for image in chosen]
        for title, chosen in _choose(stores, ids, figure, count, seed).items()
        if len(chosen)
    }
    return Gallery(stores, IMAGE_MEASURES[figure], len(ids), selections)


def _choose(
    stores: Sequence[ReportedStore], ids: Ids, figure: str, count: int, seed: int
) -> dict[str, Ids]:
    """No image is chosen twice, and in a small store each title gets an equal number."""
    scores = np.array([_figure_of(store, figure, ids) for store in stores])
    best, worst = ("Best", "Worst") if figure == "max_f" else ("Most confident", "Least confident")
    orders = {best: np.argsort(-scores[0]), worst: np.argsort(scores[0])}
    spread = np.nanmax(scores, axis=0) - np.nanmin(scores, axis=0)
    if spread.any():
        orders["Where the stores differ most"] = np.argsort(-spread)
    orders["At random"] = np.random.default_rng(seed).permutation(len(ids))

    count = min(count, -(-len(ids) // len(orders)))
    free = np.ones(len(ids), bool)
    chosen = {}
    for title, order in orders.items():
        places = order[free[order]][:count]
        free[places] = False
        chosen[title] = ids[places]
    return chosen


def _figure_of(store: ReportedStore, figure: str, ids: Ids) -> NDArray[np.float32]:
    """NaN for an image that the store has not finished, or has no such figure for."""
    values = np.full(len(ids), np.nan, np.float32)
    if figure in store.figures:
        held = np.isin(ids, store.ids, assume_unique=True)
        values[held] = store.figures[figure][store.places(ids[held])]
    return values


def resized(pixels: Pixels, size: Size) -> Pixels:
    image = Image.fromarray(pixels)
    return np.asarray(image.resize(size[::-1], Image.Resampling.BILINEAR, reducing_gap=2))


def _example(
    stores: Sequence[ReportedStore], image: np.uint64, figure: str, thumbnails: Thumbnails
) -> Example:
    places = {store: int(store.ids.searchsorted(image)) for store in stores}
    rows = {
        store: int(store.rows[at])
        for store, at in places.items()
        if image in store.ids[at : at + 1]
    }
    results = {
        store: next(results_in(store.group, range(row, row + 1), maps=False))
        for store, row in rows.items()
    }
    first, tiles = stores[0], []
    result = results[first]
    size = fit(result.shape, _SIDE)
    if any(store.has_photos for store in stores):
        photos = (partial(thumbnails.photo, r, size) for s, r in results.items() if s.has_photos)
        tiles.append(Tile.of_first("photo", photos))
    if first.evaluated:
        turn = result.orientation if first.group.layout.settings.mask_orientation == "raw" else 1
        masks = [partial(thumbnails.mask, result.mask_uri, turn, size)] if result.mask_uri else []
        tiles.append(Tile.of_first("mask", masks))

    for store in stores:
        caption = store.label if len(stores) > 1 else "map"
        if store in rows:
            picture = _webp(resized(Store(store.group).read(rows[store], enlarge=False), size))
            score = store.figures[figure][places[store]] if figure in store.figures else np.nan
            tiles.append(Tile(caption, picture, None if np.isnan(score) else score, store.colour))
        else:
            tiles.append(Tile(caption, "not in this store", colour=store.colour))
    return Example(result.key, tiles)


def _webp(pixels: Pixels) -> bytes:
    return imageio.imwrite(
        "<bytes>", pixels, plugin="pillow", extension=".webp", quality=80, method=1
    )
