"""Bytes in and out of disks and object stores: whole writes, patient reads, literal names."""

from pse_dask.files.access import Storage
from pse_dask.files.locations import Location, absolute, is_local, join
from pse_dask.files.overlap import overlapped
from pse_dask.files.stamps import File, stamp

__all__ = ["File", "Location", "Storage", "absolute", "is_local", "join", "overlapped", "stamp"]
