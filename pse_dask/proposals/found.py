"""A proposal as users get it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pse_dask.proposals.rle import edges


@dataclass(frozen=True)
class FoundObject:
    """A part of a photo that may be an object.

    Attributes
    ----------
    box : (int, int, int, int)
        Left, top, width and height, in the pixels of the upright photo. It bounds the mask exactly.
    score : float
        From 0 to 1, on one scale for all photos.
    """

    box: tuple[int, int, int, int]
    score: float
    photo_shape: tuple[int, int] = field(repr=False)
    coarse_mask: Callable[[], NDArray[np.bool_]] = field(repr=False, compare=False)

    def mask(self) -> NDArray[np.bool_]:
        """Return the (H, W) mask, at the size of the upright photo."""
        mask = self.coarse_mask()
        for axis, length in enumerate(self.photo_shape):
            mask = mask.repeat(np.diff(edges(mask.shape[axis], length)), axis)
        return mask


def box_of(mask: NDArray[np.bool_], photo_shape: tuple[int, int]) -> tuple[int, int, int, int]:
    """The box of a mask that is not empty, once that is enlarged to the photo's size."""
    rows, columns = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
    top, bottom = edges(mask.shape[0], photo_shape[0])[[rows[0], rows[-1] + 1]].tolist()
    left, right = edges(mask.shape[1], photo_shape[1])[[columns[0], columns[-1] + 1]].tolist()
    return left, top, right - left, bottom - top
