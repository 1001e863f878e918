"""Find a row by its key, or by where its photo is."""

import operator
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import SupportsIndex, TypeVar

import numpy as np

from pse_dask.errors import ImageError, PseDaskError
from pse_dask.files.archives.entries import Entry, normalised
from pse_dask.files.archives.listings import list_archive
from pse_dask.files.kinds import is_container
from pse_dask.files.locations import (
    ArchivePath,
    ArrowCell,
    Location,
    ParquetCell,
    absolute,
    file_of,
    from_uri,
    is_local,
    name_of,
    nfc,
    real_path,
    to_uri,
    web_host,
)
from pse_dask.files.stamps import differ
from pse_dask.files.storage import PER_FILE_ERRORS
from pse_dask.store.cache import ShardCache
from pse_dask.store.photos import fetch_photo, same_photo_bytes, unpairable
from pse_dask.store.shard import Shard

T = TypeVar("T")

_SUGGESTIONS = 3
_CACHED_ARCHIVES = 16
_SAMPLE_KEY = re.compile(r"(?:.*/)?[^.]*")  # WebDataset's rule: up to the file name's first dot


class UnknownKeyError(KeyError):
    """As a dict's, its first argument is the key. The second is the message."""

    def __str__(self) -> str:
        return str(self.args[-1])


class HashIndex:
    """The rows that have a name, which `name_of_cell` makes from their cell in a text column.

    It keeps 128 bits of hash and the row, sorted: a sixth of the memory of a dict.
    """

    def __init__(self, cache: ShardCache, column: str, name_of_cell: Callable[[str], str]) -> None:
        group = cache.current_group()
        hashes = np.empty((group.layout.rows, 2), np.int64)
        for shard, cells in enumerate(
            group.stream(partial(group.read, column), group.layout.shards)
        ):
            rows = group.layout.rows_of(shard)
            hashes[rows.start : rows.stop] = [_hashes(name_of_cell(cell)) for cell in cells]
        self._rows = np.argsort(hashes[:, 0], kind="stable")
        self._firsts, self._seconds = hashes[self._rows, 0], hashes[self._rows, 1]

    def rows(self, name: str, most: int = 16) -> list[int]:
        first, second = _hashes(name)
        start = self._firsts.searchsorted(first)
        stop = min(self._firsts.searchsorted(first, "right"), start + most)
        return [int(self._rows[i]) for i in range(start, stop) if self._seconds[i] == second]


class KeyLookup:
    def __init__(self, cache: ShardCache) -> None:
        self._cache = cache
        self._by_key = HashIndex(cache, "key", str)

    def find(self, key: str | os.PathLike[str]) -> int | None:
        return next(iter(self._by_key.rows(os.fspath(key))), None)

    def row(self, key: str | os.PathLike[str]) -> int:
        """Raises a KeyError that suggests the keys with the same file name."""
        if (row := self.find(key)) is not None:
            return row
        message = f"{self._cache.group.location} has no key {os.fspath(key)!r}"
        if alike := self._by_stem.rows(_stem(os.fspath(key)), _SUGGESTIONS):
            message += f", but it has {', '.join(repr(self._cache.key(row)) for row in alike)}"
        elif self._cache.group.layout.rows:
            message += f", and its keys look like {self._cache.key(0)!r}"
        raise UnknownKeyError(
            key, f"{message}; store.at(path) or store.at(archive, name) needs none"
        )

    @cached_property
    def _by_stem(self) -> HashIndex:
        return HashIndex(self._cache, "key", _stem)


