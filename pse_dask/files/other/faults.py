"""The errors of fsspec's libraries, which share no base class, in the terms of `faults`."""

import ftplib
from socket import gaierror

from pse_dask.errors import ImageError
from pse_dask.files.faults import TransientError, blame

# Parts of the names that aiohttp, requests, httpx and Azure's SDK give to errors of the network.
_BROKEN_LINE = ("Connect", "Timeout", "Payload", "Protocol", "Proxy", "Service", "Incomplete")


def status_of(error: BaseException) -> int:
    """The HTTP status, wherever this library keeps it, or 0."""
    if str(error).startswith("Forbidden:"):  # gcsfs
        return 403
    for holder in (error, getattr(error, "response", None)):
        for name in ("status_code", "status", "code"):
            if isinstance(status := getattr(holder, name, None), int) and status >= 400:
                return status
    return 0


def classify(error: Exception) -> Exception:
    if fault := blame(status_of(error)):
        return fault
    if isinstance(error, IsADirectoryError):
        return ImageError("not a regular file")
    if isinstance(error, ftplib.error_perm) and str(error).startswith("550"):
        return FileNotFoundError(str(error))
    cause = error.__cause__ if isinstance(error.__cause__, ftplib.error_temp) else error
    names = " ".join(kind.__name__ for kind in type(cause).__mro__)
    if isinstance(cause, EOFError | gaierror | ftplib.error_temp) or any(
        w in names for w in _BROKEN_LINE
    ):
        return TransientError(str(cause) or type(cause).__name__)
    return error
