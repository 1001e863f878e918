"""Means over each region's pieces and along its outline, for all regions at once."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pse_dask.estimate.graph import Floats
from pse_dask.proposals.objects.pieces import Pieces


class Averages:
    """For m regions of n pieces, given their (m, n) members. None may be the whole photo."""

    def __init__(self, members: NDArray[np.bool_], pieces: Pieces) -> None:
        borders, count = pieces.borders, len(pieces.areas)
        # Most regions are small, so sparse products are the quicker.
        region, piece = np.divmod(np.flatnonzero(members), count)
        held = csr_array((np.ones(len(piece), np.float32), (region, piece)), members.shape)
        each, shape = np.arange(len(borders.inner)), (count, len(borders.inner))
        leaving = csr_array((borders.lengths, (borders.inner, each)), shape)
        entering = csr_array((borders.lengths, (borders.outer, each)), shape)

        self._inside = (held * pieces.areas).tocsr()
        self._outline = (held @ (leaving - entering)).maximum(0)  # inner borders cancel
        self._outer = borders.outer
        self.areas: Floats = self._inside.sum(axis=1)
        self.outlines: Floats = self._outline.sum(axis=1)
        """Their lengths, less what lies on the photo's edge."""

    def inside(self, of_pieces: Floats) -> Floats:
        """(n, C) to (m, C)."""
        return self._inside @ of_pieces / self.areas[:, None]

    def outline(self, of_borders: Floats) -> Floats:
        """(borders, C) to (m, C)."""
        return self._outline @ of_borders / self.outlines[:, None]

    def around(self, of_pieces: Floats) -> Floats:
        """(n, C) to (m, C), over the pieces just outside."""
        return self.outline(of_pieces[self._outer])
