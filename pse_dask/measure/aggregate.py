"""A data set's scores as integer sums, which merge in any order to the same bits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pse_dask.measure.counts import LEVELS, Counts, Doubles, Integers, area_under_roc, f_measure

# A score of 1 in fixed point. It resolves 2e-10 and leaves int64 room for two billion images.
_ONE = 2**32
_STORED_SCORES = ("s_measure", "weighted_f")


@dataclass(frozen=True, eq=False)
class Aggregate:
    """Sums over scored images. `Aggregate()` holds none, and merging it changes nothing.

    A mean `x` is kept as the fixed-point sum `x` and the number of its terms, `x_images`.
    """

    sums: Mapping[str, Integers] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: Mapping[str, Any]) -> Self:
        """Sum the stored columns of n ≥ 0 scored images.

        `true_positives` and `false_positives` are (n, 256). `s_measure` and `weighted_f` are
        (n,) and optional; with them the E-measure and the IoU are reported too.
        """
        counts = Counts(_rows(columns["true_positives"]), _rows(columns["false_positives"]))
        if not counts.pixels.all():
            raise ValueError("a row counts no pixel, so it is not that of a scored image")
        has_object, has_background = counts.objects[:, 0] > 0, counts.background[:, 0] > 0
        terms = {
            "precision": counts.precision[has_object],
            "recall": counts.recall[has_object],
            "f_per_image": counts.f_measure[has_object],
            "false_positive_rate": counts.false_positive_rate[has_background],
            "mse": counts.mse,
            "mae": counts.mae,
        }
        for name in filter(columns.__contains__, _STORED_SCORES):
            scores = np.asarray(columns[name], np.float64)
            terms[name] = scores[~np.isnan(scores)]
        if "s_measure" in terms:
            terms["e_measure"] = counts.e_measure
            terms["iou"] = counts.iou[has_object]

        sums = {
            "true_positives": counts.true_positives.sum(axis=0),
            "false_positives": counts.false_positives.sum(axis=0),
        }
        for name, values in terms.items():
            sums[name] = np.rint(values * _ONE).astype(np.int64).sum(axis=0)
            sums[f"{name}_images"] = np.int64(len(values))
        return cls(sums)

    def merge(self, other: "Aggregate") -> "Aggregate":
        """The aggregate of both sets of images."""
        sums = dict(self.sums)
        for name, value in other.sums.items():
            sums[name] = sums[name] + value if name in sums else value
        return Aggregate(sums)

    def curves(self) -> dict[str, Doubles]:
        """Curves over τ = 0…255; all NaN where no image could enter."""
        means = ["precision", "recall", "false_positive_rate", "f_per_image"]
        if "e_measure" in self.sums:
            means.append("e_measure")
        curves = {name: np.full(LEVELS, self._mean(name)) for name in means}
        curves["f"] = f_measure(curves["precision"], curves["recall"])
        curves["f_pooled"] = (
            Counts(self.sums["true_positives"], self.sums["false_positives"]).f_measure
            if self._images("recall")
            else np.full(LEVELS, np.nan)
        )
        return curves

    def scalars(self) -> dict[str, int | float | None]:
        """The summary's figures; None where no image defines one."""
        curves = self.curves()
        scores = {
            "max_f": curves["f"].max(),
            "max_f_per_image": curves["f_per_image"].max(),
            "max_f_pooled": curves["f_pooled"].max(),
            "auc": area_under_roc(curves["false_positive_rate"], curves["recall"]),
            "mse": self._mean("mse"),
            "mae": self._mean("mae"),
        }
        extras = (*_STORED_SCORES, "iou")
        scores |= {name: self._mean(name) for name in extras if name in self.sums}
        if "e_measure" in curves:
            scores["max_e_measure"] = curves["e_measure"].max()
        evaluated = self._images("mae")
        return {
            "evaluated": evaluated,
            **{name: None if np.isnan(score) else float(score) for name, score in scores.items()},
            "empty_masks": evaluated - self._images("recall"),
            "full_masks": evaluated - self._images("false_positive_rate"),
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Aggregate) and self._nonzero() == other._nonzero()

    def _nonzero(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in self.sums.items() if value.any()}

    def _images(self, name: str) -> int:
        return int(self.sums.get(f"{name}_images", 0))

    def _mean(self, name: str) -> Any:
        images = self._images(name)
        return self.sums[name] / _ONE / images if images else np.nan


def _rows(counts: ArrayLike) -> Integers:
    return np.asarray(counts, np.int64).reshape(-1, LEVELS)
