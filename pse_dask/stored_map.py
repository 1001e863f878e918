"""A map as the store holds it, which is also how it travels between processes."""

from dataclasses import dataclass, field
from math import isqrt
from typing import Self

import numpy as np
from numcodecs import Zstd
from numpy.typing import NDArray

from pse_dask.errors import StorageError

Map = NDArray[np.uint8]

ZSTD = Zstd(level=-1, checksum=True)  # on maps, as small as level 1 and a sixth faster


@dataclass(frozen=True, slots=True)
class StoredMap:
    """One zarr chunk: a map of `shape`, padded to a square and compressed."""

    chunk: bytes = field(repr=False)
    shape: tuple[int, int]
    origin: str = "a stored map"

    @classmethod
    def pack(cls, saliency: Map, side: int) -> Self:
        height, width = saliency.shape
        square = np.zeros((side, side), np.uint8)
        square[:height, :width] = saliency
        return cls(ZSTD.encode(square), (height, width))

    def unpack(self) -> Map:
        try:
            square = np.frombuffer(ZSTD.decode(self.chunk), np.uint8)
        except (RuntimeError, ValueError) as error:
            raise StorageError(f"{self.origin} is damaged: {error}") from None
        return square.reshape(isqrt(square.size), -1)[: self.shape[0], : self.shape[1]].copy()
