"""That the benchmark runs. How fast anything is, is not for a test to say."""

import os
import re
import subprocess
import sys

import pytest

import pse_dask
from workflows.benchmark.exports import build_store
from workflows.benchmark.meters import measure


@pytest.mark.slow
def test_stages_are_timed_and_the_plain_baseline_finds_the_object(photos):
    command = [sys.executable, "-m", "workflows.benchmark", photos.images.parent, "--photos", "2"]
    output = subprocess.check_output([*command, "--only", "rows", "others"], text=True)
    _, rows, others = output.split("\n\n")
    stages = dict(re.findall(r"^    (\w+) +(\d+\.\d\d)", rows, re.MULTILINE))
    assert float(stages["decode_photo"]) > 0
    assert float(stages["decode_mask"]) > 0
    assert float(re.search(r"SciPy PSE.*max F (\S+)", others)[1]) > 0.8


def test_a_commands_usage_is_measured(finished, photos):
    cores = os.sched_getaffinity(0)
    usage = measure("status", finished, jpegs=[(photos.images / "000.jpg").read_bytes()])
    assert usage.cpu > usage.decode > 0
    assert os.sched_getaffinity(0) == cores
    assert usage.total_bytes == usage.client_bytes > 1e6
    with pytest.raises(SystemExit, match="no pse-dask store"):
        measure("status", finished / "nowhere")


def test_the_ready_made_store_is_a_finished_one(tmp_path):
    store = pse_dask.open_store(build_store(tmp_path / "ready.zarr", 3))
    assert [saliency.shape for _, saliency in store.items()] == [(64, 64)] * 3
    assert store.table(["proposals/count"])["proposals/count"].to_pylist() == [1, 1, 1]
