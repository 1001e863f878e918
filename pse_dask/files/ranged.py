"""A remote file as a seekable stream."""

import io
import os
from collections.abc import Callable
from typing import Any


class RangedFile(io.RawIOBase):
    def __init__(self, read: Callable[[str, range], bytes], uri: str, size: int) -> None:
        self._read, self._uri, self._size = read, uri, size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        stop = min(self._position + len(buffer), self._size)
        data = self._read(self._uri, range(self._position, stop))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def readall(self) -> bytes:
        """The inherited one would make a request for every 8 KB."""
        data = self._read(self._uri, range(self._position, self._size))
        self._position += len(data)
        return data
