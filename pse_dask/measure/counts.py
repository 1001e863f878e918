"""What follows from the pixel counts at 256 thresholds, for one image or a stack of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

LEVELS = 256
HALF = 128
"""The threshold that makes a mask of a map."""
BETA_SQUARED = 0.3

Integers = NDArray[np.int64]
Doubles = NDArray[np.float64]

# v is the count of thresholds 1…v, and v² the sum of their 2τ − 1, so errors need no histogram.
_ODD = 2 * np.arange(1, LEVELS, dtype=np.int64) - 1


@dataclass(frozen=True, eq=False)
class Counts:
    """Object and background pixels whose saliency is at least τ, with τ on the last axis.

    A ratio with nothing to divide by is 0; `objects` and `background` say where that happens.
    """

    true_positives: Integers
    false_positives: Integers

    @property
    def objects(self) -> Integers:
        """Pixels in the mask, on a last axis of length one."""
        return self.true_positives[..., :1]

    @property
    def background(self) -> Integers:
        return self.false_positives[..., :1]

    @property
    def pixels(self) -> Integers:
        return self.objects + self.background

    @cached_property
    def precision(self) -> Doubles:
        return self.true_positives / np.maximum(self.true_positives + self.false_positives, 1)

    @cached_property
    def recall(self) -> Doubles:
        return self.true_positives / np.maximum(self.objects, 1)

    @property
    def false_positive_rate(self) -> Doubles:
        return self.false_positives / np.maximum(self.background, 1)

    @property
    def f_measure(self) -> Doubles:
        return f_measure(self.precision, self.recall)

    @property
    def iou(self) -> Doubles:
        """Intersection over union of the mask and the pixels detected at τ = 128."""
        hits, false_alarms = self.true_positives[..., HALF], self.false_positives[..., HALF]
        return hits / np.maximum(self.objects[..., 0] + false_alarms, 1)

    @property
    def mae(self) -> Doubles:
        errors = self.false_positives[..., 1:] + self._missed[..., 1:]
        return errors.sum(axis=-1) / (255 * self.pixels[..., 0])

    @property
    def mse(self) -> Doubles:
        errors = self.false_positives[..., 1:] + self._missed[..., :0:-1]
        return errors @ _ODD / (255**2 * self.pixels[..., 0])

    @property
    def e_measure(self) -> Doubles:
        """The enhanced-alignment measure (Fan et al., IJCAI 2018) of each thresholded map."""
        hits, false_alarms = self.true_positives, self.false_positives
        rejections = self.background - false_alarms
        detected, truth = (hits + false_alarms) / self.pixels, self.objects / self.pixels
        # Two binary maps hold four kinds of pixel, and each kind has one alignment.
        aligned = (
            hits * _enhanced_alignment(1 - detected, 1 - truth)
            + false_alarms * _enhanced_alignment(1 - detected, -truth)
            + self._missed * _enhanced_alignment(-detected, 1 - truth)
            + rejections * _enhanced_alignment(-detected, -truth)
        )
        # A flat mask has no deviation to align with, so the right pixels are counted instead.
        flat = (self.objects == 0) | (self.background == 0)
        return np.where(flat, hits + rejections, aligned) / self.pixels

    @cached_property
    def _missed(self) -> Integers:
        return self.objects - self.true_positives


def f_measure(precision: Doubles, recall: Doubles) -> Doubles:
    """The weighted harmonic mean with β² = 0.3; 0 where both are 0."""
    return _ratio((1 + BETA_SQUARED) * precision * recall, BETA_SQUARED * precision + recall)


def area_under_roc(false_positive_rate: Doubles, recall: Doubles) -> float:
    """Trapezoids through the 256 points of one curve and on to the origin."""
    x, y = false_positive_rate, recall
    return float(((x[:-1] - x[1:]) * (y[:-1] + y[1:])).sum() + x[-1] * y[-1]) / 2


def _enhanced_alignment(a: Doubles, b: Doubles) -> Doubles:
    return (1 + _ratio(2 * a * b, a * a + b * b)) ** 2 / 4


def _ratio(numerator: Doubles, denominator: Doubles) -> Doubles:
    return numerator / np.maximum(denominator, 1e-300)
