"""The images and tar archives below a folder, in the same order on a disk and on S3."""

import logging
import os
import posixpath
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice

from pse_dask.containers import names
from pse_dask.containers.uris import printable
from pse_dask.errors import ImageError, StorageError
from pse_dask.files import Storage, is_local, join
from pse_dask.listing.globs import Glob

log = logging.getLogger(__name__)

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_BATCH = 1024
_REQUESTS_AT_ONCE = 16


def list_files(glob: Glob, storage: Storage, exclude: Sequence[Glob] = ()) -> Iterator[str]:
    """Stream the sorted relative paths of the images and tars that `glob` matches.

    Whatever of `exclude` lies strictly inside the folder is left out, and so are zarr stores.
    """
    fence = _Fence(glob.folder, exclude)
    if is_local(glob.folder):
        paths = _walk_local(glob, fence, "", (os.path.realpath(glob.folder),))
    else:
        paths = _walk_remote(glob.folder, fence, storage)
    ordered = _sorted(path for path in paths if glob.matches(path) and not names.is_junk(path))
    ordered = (path for path in ordered if not fence.keeps_out(path))

    def holds_image(path: str) -> bool:
        return has_image_content(join(glob.folder, path), storage)

    passed_over, example = 0, ""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        look = map if is_local(glob.folder) else pool.map
        while batch := list(islice(ordered, _BATCH)):
            unknown = [path for path in batch if not names.has_extension(path)]
            images = dict(zip(unknown, look(holds_image, unknown), strict=True))
            for path in batch:
                if names.is_image(path) or names.is_tar(path) or images.get(path):
                    yield path
                else:
                    passed_over, example = passed_over + 1, example or printable(path)
    if passed_over:
        message = "passed over %d file(s) in %s that are not images, such as %s"
        log.info(message, passed_over, printable(glob.folder), example)


def has_image_content(location: str, storage: Storage) -> bool:
    return names.starts_like_image(read_start(location, storage) or b"")


def read_start(location: str, storage: Storage) -> bytes | None:
    """Return a file's first bytes, or None if it is missing, refused or not a regular file."""
    try:
        return storage.read(location, range(names.SIGNATURE_BYTES))
    except (FileNotFoundError, PermissionError, ImageError):
        return None


class _Fence:
    """What to leave out of one folder."""

    def __init__(self, folder: str, exclude: Sequence[Glob]) -> None:
        root = _real(folder)
        self._globs: dict[str, list[Glob]] = {}  # by the relative path of their folder
        self._elsewhere: set[str] = set()  # which a link may still lead to
        for glob in exclude:
            real = _real(glob.folder)
            for inner, outer in ((real, root), (glob.folder, folder)):
                if inner.startswith(join(outer, "")):
                    self.add(inner.removeprefix(join(outer, "")), glob)
            if glob.matches("") and not _contains(real, root):
                self._elsewhere.add(real)

    def add(self, path: str, glob: Glob | None = None) -> None:
        self._globs.setdefault(path, []).append(glob or Glob(path))

    def closes(self, real_folder: str) -> bool:
        return real_folder in self._elsewhere

    def keeps_out(self, path: str) -> bool:
        end = len(path)
        while self._globs and end > 0:
            if any(glob.matches(path[end + 1 :]) for glob in self._globs.get(path[:end], ())):
                return True
            end = path.rfind("/", 0, end)
        return False


def _real(location: str) -> str:
    return os.path.realpath(location) if is_local(location) else location


def _contains(folder: str, location: str) -> bool:
    return join(location, "").startswith(join(folder, ""))


def _walk_local(glob: Glob, fence: _Fence, prefix: str, trail: tuple[str, ...]) -> Iterator[str]:
    """Follow links, except back to `trail`: the real paths of the folders that led here."""
    try:
        with os.scandir(trail[-1]) as entries:
            for entry in entries:
                path = prefix + entry.name
                # A dangling or circular link counts as a file, so that it fails as a row.
                if not (os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()):
                    yield path
                    continue
                real = os.path.realpath(entry) if entry.is_symlink() else entry.path
                if glob.may_match_below(path) and not (
                    names.is_junk(path)
                    or fence.closes(real)
                    or any(_contains(real, folder) for folder in trail)
                    or any(os.path.exists(join(real, marker)) for marker in _ZARR_MARKERS)
                ):
                    yield from _walk_local(glob, fence, path + "/", (*trail, real))
    except OSError as error:
        folder = printable(join(glob.folder, prefix))
        raise StorageError(f"cannot list {folder}: {error.strerror}") from None


def _walk_remote(folder: str, fence: _Fence, storage: Storage) -> Iterator[str]:
    for path, _ in storage.walk(folder):
        parent, name = posixpath.split(path)
        if name in _ZARR_MARKERS:  # comes after the store's chunks, but before the sort is over
            fence.add(parent)
        yield path


def _sorted(paths: Iterable[str]) -> Iterator[str]:
    """Sort on disk, by bytes as S3 does."""
    with closing(sqlite3.connect("", check_same_thread=False)) as database:
        database.execute("CREATE TABLE files (path BLOB)")
        encoded = ((path.encode(errors="surrogateescape"),) for path in paths)
        database.executemany("INSERT INTO files VALUES (?)", encoded)
        for (path,) in database.execute("SELECT path FROM files ORDER BY path"):
            yield path.decode(errors="surrogateescape")
