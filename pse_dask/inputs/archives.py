"""Tar archives, read in place: list the members once, then read each by its byte range."""

import logging
import os
import posixpath
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from tarfile import BLOCKSIZE
from typing import BinaryIO

from pse_dask.errors import ImageError, PseDaskError
from pse_dask.inputs import names
from pse_dask.inputs.uris import Member, printable
from pse_dask.storage import Storage

log = logging.getLogger(__name__)

_MOST_PADDING = 2**20  # more zeros than this are a download that never finished
_TYPE_FLAG = slice(156, 157)
_PLAIN_TYPES = (tarfile.REGTYPE, tarfile.AREGTYPE, tarfile.CONTTYPE)
_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PK\x03\x04")


def list_members(archive: str, storage: Storage) -> Iterator[tuple[str, str]]:
    """Stream (name, uri) for the images of `archive`, in file order.

    A damaged archive ends with a row that fails, so that the loss shows in the store: the image
    that was cut, or else a row that stands for the rest.
    """
    with storage.open(archive) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        if file.read(8).startswith(_COMPRESSED):
            raise PseDaskError(
                f"{printable(archive)} is compressed, so it cannot be read in place; decompress it"
            )
        offset = listed_to = 0
        while True:
            for info, next_offset in _headers(file, offset):
                offset = next_offset
                if member := _image_member(archive, file, info):
                    listed_to = member.stop
                    yield printable(posixpath.normpath(info.name).lstrip("/")), member.uri
            file.seek(offset)
            rest = file.read(_MOST_PADDING)
            padding = (len(rest) - len(rest.lstrip(b"\0"))) // BLOCKSIZE * BLOCKSIZE
            if not padding or padding == _MOST_PADDING:
                break
            if not any(rest[padding:]):
                return
            offset += padding  # `cat` has joined another archive on
    log.warning("%s is cut short or damaged at byte %d", printable(archive), min(offset, size))
    if listed_to <= size:
        name = f"(rest of {posixpath.basename(archive)} from byte {offset})"
        yield printable(name), Member(archive, offset, offset, 0).uri


def _headers(file: BinaryIO, offset: int) -> Iterator[tuple[tarfile.TarInfo, int]]:
    """Yield each header from `offset` on, and where the next begins, until one is unreadable."""
    file.seek(offset)
    with suppress(tarfile.TarError), tarfile.TarFile(fileobj=file, encoding="utf-8") as tar:
        while info := tar.next():
            tar.members.clear()  # type: ignore[attr-defined]  # or it keeps every header
            yield info, tar.offset


def _image_member(archive: str, file: BinaryIO, info: tarfile.TarInfo) -> Member | None:
    named = names.is_image(info.name)
    if info.isdir() or names.is_junk(info.name) or (not named and names.has_extension(info.name)):
        return None
    start = info.offset_data - BLOCKSIZE
    file.seek(start)
    header = file.read(BLOCKSIZE)
    if not named and not names.starts_like_image(file.read(min(info.size, names.SIGNATURE_BYTES))):
        return None
    return Member(archive, start, info.offset_data + info.size, zlib.crc32(header))


def extract(member: Member, block: bytes, block_start: int) -> bytes | ImageError:
    """Cut `member` out of `block`, which was read from its archive at `block_start`."""
    start, stop = member.start - block_start, member.stop - block_start
    header = block[start : start + BLOCKSIZE]
    if start == stop:
        return ImageError("damaged archive: the members from here on could not be listed")
    if len(header) == BLOCKSIZE and zlib.crc32(header) != member.checksum:
        return ImageError("archive changed: it was rewritten after planning")
    if len(block) < stop:
        return ImageError("truncated archive: it ends before this member does")
    if header[_TYPE_FLAG] not in _PLAIN_TYPES:
        return ImageError("link in an archive: pack it with `tar -h --hard-dereference`")
    return block[start + BLOCKSIZE : stop]
