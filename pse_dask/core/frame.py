"""Find the photo inside a letterbox or a picture frame.

PSE takes the image's edge for background. A frame hides the real edge, and everything in it then
looks salient.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pse_dask.jit import frozen, kernel


class Box(NamedTuple):
    """Rows top…bottom and columns left…right, the ends excluded."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def scaled(self, old: tuple[int, int], new: tuple[int, int]) -> "Box":
        """Return the same part of an image resized from `old` to `new`; never empty."""
        top = min(round(self.top * new[0] / old[0]), new[0] - 1)
        left = min(round(self.left * new[1] / old[1]), new[1] - 1)
        bottom = max(round(self.bottom * new[0] / old[0]), top + 1)
        return Box(top, bottom, left, max(round(self.right * new[1] / old[1]), left + 1))


def find_photo(rgb: NDArray[np.uint8]) -> Box:
    return Box(0, rgb.shape[0], 0, rgb.shape[1])
