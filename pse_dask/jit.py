"""The one Numba decorator, with a cache that is safe on a cluster."""

import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, without the GIL, and keep the result on disk.

    There is no fast-math, so a kernel gives the same bits whatever vector width a machine has.
    Numba compiles again for each new mix of dtype, layout and writability: pass arrays that came
    from a user through `frozen`.
    """
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _open_cache(function)
    return cast(Function, dispatcher)


def frozen(array: Any) -> Any:
    """Return a C-contiguous, read-only view of `array`, copying only if it has to."""
    view = (array if array.flags.c_contiguous else array.copy(order="C")).view()
    view.flags.writeable = False
    return view


class _SharedCache(FunctionCache):
    """Numba's cache, for many processes at once. Trouble with it costs a compile, no more.

    Numba writes an index and then the code that it names. Without a lock, two writers can give
    one name to different code, and a reader can follow a new index to old code.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would spend a second loading its compiler first. Cached code needs only this.
        rtsys.initialize(target_context)
        try:
            with _locked(self.cache_path):
                return self._load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(OSError), _locked(self.cache_path):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), _locked(self.cache_path):
            super().save_overload(sig, data)


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Hold a lock that the system frees if its holder dies, where the file system has locks."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(Path(folder, "kernels.lock"), os.O_RDWR | os.O_CREAT, 0o666)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _open_cache(function: Callable[..., Any]) -> Any:
    """Cache where Numba would, else in a private temporary folder, else nowhere."""
    with suppress(RuntimeError):  # Numba found no folder that it can write
        return _SharedCache(function)
    config: Any = numba.config
    configured = config.CACHE_DIR
    try:
        config.CACHE_DIR = _private_folder()
        return _SharedCache(function)
    except (OSError, RuntimeError):
        return NullCache()
    finally:
        config.CACHE_DIR = configured


def _private_folder() -> str:
    if sys.platform == "win32":
        return tempfile.gettempdir()  # each user has their own
    folder = Path(tempfile.gettempdir(), f"pse-dask-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache is code that we run, so nobody else may be able to write it.
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return str(folder)
