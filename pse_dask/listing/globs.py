"""Shell-style patterns, the same on a disk and on S3: `*`, `?`, `[a-z]`, `**` and braces."""

import fnmatch
import re
from collections.abc import Callable, Iterator, Sequence

from pse_dask.files import Storage, is_local

_MAGIC = re.compile(r"[*?]|\[.+\]|\{.*(,|\.\.).*\}")
_BRACES = re.compile(r"\{(?:(\d+)\.\.(\d+)|([^{}]*,[^{}]*))\}")


class Glob:
    """The files below `folder` that match `parts`. A matching folder brings all that is in it."""

    def __init__(self, folder: str, parts: Sequence[str] = ()) -> None:
        self.folder = folder
        self._parts = [None if part == "**" else _matcher(part) for part in parts]

    @classmethod
    def parse(cls, location: str, storage: Storage) -> "Glob | None":
        """Split `location` at its first wildcard; None if it has none."""
        parts = location.split("/")
        for index in range(1 if is_local(location) else 3, len(parts)):
            literal = "/".join(parts[: index + 1])
            if _MAGIC.search(parts[index]) and storage.kind(literal) is None:
                return cls("/".join(parts[:index]) or "/", parts[index:])
        return None

    def matches(self, path: str) -> bool:
        return not self._parts or self._match(path.split("/"), 0, partly=False)

    def may_match_below(self, folder: str) -> bool:
        return not self._parts or self._match(folder.split("/"), 0, partly=True)

    def _match(self, names: list[str], index: int, *, partly: bool) -> bool:
        if index == len(self._parts):
            return True
        if not names:
            return partly
        if part := self._parts[index]:
            return part(names[0]) and self._match(names[1:], index + 1, partly=partly)
        return self._match(names, index + 1, partly=partly) or self._match(
            names[1:], index, partly=partly
        )


def _matcher(part: str) -> Callable[[str], bool]:
    spellings = set(_expand_braces(part))  # a set, because a range of shards may be long
    wild = [fnmatch.translate(spelling) for spelling in spellings if _MAGIC.search(spelling)]
    pattern = re.compile("|".join(wild) or "(?!)")
    return lambda name: name in spellings or pattern.match(name) is not None


def _expand_braces(part: str) -> Iterator[str]:
    if not (braces := _BRACES.search(part)):
        yield part
        return
    first, last, listed = braces.groups()
    if listed:
        choices = listed.split(",")
    else:
        choices = [str(number).zfill(len(first)) for number in range(int(first), int(last) + 1)]
    for choice in choices:
        yield from _expand_braces(part[: braces.start()] + choice + part[braces.end() :])
