"""Locations are plain strings: an absolute local path, or an fsspec URL."""

import os
import re

from pse_dask.errors import PseDaskError

Location = str | os.PathLike[str]

_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")
_CREDENTIAL = re.compile(
    r"^[^/]*//[^/]*:[^/]*@|^https?://.*[?&]([\w-]*signature|sig|[\w-]*token)=", re.IGNORECASE
)


def is_local(location: str) -> bool:
    return _URL.match(location) is None


def absolute(location: Location) -> str:
    """Spell a user's location so that it means the same in any process and folder."""
    text = os.fspath(location).removeprefix("file://")
    if is_local(text):
        return os.path.abspath(os.path.expanduser(text))
    if _CREDENTIAL.search(text):
        raise PseDaskError(
            "a URL carries a credential, which would end up in the store; "
            "pass it with --storage-option or in the environment"
        )
    return text.rstrip("/")


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])