class PhotoLookup:
    """Finds rows by their photo's *place*: its uri, spelled in one way.

    Links are followed, and a picture in a table is known by its row alone.
    """

    def __init__(self, cache: ShardCache) -> None:
        self._cache, self._storage = cache, cache.group.photo_storage
        self._real_path = lru_cache(4096)(real_path)
        self._members = lru_cache(_CACHED_ARCHIVES)(self._list_members)
        self._by_place = HashIndex(cache, "uri", self._place)

    def read(
        self,
        location: Location,
        member: str | SupportsIndex | None,
        read_row: Callable[[Shard, int], T],
    ) -> T:
        """As `ShardCache.read`, for the row of a photo that has not changed since."""
        file = _spelled(location)
        if member is None and (inside := ArchivePath.parse(file)):
            file, member = inside
        row, stamp = self._find(file, member)

        def read_if_unchanged(shard: Shard, position: int) -> T:
            result = shard.photo_record(position)
            if differ(result.stamp, stamp):  # only then is it worth reading the photo
                same_photo_bytes(result, fetch_photo(result, self._storage))
            return read_row(shard, position)

        try:
            return self._cache.read(row, read_if_unchanged)
        except ImageError as error:
            raise unpairable(self._cache, row, error) from None

    def _find(self, file: str, member: str | SupportsIndex | None) -> tuple[int, str]:
        """The photo's row, and the stamp that the photo has now."""
        stamp = self._stamp(file)
        if isinstance(member, str):
            entry = self._entry(file, stamp, member)
            rows, stamp = self._rows_of(file, entry), entry.stamp
        elif member is None:
            rows = self._by_place.rows(self._place(to_uri(file)))
            rows = rows or self._by_place.rows(self._place(to_uri(real_path(file))))
        else:
            rows = self._by_place.rows(f"{self._container(file)}#row={operator.index(member)}")
        if not rows:
            raise self._unknown(file, member)
        if len(rows) > 1:  # a table was rewritten, and rows that it lost still name its places
            rows.sort(key=lambda row: self._recorded_stamp(row) == stamp)
        return rows[-1], stamp

    def _entry(self, archive: str, stamp: str, name: str) -> Entry:
        """The member with this name, or else the one photo of the sample with this key."""
        entries = self._members(archive, stamp).get(nfc(normalised(name)), []) if stamp else []
        if len(entries) > 1:
            entries = [entry for entry in entries if self._rows_of(archive, entry)] or entries
        if len(entries) > 1:  # of x.jpg and x.depth.png, the photo is the first
            entries = [e for e in entries if name_of(e.name).count(".") <= 1] or entries
        if len(entries) > 1:
            names = ", ".join(entry.name for entry in entries)
            raise UnknownKeyError(
                name, f"{name!r} is several images in {archive}; name one: {names}"
            )
        if not entries:
            problem = f"has no image {name!r}" if stamp else "cannot be read"
            raise UnknownKeyError(name, self._storage.redact(f"{archive} {problem}"))
        return entries[0]

    def _list_members(self, archive: str, stamp: str) -> dict[str, list[Entry]]:
        """The images by their names, and by the keys of their samples."""
        try:
            images = list_archive(archive, self._storage, self._cache.group.location)
        except PER_FILE_ERRORS as error:
            raise PseDaskError(self._storage.redact(f"cannot list {archive}: {error}")) from None
        entries = {nfc(entry.name): [entry] for entry in images}
        samples = defaultdict(list)
        for name, (entry,) in entries.items():
            samples[_SAMPLE_KEY.findall(name)[0]].append(entry)
        return samples | entries

    def _rows_of(self, archive: str, entry: Entry) -> list[int]:
        return self._by_place.rows(self._place(f"{to_uri(archive)}#{entry.address}"))

    def _place(self, uri: str) -> str:
        target = from_uri(uri)
        if isinstance(target, str) and not is_local(target):
            return nfc(target.rstrip("/"))  # earlier releases stored no closing slash
        if isinstance(target, str):
            folder, name = posixpath.split(target)  # following each file's own link would be slow
            return nfc(posixpath.join(self._real_path(folder), name))
        container = self._container(target.container)
        if isinstance(target, ParquetCell | ArrowCell):
            return f"{container}#row={target.row}"
        return f"{container}#{target.address}"

    def _container(self, uri: str) -> str:
        """The place of a container, which may itself be a member."""
        return nfc(self._real_path(uri)) if isinstance(from_uri(uri), str) else self._place(uri)

    def _stamp(self, file: str) -> str:
        """Empty if the file is out of reach. The caller may have its photo from elsewhere."""
        try:
            return self._storage.stamp(file)
        except PER_FILE_ERRORS:
            return ""

    def _recorded_stamp(self, row: int) -> str:
        shard, position = self._cache.locate(row)
        return shard.photo_record(position).stamp

    def _unknown(self, file: str, member: object) -> UnknownKeyError:
        photo = file if member is None else f"{member!r} in {file}"
        message = f"{self._cache.group.location} has no row for {photo}"
        if member is None and is_container(file):
            message += "; give the photo's name or row in it too"
        elif self._cache.group.layout.rows:
            example = file_of(self._cache.locate(0)[0].photo_record(0).uri)
            message += (
                f"; its photos are in files such as {example}. If yours are new or were rewritten, "
                "run the job again, and if they were moved or copied, add --relocate"
            )
        return UnknownKeyError(file, self._storage.redact(message))


def _spelled(location: Location) -> str:
    """Also understands a WebDataset URL, such as `pipe:aws s3 cp s3://bucket/0.tar -`."""
    text = os.fspath(location)
    if text.startswith("pipe:"):
        words = (word.strip("'\"") for word in text.removeprefix("pipe:").split())
        text = next(filter(is_container, words), text)
    spelled = absolute(re.sub("^file:(?!//)", "", text), keep_signed_urls=True)
    return text if web_host(text) else spelled  # to a web server, a closing slash matters


def _stem(key: str) -> str:
    """What keys of one photo have in common, whatever folder, archive or extension they name."""
    return nfc(key.rpartition("/")[2].partition(".")[0]).lower()


def _hashes(name: str) -> tuple[int, int]:
    """Python's own SipHash, which is fast, but differs from process to process."""
    return hash(name), hash(name + "\0")
