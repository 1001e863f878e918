"""A finished row's photo, read again. Whatever pairs a photo with its map goes through here."""

import sys
from collections.abc import Iterator
from typing import SupportsIndex, TypedDict

import numpy as np
from numpy.typing import NDArray

from pse_dask.decode.photos import Photo, decode_photo
from pse_dask.errors import ImageError, PseDaskError
from pse_dask.files.fetch import fetch
from pse_dask.files.locations import file_of
from pse_dask.files.stamps import differ, has_changed
from pse_dask.files.storage import Storage
from pse_dask.measure.scaling import resize
from pse_dask.records import NO_CHECKSUM, Fetched, Map, Result, Source
from pse_dask.store.cache import ShardCache
from pse_dask.store.shard import Shard

_CHANGED = "changed: the photo is not the one that the map was made from"
_USUAL_MAX_PIXELS = 250_000_000


class Pair(TypedDict):
    key: str
    image: NDArray[np.uint8]
    saliency: Map


class Pairs:
    """A map-style data set of each finished row's photo with its map. See `Store.with_photos`."""

    def __init__(self, cache: ShardCache, size: tuple[int, int] | None) -> None:
        self._cache, self._size = cache, size
        if size:  # load the kernels now, or each forked worker would, in every epoch
            _resized(np.zeros((1, 1, 3), np.uint8), (1, 1))

    def __repr__(self) -> str:
        return f"Pairs({self._cache.group.location!r}, size={self._size})"

    def __len__(self) -> int:
        return len(self._cache.done_rows)

    def __iter__(self) -> Iterator[Pair]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: SupportsIndex) -> Pair:
        row = int(self._cache.done_rows[index.__index__()])
        try:
            return self._cache.read(row, self._pair)
        except ImageError as error:
            raise unpairable(self._cache, row, error) from None

    def _pair(self, shard: Shard, position: int) -> Pair:
        result = shard.photo_record(position)
        saliency = shard.stored_map(position).unpack()
        height, width = size = self._size or result.shape
        # A JPEG is decoded at a reduced size only while both sides stay as long as those asked for.
        reduction = max(1, min(result.height // height, result.width // width))
        pixels = result.height * result.width
        image = decode_same_photo(
            result,
            fetch_photo(result, shard.group.photo_storage),
            min_pixels=pixels // reduction**2,
            max_pixels=max(pixels, _USUAL_MAX_PIXELS),
        ).pixels
        # PyTorch warns of an array that is not writable.
        image = _resized(image, size) if self._size else np.require(image, requirements="W")
        return Pair(key=result.key, image=image, saliency=resize(saliency, size))


def _resized(image: NDArray[np.uint8], size: tuple[int, int]) -> NDArray[np.uint8]:
    from pse_dask.measure.bilinear import resize_photo  # imports Numba, which other readers spare

    return resize_photo(image, size)


def fetch_photo(result: Result, storage: Storage) -> Fetched:
    """Read a result's photo. The job that accepted it may have had a higher limit on its size."""
    [fetched] = fetch([Source(result.key, result.uri)], storage, max_bytes=sys.maxsize)
    return fetched


def unpairable(cache: ShardCache, row: int, error: ImageError) -> PseDaskError:
    """The error for a row whose photo is gone or has changed."""
    shard, position = cache.locate(row)
    result = shard.photo_record(position)
    message = f"{result.key} ({file_of(result.uri)}): {error}"
    return PseDaskError(shard.group.storage.redact(message))


def same_photo_bytes(result: Result, fetched: Fetched) -> bytes:
    """The bytes of a result's photo. Raises ImageError if it is gone or has changed."""
    file = fetched.file()
    if not has_changed(result, file):
        return file.data
    if not differ(result.stamp, file.stamp):  # then `run`, which reads no photo, cannot notice
        cure = "its size and time of change are the same, so give it a new time and run --refresh"
    elif result.checksum == NO_CHECKSUM:
        cure = "run --refresh, or --relocate if it was only copied"
    else:
        cure = "run --refresh"
    raise ImageError(f"{_CHANGED} ({cure})")


def decode_same_photo(
    result: Result, fetched: Fetched, *, min_pixels: int | None, max_pixels: int
) -> Photo:
    """As `decode_photo`, but raises ImageError if the photo is gone or has changed."""
    data = same_photo_bytes(result, fetched)
    photo = decode_photo(data, min_pixels=min_pixels, max_pixels=max_pixels)
    if (photo.height, photo.width) != result.shape:  # all that a row without a stamp can tell
        raise ImageError(f"{_CHANGED} (its width or height differs)")
    return photo
