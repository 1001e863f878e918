"""The Dask cluster: the user's own, or a local one that starts only if there is work."""

import logging
import multiprocessing.resource_tracker
import os
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from types import TracebackType
from typing import Any, Self

import dask.config
import dask.system
import distributed.system
import psutil
from distributed import Client, LocalCluster
from distributed.comm import CommClosedError

import pse_dask
from pse_dask.errors import PseDaskError
from pse_dask.sandbox import KEEP_BUFFERS, ONE_THREAD
from pse_dask.settings import Placement

log = logging.getLogger(__name__)

_WORKER_BYTES = 2**30
_MODEL_WORKER_BYTES = 2 * 2**30
_SCHEDULER_FILE_SECONDS = 120

_LOCAL_CONFIG = {
    # Sampling stacks a hundred times a second costs more than it tells about two-line tasks.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
    **{f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in KEEP_BUFFERS.items()},
}


def default_workers(runs_model: bool = False) -> int:
    """One for each core that this container or SLURM job may use, as far as memory allows."""
    cores = min(dask.system.CPU_COUNT, _slurm("CPUS_PER_TASK"))
    # SLURM's limits sit in a nested cgroup, where Dask does not look.
    granted = 2**20 * min(_slurm("MEM_PER_NODE"), cores * _slurm("MEM_PER_CPU"))
    each = _MODEL_WORKER_BYTES if runs_model else _WORKER_BYTES
    return max(1, min(cores, min(distributed.system.MEMORY_LIMIT, granted) // each))


def _slurm(limit: str) -> int:
    """SLURM leaves the variable out, or sets it to 0, where there is no limit."""
    return int(os.environ.get(f"SLURM_{limit}") or 0) or sys.maxsize


class Cluster:
    """A context that connects on first use, and closes whatever it opened."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._is_local = not (placement.client or placement.scheduler or placement.scheduler_file)
        self._opened = ExitStack()
        self.client = placement.client

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: Any, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._opened.__exit__(kind, error, traceback)
        if isinstance(error, CommClosedError | CancelledError):
            raise PseDaskError("the connection to the Dask scheduler was lost") from error

    def size(self, runs_model: bool) -> int:
        """How many shards it computes at once, as far as is known now."""
        local_workers = self._placement.workers or default_workers(runs_model)
        if self._is_local:
            return local_workers
        return max(local_workers, sum(self._connect().nthreads().values()))

    def given(self) -> Client | None:
        """The client of the user's own cluster, if they named one."""
        return None if self._is_local else self._connect()

    def ready(self, tasks: int, paths: Sequence[str], *, runs_model: bool) -> None:
        """Get a `client` whose workers have our version and can see these local paths."""
        if not self._is_local:
            _check_workers(self._connect(), paths)
        elif self.client is None:
            self.client = self._opened.enter_context(_local(min(tasks, self.size(runs_model))))

    def _connect(self) -> Client:
        if self.client is None:
            address, file = self._placement.scheduler, self._placement.scheduler_file
            if file:
                _await_file(file)
            try:
                # TLS comes from Dask's own configuration.
                client = Client(address, scheduler_file=file, set_as_default=False)
            except (OSError, TypeError, ValueError, RuntimeError) as error:
                reason = str(error).splitlines()[0]
                raise PseDaskError(
                    f"cannot reach the scheduler {address or file}: {reason}"
                ) from error
            self.client = client
            self._opened.callback(client.close)
        return self.client


@contextmanager
def _local(workers: int) -> Iterator[Client]:
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_CONFIG))
        stack.enter_context(_main_module_hidden())
        with _interrupts_deferred():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                memory_limit=0,  # the sandboxes hold the memory, where Dask does not look
                silence_logs=logging.CRITICAL,
                env=ONE_THREAD,
            )
            stack.callback(cluster.close)
            client = Client(cluster, set_as_default=False)
            stack.callback(client.close)
        try:
            yield client
        except BaseException:
            _kill_workers(cluster)
            raise


def _kill_workers(cluster: LocalCluster) -> None:
    """Closing would wait for running tasks, hung ones too. The store is safe at any instant."""
    for nanny in list(cluster.workers.values()):
        nanny.close_gracefully()  # so that it starts no new worker
        if nanny.pid:
            with suppress(psutil.Error):
                worker = psutil.Process(nanny.pid)
                for process in [worker, *worker.children()]:
                    process.kill()


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, `__main__` guard or not."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Workers inherit this mask, so a terminal's Ctrl-C reaches only us, and we close them."""
    multiprocessing.resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _await_file(path: str) -> None:
    """Dask would wait for ever, and in silence."""
    if not os.path.exists(path):
        log.info("waiting for the scheduler to write %s", path)
    deadline = time.monotonic() + _SCHEDULER_FILE_SECONDS
    while not os.path.exists(path):
        if time.monotonic() > deadline:
            raise PseDaskError(f"no scheduler wrote {path} within {_SCHEDULER_FILE_SECONDS} s")
        time.sleep(0.2)


def _check_workers(client: Client, paths: Sequence[str]) -> None:
    # Nested, so that it is pickled by value and runs where pse-dask is missing or different.
    def look(paths: Sequence[str]) -> dict[str, Any]:
        import importlib
        import os

        version = None
        with suppress(ImportError):
            version = importlib.import_module("pse_dask").__version__
        return {"version": version, "unseen": [p for p in paths if not os.path.exists(p)]}

    if not client.nthreads():
        log.info("waiting for a worker to join the cluster")
        client.wait_for_workers(1)
    views = client.run(look, [p for p in paths if os.path.exists(p)], on_error="ignore")
    views = {f"worker {address}": view for address, view in views.items()}
    # The scheduler unpickles the task graph, so it needs the package but not the files.
    views["the scheduler"] = client.run_on_scheduler(look, [])
    for name, view in views.items():
        if view["version"] != pse_dask.__version__:
            has = f"pse-dask {view['version']}" if view["version"] else "no pse-dask"
            raise PseDaskError(
                f"{name} has {has}, and the client has version {pse_dask.__version__}; "
                "install the same on both"
            )
        if view["unseen"]:
            raise PseDaskError(
                f"{name} cannot see {view['unseen'][0]}; use a shared file system or S3"
            )
