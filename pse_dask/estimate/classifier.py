"""Let the photo teach two classifiers what its object looks like: one by features, one by colour.

Their only teacher is PSE's belief about this one photo. docs/semantic.md gives the reasons.
"""

import numpy as np
from numpy.typing import NDArray

from pse_dask.estimate.colour import COLOUR_BINS, colour_bin
from pse_dask.estimate.graph import Floats
from pse_dask.estimate.jit import frozen, kernel

_RIDGE = 1.0  # λ, for vectors of length 1
_FAINT = 0.3  # a lower prediction is taken for background
_SURE_QUANTILE = 0.8  # of the other predictions
_STEEPNESS = 10  # log-odds for each unit of prediction
_UNSEEN = 5  # pixels of the mean belief that every colour starts with
_MOST_CERTAIN = 0.98  # colour may move an outline, but not overrule the features


class Classifier:
    """Ridge regression that learns from superpixels, and judges the cells that they average.

    A cell is purer than an average of cells, so the answer is sharper than the lesson.
    """

    def __init__(self, cells: Floats, superpixels: Floats) -> None:
        """Take the (m, C) unit vectors of the cells, and their (n, C) means in each superpixel."""
        centre = superpixels.mean(axis=0)
        self._cells, self._examples = cells - centre, superpixels - centre
        gram = self._examples @ self._examples.T
        self._inverse = np.linalg.inv(gram + _RIDGE * np.eye(len(gram))).astype(np.float32)

    def learn(self, belief: Floats) -> Floats:
        """Fit the superpixels' (n,) belief. Return how like the object each cell is, in 0…1."""
        weights = self._inverse @ (belief - belief.mean()) @ self._examples
        predictions = np.maximum(self._cells @ weights + belief.mean(), 1e-6)
        # The ridge shrinks a small object's predictions most, so scale them back up.
        candidates = predictions[predictions >= _FAINT * min(1, predictions.max())]
        return np.minimum(predictions / np.quantile(candidates, _SURE_QUANTILE), 1)


def add_colour(likeness: Floats, nearness: Floats, rgb: NDArray[np.uint8]) -> Floats:
    """Return each pixel's belief, from the (h, w) `likeness` of its features and its colour."""
    odds = np.exp(_STEEPNESS * (likeness - 0.5))
    odds *= colour_odds(odds, nearness, rgb)
    return odds / (1 + odds)


def colour_odds(odds: Floats, nearness: Floats, rgb: NDArray[np.uint8]) -> Floats:
    """The odds that each pixel is the object, going by the (h, w) `odds` of all of its colour.

    They are counted over the object and its surroundings, weighted by (h, w) `nearness`.
    """
    colours, sums = np.empty(odds.size, np.uint16), np.zeros((COLOUR_BINS, 2))
    _count_colours(
        frozen(odds).ravel(), frozen(nearness).ravel(), frozen(rgb).reshape(-1, 3), colours, sums
    )
    objects, pixels = sums.T
    shares = (objects + _UNSEEN * objects.sum() / pixels.sum()) / (pixels + _UNSEEN)
    shares = shares.clip(1 - _MOST_CERTAIN, _MOST_CERTAIN).astype(np.float32)
    return (shares / (1 - shares)).take(colours).reshape(odds.shape)


@kernel
def _count_colours(
    odds: Floats,
    nearness: Floats,
    rgb: NDArray[np.uint8],
    colours: NDArray[np.uint16],
    sums: NDArray[np.float64],
) -> None:
    """Give each pixel its colour's bin, and add up each bin's object pixels and all its pixels."""
    for i in range(len(rgb)):
        colours[i] = colour_bin(rgb[i, 0], rgb[i, 1], rgb[i, 2])
        sums[colours[i], 0] += nearness[i] * odds[i] / (np.float32(1) + odds[i])
        sums[colours[i], 1] += nearness[i]
