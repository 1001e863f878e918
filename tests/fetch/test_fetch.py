import threading

import pytest

from pse_dask.containers.uris import local_path
from pse_dask.errors import StorageError, TooLargeError
from pse_dask.fetch.reads import read_all as fetch
from pse_dask.files import File, Storage
from tests.support.samples import write

REMOTE = [f"memory://{number}" for number in range(100)]


class Scripted(Storage):
    def __init__(self, answer):
        self.answer = answer

    def read_file(self, uri, *, limit=None):
        return File(self.answer(uri), "")


def test_each_file_is_one_read_and_its_fault_stays_its_own(tmp_path, s3, counting):
    s3.upload(write(tmp_path, {"a": b"a", "big": b"12345", "empty": b""}), "in")
    names = ["a", "gone", "big", "empty"]
    uris = [f"{folder}/{name}" for name in names for folder in (tmp_path, f"{s3.url}/in")]
    items = [i.data if isinstance(i, File) else type(i) for i in fetch(uris, counting, max_bytes=4)]
    assert items[::2] == items[1::2] == [b"a", FileNotFoundError, TooLargeError, b""]
    assert sorted(counting.reads) == sorted((uri, None) for uri in uris)
    assert [local_path(uri) for uri in uris[:2]] == [uris[0], None]


def test_an_outage_is_raised_after_the_files_before_it():
    def answer(uri):
        if uri == REMOTE[2]:
            raise StorageError("outage")
        return uri.encode()

    items = fetch(REMOTE, Scripted(answer), max_bytes=100)
    assert [next(items).data, next(items).data] == [b"memory://0", b"memory://1"]
    with pytest.raises(StorageError):
        next(items)


def test_remote_reads_overlap_and_come_in_order():
    # One barrier for each five neighbours, because the reads may start in any order.
    together = [threading.Barrier(5, timeout=20) for _ in REMOTE[::5]]

    def answer(uri):
        together[REMOTE.index(uri) // 5].wait()
        return uri.encode()

    assert [f.data for f in fetch(REMOTE, Scripted(answer), max_bytes=100)] == [
        uri.encode() for uri in REMOTE
    ]


@pytest.mark.parametrize(("size", "most"), [(10, 24), (32 * 2**20, 2)])
def test_reading_ahead_is_bounded_in_count_and_bytes(size, most):
    data, started = bytes(size), []
    items = fetch(REMOTE, Scripted(lambda uri: started.append(uri) or data), max_bytes=size)
    for _ in range(50):
        next(items)
    assert len(started) - 49 <= most


def test_closing_does_not_wait_for_a_stalled_read():
    release, finished = threading.Event(), []

    def answer(uri):
        if uri != REMOTE[0]:
            release.wait(20)
            finished.append(uri)
        return b"data"

    items = fetch(REMOTE, Scripted(answer), max_bytes=100)
    next(items)
    items.close()
    assert not finished
    release.set()
