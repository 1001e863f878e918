"""Locations are plain strings: an absolute local path, or an fsspec URL."""

import os
import re

from pse_dask.errors import PseDaskError

Location = str | os.PathLike[str]

_URL = re.compile(r"(?:[a-z]+::)*[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_WEB = re.compile(r"https?://([^/?#]*)", re.IGNORECASE)
_CACHES = re.compile(r"^(?:(?:simple|file|block)cache(?:://)?::)+")
_CREDENTIAL = re.compile(
    r"(^|::)[^/]*//[^/]*:[^/]*@|^https?://.*[?&]([\w-]*signature|sig|[\w-]*token)=", re.IGNORECASE
)


def is_local(location: str) -> bool:
    return _URL.match(location) is None


def web_host(location: str) -> str | None:
    """The host and port of a web address, or None for any other location."""
    match = _WEB.match(location)
    return match[1].lower() if match else None


def is_pattern(location: str) -> bool:
    """Whether it may be a glob or a brace pattern, which no server need know as a name."""
    return any(sign in location for sign in "{[*") or ("?" in location and not web_host(location))


def uncached(location: str) -> str:
    """Drop `simplecache::` and its like: a photo is read once, and a store must not be stale."""
    return _CACHES.sub("", location) if "::" in location else location


def absolute(location: Location) -> str:
    """Spell a user's location so that it means the same in any process and folder."""
    text = uncached(os.fspath(location)).removeprefix("file://")
    if is_local(text):
        return os.path.abspath(os.path.expanduser(text))
    if _CREDENTIAL.search(text):
        raise PseDaskError(
            "a URL carries a credential, which would end up in the store; "
            "pass it with --storage-option or in the environment"
        )
    return text if web_host(text) and "?" in text else text.rstrip("/")


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])
