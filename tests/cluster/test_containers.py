"""What a container imposes, arranged with the kernel's own namespaces."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.caching import UserProvidedCacheLocator

import pse_dask
from tests.support.commands import COMMAND
from tests.support.stores import assert_same_results

UNSHARE = ["unshare", "--map-root-user", "--mount", "--cgroup"]
PACKAGE = Path(pse_dask.__file__).parent
GIB = 2**30

pytestmark = pytest.mark.skipif(
    not shutil.which("unshare") or subprocess.run([*UNSHARE, "true"]).returncode != 0,
    reason="needs the right to make user and mount namespaces",
)


def contained(setup, *command, **environment):
    """Run `command` in private namespaces, after the shell line `setup`. Return its output."""
    result = subprocess.run(
        [*UNSHARE, "sh", "-ec", f'{setup}; exec "$@"', "sh", *map(str, command)],
        env={name: str(value) for name, value in (os.environ | environment).items()},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    ("limit", "workers"),
    [
        (f"echo 200000 100000 > cpu.max; echo {2 * GIB} > memory.max", 2),
        ("echo 100000 100000 > cpu.max", 1),
        (f"echo {GIB * 3 // 2} > memory.max", 1),
        ("taskset --cpu-list --pid $ONE_CPU $$", 1),
        ("export SLURM_CPUS_PER_TASK=1", 1),
    ],
)
def test_the_default_worker_count_respects_limits(limit, workers):
    cpus = os.sched_getaffinity(0)
    if len(cpus) < 2:
        pytest.skip("needs two CPUs")
    # A container reads its limits from these files. Here they are plain ones, which bind nobody.
    setup = f"mount -t tmpfs tmpfs /sys/fs/cgroup; cd /sys/fs/cgroup; {limit}"
    ask = "from pse_dask.jobs.cluster import default_workers; print(default_workers())"
    assert (
        int(contained(setup, sys.executable, "-c", ask, ONE_CPU=min(cpus)).split()[-1]) == workers
    )


@pytest.mark.slow
def test_a_run_needs_no_home_and_writes_only_its_store_and_tmp(photos, finished, tmp_path):
    # To save time, the fallback cache starts with all kernels but those of the metrics.
    cache = tmp_path / "pse-dask-kernels-0"
    cache.mkdir(mode=0o700)
    name = UserProvidedCacheLocator.get_suitable_cache_subpath(PACKAGE / "estimate/__init__.py")
    shutil.copytree(PACKAGE / "estimate/__pycache__", cache / name)

    setup = """
        unset NUMBA_CACHE_DIR XDG_CACHE_HOME XDG_CONFIG_HOME
        mount --bind "$TMPDIR" "$TMPDIR"
        for folder in "$PACKAGE" "$PYTHON_PREFIX"; do
            mount --bind -o ro "$folder" "$folder"
        done
        mount -o remount,bind,ro /
        cd /
        test ! -w / -a ! -w "$PACKAGE/estimate/__pycache__" -a ! -e "$HOME"
    """.strip()
    store = tmp_path / "out.zarr"
    run = "run", photos.images, "--out", store, "--masks", photos.masks, "--workers", 2
    folders = {"TMPDIR": tmp_path, "PACKAGE": PACKAGE, "PYTHON_PREFIX": sys.prefix}
    contained(setup, *COMMAND, *run, HOME="/no-home", **folders)

    assert_same_results(store, finished)
    assert list(cache.glob("measure_*/*.nbc"))
