"""Whether another machine can take part in a job: our version, and our local paths.

The functions made here are nested, so that they are pickled by value and also run where pse-dask
is missing or different.
"""

import importlib
import os
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import cloudpickle

import pse_dask

T = TypeVar("T")


def inspection(paths: Sequence[str]) -> Callable[[], str | None]:
    """A function that tells what is wrong with the machine that it runs on, if anything."""
    ours = pse_dask.__version__
    visible = [path for path in paths if os.path.exists(path)]

    def inspect() -> str | None:
        version = None
        with suppress(ImportError, AttributeError):
            version = importlib.import_module("pse_dask").__version__
        if version != ours:
            has = f"pse-dask {version}" if version else "no pse-dask"
            return f"has {has}, and the client has version {ours}; install the same on both"
        for path in visible:
            if not os.path.exists(path):
                return f"cannot see {path}; use a shared file system or S3"
        return None

    return inspect


def inspected(task: Callable[[int], T], paths: Sequence[str]) -> Callable[[int], list[T | str]]:
    """A bag's partition: the result of `task`, or what is wrong with the worker that got it."""
    inspect, packed = inspection(paths), cloudpickle.dumps(task)

    def partition(shard: int) -> "list[T | str]":  # quoted, or unpickling would import T
        return [inspect() or pickle.loads(packed)(shard)]

    return partition
