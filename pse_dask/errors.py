"""The two kinds of trouble: one stops the job, the other fails one image."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pse_dask.summary import Summary


class PseDaskError(Exception):
    """The job cannot go on. The message is one line that names the cause."""


class StorageError(PseDaskError):
    """A disk or an object store let us down. No image is to blame."""


class UsageError(PseDaskError, ValueError):
    """An option has a value that can never work."""


class NotDoneError(PseDaskError, KeyError):
    """A row has no map: it is pending, or it failed."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class TooManyFailedError(PseDaskError):
    """The job finished, but more images failed than `max_failure_rate` allows. See `summary`."""

    summary: "Summary"


class IgnoredOptionWarning(UserWarning):
    """An option was given where it has no effect."""


class ImageError(Exception):
    """One file cannot be used. The message becomes that row's reason."""


class TooLargeError(ImageError):
    """A file is past the byte limit."""

    @classmethod
    def check(cls, size: int, limit: int | None) -> None:
        if limit is not None and size > limit:
            raise cls(
                f"too large: {size / 1e6:.1f} MB is over the limit of {limit / 1e6:g} MB "
                "(--max-megabytes)"
            )
