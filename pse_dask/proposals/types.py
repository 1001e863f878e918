"""The one type of proposal, whether it was cut from a map, found in a photo or read back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pse_dask.proposals.rle import enlarged_edges

Box = tuple[int, int, int, int]
Shape = tuple[int, int]


def _no_mask() -> NDArray[np.bool_]:
    raise ValueError("this proposal was made without a mask")


@dataclass(frozen=True)
class Proposal:
    """A part of a photo that may be an object.

    Attributes
    ----------
    box : (int, int, int, int)
        Left, top, width and height, in the pixels of the upright photo. It bounds the mask exactly.
    score : float
        From 0 to 1, on one scale for all photos.
    threshold : int or None
        If the proposal was cut from a saliency map, the threshold at which it was cut.
    seed : (int, int) or None
        If it was cut from a map, the x and y of one of its pixels in that map.
    instance_score : float or None
        If it was found in a photo, the chance that its box fits one whole object. Instances
        are chosen by it.
    """

    box: Box
    score: float
    threshold: int | None = None
    seed: tuple[int, int] | None = None
    instance_score: float | None = field(default=None, repr=False, compare=False, kw_only=True)
    photo_shape: Shape = field(default=(0, 0), repr=False, compare=False, kw_only=True)
    # Returns the mask on the grid where it was found, which may be smaller than the photo.
    coarse_mask: Callable[[], NDArray[np.bool_]] = field(
        default=_no_mask, repr=False, compare=False, kw_only=True
    )

    def mask(self) -> NDArray[np.bool_]:
        """Return the (H, W) mask, at the size of the upright photo."""
        mask = self.coarse_mask()
        for axis, length in enumerate(self.photo_shape):
            mask = mask.repeat(np.diff(enlarged_edges(mask.shape[axis], length)), axis)
        return mask

    def scaled(self, map_shape: Shape, photo_shape: Shape) -> Self:
        """Enlarge the proposal from a grid of `map_shape` to a photo. Both are (height, width).

        The box still bounds the mask exactly. The seed stays in the map's pixels.
        """
        x, y, width, height = self.box
        top, bottom = enlarged_edges(map_shape[0], photo_shape[0])[[y, y + height]].tolist()
        left, right = enlarged_edges(map_shape[1], photo_shape[1])[[x, x + width]].tolist()
        return replace(self, box=(left, top, right - left, bottom - top), photo_shape=photo_shape)

    @classmethod
    def from_mask(cls, mask: NDArray[np.bool_], score: float) -> Self:
        """Make the proposal of an (h, w) mask that is not empty."""
        top, bottom = np.flatnonzero(mask.any(axis=1))[[0, -1]].tolist()
        left, right = np.flatnonzero(mask.any(axis=0))[[0, -1]].tolist()
        box = left, top, right + 1 - left, bottom + 1 - top
        return cls(box, score, photo_shape=(mask.shape[0], mask.shape[1]), coarse_mask=mask.copy)


FoundObject = Proposal  # its name in `pse_dask`
