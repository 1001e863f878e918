"""How a file, or a member of a tar archive, is written down as one valid UTF-8 string."""

import os
import re
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from pse_dask.files import is_local

_MEMBER = re.compile(r"(.*)#bytes=(\d+)-(\d+),header=([0-9a-f]{8})", re.DOTALL)


class Member(NamedTuple):
    """A file inside a tar archive."""

    archive: str  # a location
    start: int  # where its header block begins
    stop: int  # where its data ends
    checksum: int  # CRC-32 of the header block, which holds its name, size and time

    @property
    def uri(self) -> str:
        return f"{to_uri(self.archive)}#bytes={self.start}-{self.stop},header={self.checksum:08x}"


def printable(name: str) -> str:
    """Write the bytes of a local name that are not valid UTF-8 as backslash escapes."""
    if name.isascii():
        return name
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


def to_uri(location: str) -> str:
    if printable(location) == location:
        return location
    return "file://" + quote(os.fsencode(location))


def from_uri(uri: str) -> str | Member:
    """Return the location, or the archive member, that a stored uri stands for."""
    if "#bytes=" in uri and (match := _MEMBER.fullmatch(uri)):
        return Member(_location(match[1]), int(match[2]), int(match[3]), int(match[4], 16))
    return _location(uri)


def local_path(uri: str) -> str | None:
    """Return the local file that a stored uri is read from, or None if it is remote."""
    source = from_uri(uri)
    location = source.archive if isinstance(source, Member) else source
    return location if is_local(location) else None


def common_folder(first: str, last: str) -> str:
    """Return the folder, with its closing slash, of everything that sorts between two uris."""
    shared = os.path.commonprefix([first, last])  # noqa: RUF071 (commonpath mangles URLs)
    return shared[: shared.rfind("/") + 1]


def _location(uri: str) -> str:
    if uri.startswith("file://"):
        return os.fsdecode(unquote_to_bytes(uri.removeprefix("file://")))
    return uri
