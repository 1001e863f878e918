"""The real command, in a process of its own."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil

COMMAND = [sys.executable, "-m", "pse_dask"]


def start(*arguments, env=None, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        env=os.environ | (env or {}),
        start_new_session=True,
        **options,
    )


def cli(*arguments, env=None, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        errors="replace",
        **options,
    )


def summary_of(*arguments, code=0, **options):
    """Run a command with --json, check its exit code, and return what it printed."""
    result = cli(*arguments, "--json", **options)
    assert result.returncode == code, result.stderr
    return json.loads(result.stdout)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {condition}"
        time.sleep(0.02)
    return result


def processes_of(job):
    """The live processes of a command that `start` started, orphans included."""
    members = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, ProcessLookupError):
            if os.getsid(process.pid) == job.pid and process.status() != psutil.STATUS_ZOMBIE:
                members.append(process)
    return members
