"""A manifest's cells to the keys and locations of photos and masks."""

import logging
import os
import posixpath
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

from pse_dask.containers.uris import printable
from pse_dask.errors import PseDaskError, StorageError
from pse_dask.files import Storage, absolute, is_local, join
from pse_dask.listing.columns import ManifestColumns, ManifestError
from pse_dask.listing.tables import Row, is_manifest, read_table

__all__ = ["ManifestColumns", "is_manifest", "read_manifest"]

log = logging.getLogger(__name__)

# fmt: off
_CODE_PAGES = (
    "utf-8",  # with its stray bytes kept, for a list of names that are themselves not UTF-8
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950", "cp850",
    "mac_roman",
)
# fmt: on


def read_manifest(
    location: str, storage: Storage, columns: ManifestColumns
) -> Iterator[tuple[str, str, str]]:
    """Stream (key, photo location, mask location or "") in file order."""
    rows = partial(read_table, location, storage, columns)
    return resolve(rows, printable(location), posixpath.dirname(location), storage)


def resolve(
    rows: Callable[[Callable[[str], bool]], Iterable[Row]], name: str, folder: str, storage: Storage
) -> Iterator[tuple[str, str, str]]:
    """The same for any `rows`, which is told how to see whether a path exists."""
    paths = _Paths(folder, storage)
    without_path, first_without = 0, ""
    try:
        for number, path, key, mask in rows(paths.exists):
            try:
                cells = path + key + mask
                if not (cells.isascii() and cells.isprintable()):
                    path, key, mask = paths.repair(path, key, mask)
                path, key, mask = path.strip(), key.strip(), mask.strip()
                if path:
                    tidy, photo = paths.resolve(path)
                    if "://" in key:
                        absolute(key)  # refuses a credential
                    yield key or tidy, photo, mask and paths.resolve(mask)[1]
                else:
                    without_path, first_without = without_path + 1, first_without or str(number)
            except StorageError:
                raise
            except (ManifestError, PseDaskError) as error:
                raise ManifestError(f"row {number}: {error}") from None
    except ManifestError as error:
        raise PseDaskError(f"{name}: {error}") from None
    if without_path:
        message = "%s: passed over %d row(s) with no path, first row %s"
        log.warning(message, name, without_path, first_without)


class _Paths:
    """Reads the paths of one manifest. What a file does not say, the first odd path settles."""

    def __init__(self, folder: str, storage: Storage) -> None:
        self._storage = storage
        self._folder = folder
        # ".." leaves the folder that a link leads to, not the one that holds the link.
        self._real_folder = os.path.realpath(folder) if is_local(folder) else folder
        self._code_page: str | None = None
        self._backslash_separates: bool | None = None

    def resolve(self, path: str) -> tuple[str, str]:
        """Return `path` tidied, and the location that it stands for."""
        if "\\" in path:
            if self._backslash_separates is None:
                self._backslash_separates = self._storage.kind(self._locate(path)[1]) is None
            if self._backslash_separates:
                path = path.replace("\\", "/")
        return self._locate(path)

    def exists(self, path: str) -> bool:
        return path.isprintable() and self._storage.kind(self._locate(path.strip())[1]) == "file"

    def repair(self, *cells: str) -> list[str]:
        """Decode cells that are not UTF-8, and refuse those that cannot be names."""
        if any("\0" in cell or "\n" in cell.strip() for cell in cells):
            raise ManifestError("a cell holds a line break or a zero byte; is a quote left open?")
        if all(printable(cell) == cell for cell in cells):
            return [cell.lstrip("\ufeff") for cell in cells]  # joined files keep their marks
        raw = [cell.encode(errors="surrogateescape") for cell in cells]
        self._code_page = self._code_page or self._find_code_page(raw[0], raw[2])
        if self._code_page is None:
            example = next(printable(cell) for cell in cells if printable(cell) != cell)
            example = posixpath.basename(example.partition("?")[0])  # never a credential
            raise ManifestError(f"{example} is not UTF-8; save the manifest as UTF-8")
        return [cell.decode(self._code_page, "surrogateescape") for cell in raw]

    def _find_code_page(self, *paths: bytes) -> str | None:
        """Return the code page in which one of `paths` names a file that exists."""
        for path in (path for path in paths if not path.isascii()):
            for code_page in _CODE_PAGES:
                with suppress(UnicodeError):
                    errors = "surrogateescape" if code_page == "utf-8" else "strict"
                    name = path.decode(code_page, errors).strip().replace("\\", "/")
                    location = self._locate(name)[1]
                    askable = is_local(location) or printable(location) == location
                    if askable and self._storage.kind(location):
                        return code_page
        return None

    def _locate(self, path: str) -> tuple[str, str]:
        if path.startswith("~/") or ("://" in path and not is_local(path)):
            location = absolute(path)
            return location, location
        path = posixpath.normpath(path)
        if path.startswith("/"):
            return path, path
        if not path.startswith("../"):
            return path, join(self._folder, path)
        protocol, separator, folder = self._real_folder.rpartition("://")
        return path, protocol + separator + posixpath.normpath(join(folder, path))
