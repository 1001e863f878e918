"""Signals, crashes, hangs and full disks, through the real command."""

import json
import os
import shutil
import signal
import subprocess
import sys

import psutil
import pytest
from distributed import LocalCluster
from PIL import Image

import pse_dask
from pse_dask.errors import PseDaskError
from tests.support.commands import processes_of, start, summary_of, wait_until
from tests.support.stores import assert_same_results

# Stands in for a decoder's bugs: a real segmentation fault, and a hang that holds the GIL.
BUGGY_DECODER = """
import ctypes, os, signal
import imagecodecs

decode = imagecodecs.png_decode

def buggy_decode(data):
    width = int.from_bytes(data[16:20])
    if width == 111:
        ctypes.string_at(0)
    if width == 113:
        open(os.path.join(os.path.dirname(__file__), "hanging"), "w").close()
        ctypes.PyDLL(None).sleep(600)
    return decode(data)

imagecodecs.png_decode = buggy_decode
"""


@pytest.fixture
def buggy(photos, tmp_path):
    """Photos with one that crashes and one that hangs, and the environment that makes them."""
    (tmp_path / "sitecustomize.py").write_text(BUGGY_DECODER)
    images = shutil.copytree(photos.images, tmp_path / "images")
    Image.new("RGB", (111, 50)).save(images / "001-crash.png")
    Image.new("RGB", (113, 50)).save(images / "008-hang.png")
    return images, {"PYTHONPATH": str(tmp_path)}


def test_an_image_that_crashes_or_hangs_fails_alone(buggy, photos, tmp_path):
    images, env = buggy
    summary = summary_of(
        *("run", images, "--out", tmp_path / "out.zarr", "--shard-size", 4, "--image-timeout", 3),
        env=env,
        code=3,
    )
    assert (summary["done"], summary["failed"]) == (photos.count, 2)
    reasons = {failure["examples"][0]: failure["reason"] for failure in summary["failures"]}
    assert "Segmentation fault" in reasons["001-crash.png"]
    assert "timed out after 3 s" in reasons["008-hang.png"]


@pytest.mark.parametrize(
    "stop",
    [lambda job: os.killpg(job.pid, signal.SIGINT), lambda job: job.terminate()],
    ids=["ctrl-c", "sigterm"],
)
def test_a_signal_stops_even_a_hung_job_and_leaves_no_process(buggy, tmp_path, stop):
    images, env = buggy
    out = tmp_path / "out.zarr"
    job = start("run", images, "--out", out, "--shard-size", 4, "--workers", 1, env=env)
    wait_until((tmp_path / "hanging").exists)

    listening = {
        connection.laddr.ip
        for process in processes_of(job)
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    assert listening == {"127.0.0.1"}
    assert pse_dask.status(out).pending > 0

    stop(job)
    _, stderr = job.communicate(timeout=60)
    assert job.returncode == 130
    assert "resume" in stderr.splitlines()[-1]
    assert "Traceback" not in stderr
    wait_until(lambda: not processes_of(job), seconds=10)
    assert not (out / ".work").exists()


def test_the_same_command_twice_at_once(photos, finished, tmp_path):
    out = tmp_path / "out.zarr"
    command = "run", photos.images, "--masks", photos.masks, "--out", out, "--workers", 1, "--json"
    jobs = [start(*command), start(*command)]
    outputs = [job.communicate() for job in jobs]
    computed = [json.loads(stdout)["computed"] for stdout, _ in outputs if stdout]
    assert sum(computed) == photos.count
    for job, (_, stderr) in zip(jobs, outputs, strict=True):
        assert job.returncode == 0 or "is being written by" in stderr
    assert_same_results(out, finished)


@pytest.fixture
def small_disk(tmp_path):
    """A file system of its own, and a function that changes its mount options."""
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield disk, lambda options: subprocess.check_call(["mount", "-o", f"remount,{options}", disk])
    subprocess.check_call(["umount", "--lazy", disk])


def test_a_full_or_read_only_disk_is_named_and_resumes(photos, finished, client, small_disk):
    disk, remount = small_disk
    arguments = photos.images, disk / "out.zarr", photos.masks, client
    for options, cause in [
        ("size=40k", "No space"),
        ("size=400k", "No space"),
        ("ro", "Read-only"),
    ]:
        wait_until(lambda: not any(client.processing().values()))
        remount(options)
        with pytest.raises(PseDaskError, match=f"cannot write .*{cause}"):
            pse_dask.run(*arguments, shard_size=2)
    assert pse_dask.status(disk / "out.zarr").failed == 0
    remount("rw,size=50m")
    pse_dask.run(*arguments)
    assert_same_results(disk / "out.zarr", finished)


@pytest.fixture
def one_worker_runs(client):
    worker = next(iter(client.nthreads()))
    return lambda code: client.run(exec, code, {}, workers=[worker])


def test_a_worker_with_another_version_is_caught_first(photos, client, one_worker_runs, tmp_path):
    one_worker_runs("import pse_dask; pse_dask.__version__ = '0.0.0'")
    try:
        with pytest.raises(PseDaskError, match=r"has pse-dask 0\.0\.0"):
            pse_dask.run(photos.images, tmp_path / "out.zarr", client=client)
    finally:
        one_worker_runs(f"import pse_dask; pse_dask.__version__ = {pse_dask.__version__!r}")
    assert pse_dask.status(tmp_path / "out.zarr").pending == photos.count


def test_a_worker_that_cannot_see_the_photos_is_caught_first(photos, tmp_path):
    hide = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmpfs "$0" && exec "$@"']
    hide.append(str(photos.images.parent))
    if not shutil.which("unshare") or subprocess.run([*hide, "true"]).returncode:
        pytest.skip("needs the right to make a mount namespace")
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        dask_worker = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address]
        flags = ["--host", "127.0.0.1", "--no-nanny", "--dashboard-address", "127.0.0.1:0"]
        with subprocess.Popen([*hide, *dask_worker, *flags], stderr=subprocess.DEVNULL) as worker:
            try:
                with pytest.raises(PseDaskError, match=f"cannot see {photos.images}"):
                    pse_dask.run(
                        photos.images, tmp_path / "out.zarr", scheduler=cluster.scheduler_address
                    )
            finally:
                worker.kill()
    assert pse_dask.status(tmp_path / "out.zarr").pending == photos.count
