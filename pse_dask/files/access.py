"""One door to every location."""

import io
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, BinaryIO, Literal

from pse_dask.errors import ImageError, PseDaskError, StorageError
from pse_dask.files.local import LocalFiles
from pse_dask.files.locations import is_local
from pse_dask.files.secrets import redact
from pse_dask.files.stamps import File

if TYPE_CHECKING:
    from pse_dask.files.remote import RemoteFiles
    from pse_dask.files.s3 import S3Files

_LOCAL = LocalFiles()
_connections: "dict[tuple[str, str], S3Files | RemoteFiles]" = {}
_connecting = threading.Lock()
_inherited: list[object] = []


class Storage:
    """Reads and writes locations, with `options` passed to fsspec for those that are URLs.

    It can be pickled, and used from threads and after a fork. `read` and `size` raise
    FileNotFoundError, PermissionError or ImageError for a fault of that one file. Every other
    fault is a StorageError, raised only once retrying has not helped.
    """

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self._options = dict(options or {})

    def __repr__(self) -> str:
        return "Storage()"  # Dask logs its tasks' arguments, and the options may be secret

    def read(self, uri: str, span: range | None = None, *, limit: int | None = None) -> bytes:
        """Return a file, or those bytes of `span` that it has. Refuse a file past `limit`."""
        if span is not None and not span:
            return b""
        with self._explained("read", uri, FileNotFoundError, PermissionError):
            return self._files(uri).read(uri, span, limit).data

    def read_file(self, uri: str, *, limit: int | None = None) -> File:
        """Return a whole file with its stamp, in one request."""
        with self._explained("read", uri, FileNotFoundError, PermissionError):
            return self._files(uri).read(uri, None, limit)

    def read_tail(self, uri: str, length: int) -> bytes:
        """Return the last `length` bytes of a file, in one request."""
        with self._explained("read", uri, FileNotFoundError, PermissionError):
            return self._files(uri).read_tail(uri, length)

    def open(self, uri: str, *, block_size: int = 8 * 2**20) -> BinaryIO:
        """Open a file of any size for buffered, seekable reading."""
        if is_local(uri):
            return open(uri, "rb")
        return io.BufferedReader(_RangedFile(self, uri), block_size)

    def write(
        self, uri: str, data: bytes | BinaryIO, *, scratch: str | None = None, durable: bool = True
    ) -> None:
        """Replace a file whole: a reader, or a crash, sees the old one or the new one.

        Locally the data waits in the folder `scratch` (by default the target's), and `durable`
        waits for the disk.
        """
        source = io.BytesIO(data) if isinstance(data, bytes) else data
        source.seek(0)
        with self._explained("write", uri):
            self._files(uri).write(uri, source, scratch=scratch, durable=durable)

    def kind(self, uri: str) -> Literal["file", "folder"] | None:
        with self._explained("look at", uri):
            return self._files(uri).kind(uri)

    def size(self, uri: str) -> int:
        return int(self.stamp(uri).partition(":")[0])

    def stamp(self, uri: str) -> str:
        with self._explained("read", uri, FileNotFoundError, PermissionError):
            return self._files(uri).stamp(uri)

    def walk(self, folder: str) -> Iterator[tuple[str, str]]:
        """Stream (relative path, stamp) for the files below `folder`, not following links."""
        with self._explained("list", folder):
            yield from self._files(folder).walk(folder)

    def remove(self, uri: str) -> None:
        """Delete one file, if it is there."""
        with self._explained("delete", uri):
            self._files(uri).remove(uri)

    def redact(self, text: str) -> str:
        """Blank out any credential that `text` may quote."""
        return redact(text, self._options)

    @contextmanager
    def _explained(self, verb: str, uri: str, *expected: type[Exception]) -> Iterator[None]:
        passed_on: tuple[type[Exception], ...] = (ImageError, *expected)
        try:
            yield
        except passed_on:
            raise
        except PseDaskError as error:
            raise StorageError(self.redact(str(error))) from None
        except Exception as error:
            reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise StorageError(self.redact(f"cannot {verb} {uri}: {reason}")) from None

    def _files(self, uri: str) -> "LocalFiles | S3Files | RemoteFiles":
        if is_local(uri):
            return _LOCAL
        protocol = uri.partition("://")[0]
        # The environment picks the endpoint and the identity as much as the options do.
        chosen = [os.environ.get(name) for name in ("AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID")]
        identity = protocol, repr((self._options, chosen))
        with _connecting:
            if identity not in _connections:
                _connections[identity] = _connect(protocol, self._options)
            return _connections[identity]


def _connect(protocol: str, options: Mapping[str, Any]) -> "S3Files | RemoteFiles":
    # Imported here because a local job should not wait for botocore.
    if protocol in ("s3", "s3a"):
        from pse_dask.files.s3 import S3Files

        return S3Files(options)
    from pse_dask.files.remote import RemoteFiles

    return RemoteFiles(protocol, options)


def _forget_connections() -> None:
    """A forked child needs its own, and must not close its parent's by collecting them."""
    global _connecting
    _inherited.extend(_connections.values())
    _connections.clear()
    _connecting = threading.Lock()


os.register_at_fork(after_in_child=_forget_connections)


class _RangedFile(io.RawIOBase):
    def __init__(self, storage: Storage, uri: str) -> None:
        self._storage = storage
        self._uri = uri
        self._size = storage.size(uri)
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
        data = self._storage.read(self._uri, range(self._position, stop))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
