"""Any fsspec file system other than the local one and S3."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO, Literal

import fsspec

from pse_dask.errors import TooLargeError
from pse_dask.files.stamps import File, stamp


class RemoteFiles:
    def __init__(self, protocol: str, options: Mapping[str, Any]) -> None:
        self._fs = fsspec.filesystem(protocol, **{"use_listings_cache": False, **options})

    def read(self, url: str, span: range | None, limit: int | None) -> File:
        if span is not None:
            return File(self._fs.cat_file(url, start=span.start, end=span.stop), "")
        data = self._fs.cat_file(url)
        TooLargeError.check(len(data), limit)
        return File(data, stamp(len(data)))

    def read_tail(self, url: str, length: int) -> bytes:
        return self._fs.cat_file(url, start=-length)

    def write(self, url: str, source: BinaryIO, *, scratch: str | None, durable: bool) -> None:
        self._fs.makedirs(self._fs._parent(url), exist_ok=True)
        with self._fs.open(url, "wb") as file:
            shutil.copyfileobj(source, file)

    def kind(self, url: str) -> Literal["file", "folder"] | None:
        try:
            return "folder" if self._fs.info(url)["type"] == "directory" else "file"
        except FileNotFoundError:
            return None

    def stamp(self, url: str) -> str:
        return stamp(self._fs.size(url))

    def walk(self, folder: str) -> Iterator[tuple[str, str]]:
        root = self._fs._strip_protocol(folder)
        for _, _, files in self._fs.walk(root, detail=True):
            for info in files.values():
                yield info["name"].removeprefix(root).lstrip("/"), stamp(info["size"])

    def remove(self, url: str) -> None:
        with suppress(FileNotFoundError):
            self._fs.rm_file(url)
