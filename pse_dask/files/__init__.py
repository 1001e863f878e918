"""Bytes in and out of disks, stores and the web: whole writes, patient reads, literal names."""

from pse_dask.files.access import OWN_FAULTS, Storage
from pse_dask.files.locations import Location, absolute, is_local, join, web_host
from pse_dask.files.overlap import overlapped
from pse_dask.files.stamps import File, stamp

__all__ = [
    "OWN_FAULTS",
    "File",
    "Location",
    "Storage",
    "absolute",
    "is_local",
    "join",
    "overlapped",
    "stamp",
    "web_host",
]
