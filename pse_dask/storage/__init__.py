"""Bytes in and out of disks and object stores: whole writes, patient reads, literal names."""

from pse_dask.storage.access import Storage
from pse_dask.storage.locations import Location, absolute, is_local, join
from pse_dask.storage.overlap import overlapped

__all__ = ["Location", "Storage", "absolute", "is_local", "join", "overlapped"]
