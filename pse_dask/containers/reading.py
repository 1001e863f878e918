"""Members' uris to their bytes, with neighbours read together."""

from collections.abc import Iterable, Iterator
from tarfile import BLOCKSIZE

from pse_dask.containers.tar import extract
from pse_dask.containers.uris import Member, from_uri
from pse_dask.errors import ImageError, TooLargeError
from pse_dask.files import File, Storage, overlapped, stamp

_RUN_BYTES = 8 * 2**20  # the most that one read of neighbouring members spans
_GAP_BYTES = 2**20  # reading through this much is cheaper than another request


def container_of(uri: str) -> str | None:
    """The location of the file that holds this member, or None if the uri is a whole file's."""
    source = from_uri(uri)
    return source.archive if isinstance(source, Member) else None


def read_members(
    uris: Iterable[str], storage: Storage, *, max_bytes: int
) -> Iterator[File | Exception]:
    """Yield each member in order, or its own fault: one of those that `Storage.read` names."""

    def read(run: list[Member]) -> list[File | Exception]:
        try:
            TooLargeError.check(_size(run[0]), max_bytes)
            block = storage.read(run[0].archive, range(run[0].start, run[-1].stop))
        except (FileNotFoundError, PermissionError, ImageError) as error:
            return [error] * len(run)
        found = ((member, extract(member, block, run[0].start)) for member in run)
        return [
            data if isinstance(data, Exception) else File(data, stamp(len(data), member.checksum))
            for member, data in found
        ]

    if runs := list(_group(uris, max_bytes)):
        for files in overlapped(runs[0][0].archive, read, runs, at_once=8):
            yield from files


def _group(uris: Iterable[str], max_bytes: int) -> Iterator[list[Member]]:
    run: list[Member] = []
    for member in map(from_uri, uris):
        assert isinstance(member, Member)
        if run and not _continues(run, member, max_bytes):
            yield run
            run = []
        run.append(member)
    if run:
        yield run


def _continues(run: list[Member], member: Member, max_bytes: int) -> bool:
    return (
        member.archive == run[0].archive
        and 0 <= member.start - run[-1].stop <= _GAP_BYTES
        and member.stop - run[0].start <= _RUN_BYTES
        and max(_size(member), _size(run[0])) <= max_bytes  # one past the limit is refused alone
    )


def _size(member: Member) -> int:
    return member.stop - member.start - BLOCKSIZE
