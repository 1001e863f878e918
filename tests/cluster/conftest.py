import os
import signal
import subprocess
import threading
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest

from tests.support.proxy import proxy_to


class Gate:
    """A proxy's rule that lets a few photos through, and then keeps the reader waiting."""

    def __init__(self, photos):
        self.allowed, self.asked = photos, 0
        self.opened = threading.Event()

    def __call__(self, method, path):
        if path.endswith(".jpg"):
            self.asked += 1
            if self.is_holding():
                self.opened.wait()

    def is_holding(self):
        return self.asked > self.allowed


@pytest.fixture
def machine(s3, tmp_path):
    """Start a command as if on a machine of its own, which stalls after reading `photos` photos."""

    def start(name, command, *, photos=0, env=None):
        folder, gate = tmp_path / name, Gate(photos)
        folder.mkdir()
        proxy = stack.enter_context(proxy_to(s3.endpoint))
        proxy.rule = gate
        stack.callback(gate.opened.set)
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            env=os.environ | {"AWS_ENDPOINT_URL": proxy.endpoint, "TMPDIR": folder} | (env or {}),
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        stack.enter_context(process)

        def kill():
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()

        stack.callback(kill)
        return SimpleNamespace(process=process, gate=gate, kill=kill)

    with ExitStack() as stack:
        yield start
