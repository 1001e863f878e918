"""A Dask cluster and an array job, made of real processes that meet only in S3."""

import json
import sys

import dask.config
import psutil
import pytest
from distributed import LocalCluster, Security

import pse_dask
from pse_dask.errors import PseDaskError
from tests.support.commands import COMMAND, wait_until
from tests.support.s3 import free_port
from tests.support.stores import assert_same_results

DASK = [sys.executable, "-m", "dask"]
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def job(photos, finished, s3):
    """Photos, store and masks. It waits for `finished`, whose run compiles the kernels."""
    images, masks = s3.upload(photos.images, "images"), s3.upload(photos.masks, "masks")
    return images, f"{s3.url}/out.zarr", masks


def summary_of(started):
    output, _ = started.process.communicate()
    assert started.process.returncode == 0
    return json.loads(output)


def listening_addresses(started):
    process = psutil.Process(started.process.pid)
    return {
        connection.laddr.ip
        for member in [process, *process.children(recursive=True)]
        for connection in member.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }


@pytest.mark.slow
def test_a_dask_cluster_loses_one_worker_and_gains_another(job, machine, photos, finished):
    images, store, masks = job
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    worker = [*DASK, "worker", address, "--nthreads", 1, "--no-nanny", *ON_LOOPBACK]
    run = ["run", images, "--out", store, "--masks", masks, "--shard-size", 2, "--json"]

    machine("scheduler", [*DASK, "scheduler", "--port", port, *ON_LOOPBACK])
    doomed, survivor = machine("doomed", worker, photos=3), machine("survivor", worker, photos=5)
    client = machine("client", [*COMMAND, *run, "--scheduler", address])
    wait_until(lambda: doomed.gate.is_holding() and survivor.gate.is_holding())
    assert pse_dask.status(store).done == photos.count // 2

    doomed.kill()
    newcomer = machine("newcomer", worker)
    wait_until(newcomer.gate.is_holding)
    newcomer.gate.opened.set()
    survivor.gate.opened.set()

    assert summary_of(client)["done"] == photos.count
    assert client.gate.asked == 0
    assert_same_results(store, finished)


@pytest.mark.slow
def test_an_array_task_is_killed_and_started_again(job, machine, finished, cli):
    _, store, _ = job
    pse_dask.plan(*job, shard_size=2)
    work = [*COMMAND, "work", store, "--workers", 1, "--json"]
    slurm = {"ID": "2", "MIN": "1", "MAX": "3", "COUNT": "3"}
    environments = {
        "batch": {"AWS_BATCH_JOB_ARRAY_INDEX": "0", "PSE_DASK_TASK_COUNT": "3"},
        "slurm": {f"SLURM_ARRAY_TASK_{name}": value for name, value in slurm.items()},
        "kubernetes": {"JOB_COMPLETION_INDEX": "2", "PSE_DASK_TASK_COUNT": "3"},
    }
    tasks = {name: machine(name, work, photos=3, env=env) for name, env in environments.items()}
    wait_until(lambda: all(task.gate.is_holding() for task in tasks.values()))
    assert listening_addresses(tasks["batch"]) == {"127.0.0.1"}

    tasks.pop("slurm").kill()  # halfway through the second of its two shards
    for task in tasks.values():
        task.gate.opened.set()
    assert [summary_of(task)["computed"] for task in tasks.values()] == [4, 4]
    early = cli("reduce", store)
    assert early.returncode == 1
    assert "2 of 12 images are pending" in early.stderr

    again = machine("again", [*work, "--task-index", 1, "--task-count", 3], photos=2)
    assert summary_of(again)["computed"] == 2
    pse_dask.reduce(store)
    assert_same_results(store, finished)


@pytest.mark.slow
def test_tls_comes_from_dasks_configuration(photos, finished, cli, tmp_path):
    ours, strangers = Security.temporary(), Security.temporary()
    store, scheduler_file = tmp_path / "out.zarr", tmp_path / "scheduler.json"
    environment = {}
    for name, pem in [
        ("CA_FILE", ours.tls_ca_file),
        ("CLIENT__CERT", ours.tls_client_cert),
        ("CLIENT__KEY", ours.tls_client_key),
    ]:
        (tmp_path / name).write_text(pem)
        environment[f"DASK_DISTRIBUTED__COMM__TLS__{name}"] = str(tmp_path / name)
    wrong_key = {
        "distributed.comm.tls.ca-file": ours.tls_ca_file,
        "distributed.comm.tls.client.cert": strangers.tls_client_cert,
        "distributed.comm.tls.client.key": strangers.tls_client_key,
        "distributed.comm.timeouts.connect": "1s",
    }

    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        security=ours,
        scheduler_kwargs={"scheduler_file": scheduler_file},
    ) as cluster:
        assert cluster.scheduler_address.startswith("tls://")
        for config in ({}, wrong_key):
            with dask.config.set(config), pytest.raises(PseDaskError, match="cannot reach"):
                pse_dask.run(photos.images, store, scheduler=cluster.scheduler_address)
        arguments = photos.images, "--out", store, "--masks", photos.masks
        result = cli("run", *arguments, "--scheduler-file", scheduler_file, env=environment)
    assert result.returncode == 0, result.stderr
    assert_same_results(store, finished)
