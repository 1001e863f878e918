"""The eight EXIF orientations: reading one from metadata, and applying it."""

import re
import struct
from contextlib import suppress

from numpy.typing import NDArray

_TAG = 274
_INTEGERS = {3: "H", 4: "I", 8: "h", 9: "i"}  # by TIFF's numbers for types
_IN_XMP = re.compile(rb'tiff:Orientation(?:="|>)([0-9])')


def stated(exif: bytes, xmp: bytes) -> int:
    """The orientation in EXIF, else in XMP, else 1. Malformed metadata states nothing."""
    value = _in_exif(exif.removeprefix(b"Exif\0\0")) if exif else None
    if value is None and (found := _IN_XMP.search(xmp)):
        value = int(found[1])
    return valid(value)


def _in_exif(tiff: bytes) -> int | None:
    """Look at this one tag alone: parsing them all is slow, and any of them may be damaged."""
    order = "<" if tiff.startswith(b"II") else ">"
    with suppress(struct.error, KeyError):
        (directory,) = struct.unpack_from(order + "I", tiff, 4)
        (count,) = struct.unpack_from(order + "H", tiff, directory)
        for entry in range(directory + 2, directory + 2 + 12 * count, 12):
            tag, kind = struct.unpack_from(order + "HH", tiff, entry)
            if tag == _TAG:
                return struct.unpack_from(order + _INTEGERS[kind], tiff, entry + 8)[0]
    return None


def valid(value: object) -> int:
    return int(value) if isinstance(value, int) and 1 <= value <= 8 else 1


def upright(stored: NDArray, orientation: int) -> NDArray:
    """A view of an (h, w, ...) array, turned as `orientation` says."""
    turned = stored.swapaxes(0, 1) if orientation > 4 else stored
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return turned[::down, ::across]


def as_stored(turned: NDArray, orientation: int) -> NDArray:
    """The inverse of `upright`."""
    return upright(turned, {6: 8, 8: 6}.get(orientation, orientation))
