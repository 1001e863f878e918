import io
import os
import pickle

import pytest

from pse_dask.errors import ImageError, PseDaskError, StorageError, TooLargeError
from pse_dask.files import Storage, absolute, join
from pse_dask.files import s3 as s3_module
from tests.support.proxy import FAULTS


@pytest.fixture(params=["local", "s3", "memory"])
def folder(request, tmp_path):
    if request.param == "s3":
        return f"{request.getfixturevalue('s3').url}/folder"
    return str(tmp_path) if request.param == "local" else f"memory://{tmp_path.name}"


def test_what_is_written_can_be_read_listed_and_removed(folder):
    storage, uri = Storage(), join(folder, "a", "b.bin")
    storage.write(uri, b"0123456789")
    assert storage.read(uri) == b"0123456789"
    assert storage.read(uri, range(2, 5)) == b"234"
    assert storage.read(uri, range(8, 50)) == storage.read_tail(uri, 2) == b"89"
    assert [storage.kind(u) for u in (uri, join(folder, "a"), uri + "x")] == [
        "file",
        "folder",
        None,
    ]
    assert list(storage.walk(folder)) == [("a/b.bin", storage.stamp(uri))]
    assert storage.read_file(uri) == (b"0123456789", storage.stamp(uri))
    with pytest.raises(TooLargeError):
        storage.read(uri, limit=9)
    storage.remove(uri)
    storage.remove(uri)
    with pytest.raises(FileNotFoundError):
        storage.read(uri)


@pytest.mark.parametrize("name", ["a b#c", "x?versionId=1", "100%25", "[1]*", "猫::tar"])
def test_names_are_literal_on_s3(s3, name):
    Storage().write(f"{s3.url}/{name}", name.encode())
    assert s3.client.get_object(Bucket=s3.bucket, Key=name)["Body"].read() == name.encode()
    assert Storage().read(f"{s3.url}/{name}") == name.encode()


def test_a_large_object_goes_up_in_parts_and_streams_back(s3, monkeypatch):
    monkeypatch.setattr(s3_module, "_PART_BYTES", 5 * 2**20)
    data = os.urandom(6 * 2**20)
    Storage().write(f"{s3.url}/large", io.BytesIO(data))
    with Storage().open(f"{s3.url}/large", block_size=2**20) as file:
        file.seek(-10, os.SEEK_END)
        assert file.read() == data[-10:]
        file.seek(0)
        assert file.read(len(data)) == data


def test_a_named_pipe_is_refused_rather_than_waited_on(tmp_path):
    os.mkfifo(tmp_path / "pipe.jpg")
    with pytest.raises(ImageError, match="not a regular file"):
        Storage().read(str(tmp_path / "pipe.jpg"))


@pytest.mark.parametrize("fault", FAULTS)
def test_each_transient_fault_is_retried(s3, proxy, fault):
    storage = Storage({"endpoint_url": proxy.endpoint, "config_kwargs": {"read_timeout": 0.5}})
    uri = f"{s3.url}/a/b"
    proxy.rule = lambda *_: fault if len(proxy.requests) % 2 else None
    storage.write(uri, b"whole" * 1000)
    assert storage.read(uri) == b"whole" * 1000
    assert [name for name, _ in storage.walk(s3.url)] == ["a/b"]
    assert len(proxy.faults) >= 3


def test_an_outage_is_named_once_patience_runs_out(s3, proxy, monkeypatch):
    monkeypatch.setenv("PSE_DASK_RETRY_SECONDS", "0.5")
    proxy.rule = lambda *_: "slow_down"
    storage = Storage({"endpoint_url": proxy.endpoint})
    with pytest.raises(StorageError, match=r"unavailable for 0\.5 s: 503 SlowDown"):
        storage.read(f"{s3.url}/a")


def test_a_missing_bucket_is_not_a_missing_file(s3):
    with pytest.raises(StorageError, match="no bucket nowhere"):
        Storage().read("s3://nowhere/a.jpg")


def test_credentials_stay_out_of_sight():
    storage = Storage(
        {"key": "an-access-key", "client_kwargs": {"aws_session_token": "t0ken-t0ken"}}
    )
    assert "access" not in repr(pickle.loads(pickle.dumps(storage)))
    assert storage.redact("an-access-key t0ken-t0ken ftp://me:pw@host") == "*** *** ftp://***@host"
    with pytest.raises(PseDaskError) as refusal:
        absolute("s3://me:hunter2@bucket/photos")
    assert "hunter2" not in str(refusal.value)
