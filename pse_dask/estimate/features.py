"""A grid of feature vectors over a photo, and how its cells lie over the pixels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pse_dask.estimate.frame import Box
from pse_dask.estimate.graph import Floats


@dataclass(frozen=True)
class Features:
    """A grid of cells that covers the `box` of a photo."""

    box: Box
    vectors: Floats
    """(h, w, C), compared by their direction."""
    attention: Floats | None = None
    """(h, w), positive: how much a model looked at each cell."""

    def cells(self, part: Box, shape: tuple[int, int]) -> NDArray[np.intp]:
        """Return the flat index of the cell under each pixel of `part`, once resized to `shape`."""

        def along(axis: int, offset: int) -> NDArray[np.intp]:
            centres = offset + (np.arange(shape[axis]) + 0.5) * part.shape[axis] / shape[axis]
            return (centres * self.vectors.shape[axis] / self.box.shape[axis]).astype(np.intp)

        rows, columns = along(0, part.top - self.box.top), along(1, part.left - self.box.left)
        return rows[:, None] * self.vectors.shape[1] + columns

    def spread(
        self, values: Floats, part: Box, shape: tuple[int, int], resampling: Image.Resampling
    ) -> Floats:
        """Interpolate the cells' (h, w) values at the pixels of `part`, once resized to `shape`."""
        (rows, columns), (height, width) = values.shape, self.box.shape
        left, right = ((x - self.box.left) * columns / width for x in (part.left, part.right))
        top, bottom = ((y - self.box.top) * rows / height for y in (part.top, part.bottom))
        image = Image.fromarray(values).resize(shape[::-1], resampling, (left, top, right, bottom))
        return np.asarray(image)
