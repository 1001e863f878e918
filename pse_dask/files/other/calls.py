"""Blocking calls that mean the same on every fsspec file system, for all their differences."""

import ftplib
import posixpath
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.implementations.ftp import FTPFileSystem

from pse_dask.errors import TooLargeError
from pse_dask.files.other.faults import status_of


def read_whole(limit: int | None, fs: AbstractFileSystem, path: str) -> bytes:
    if limit is None or not fs.async_impl:  # for those, a range takes further requests
        data = fs.cat_file(path)
    else:
        data = read_part(range(limit + 1), fs, path)
    if limit is not None and len(data) > limit:
        TooLargeError.check(fs.size(path), limit)
    return data


def read_part(span: range, fs: AbstractFileSystem, path: str) -> bytes:
    start, stop = span.start, span.stop
    if start < 0:  # Azure has no way to ask for a file's tail
        stop = fs.size(path)
        start = max(0, stop + start)
    try:
        return fs.cat_file(path, start=start, end=stop) if start < stop else b""
    except Exception as error:
        if status_of(error) != 416:
            raise
        return b""


def write(data: bytes, fs: AbstractFileSystem, path: str) -> None:
    # The async ones are object stores, which have no folders. In the others, another writer may be
    # first to make each of the folders on the way.
    for _ in range(0 if fs.async_impl else path.count("/")):
        with suppress(FileExistsError, ftplib.error_perm):
            fs.makedirs(posixpath.dirname(path), exist_ok=True)
            break
    fs.pipe_file(path, data)


def list_folder(fs: AbstractFileSystem, path: str) -> list[tuple[str, Mapping[str, Any]]]:
    """The names in a folder, without the empty objects that consoles make to mark folders."""
    entries = [(info["name"].strip("/"), info) for info in fs.ls(path, detail=True)]
    if not entries and isinstance(fs, FTPFileSystem):  # it takes a refusal for an empty folder
        fs.ftp.dir(path, lambda _: None)
    return [
        (posixpath.basename(name), info)
        for name, info in entries
        if name != path.strip("/") and (info["type"] == "directory" or info["name"][-1] != "/")
    ]
