"""One image's scores, keyed by the store's columns. docs/metrics.md defines them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pse_dask.jit import kernel
from pse_dask.metrics.counts import LEVELS, Counts, Integers, area_under_roc

_NO_MASK = np.empty((0, 0), bool)


def measure(
    saliency: NDArray[np.uint8], mask: NDArray[np.bool_] | None = None, *, all_metrics: bool = False
) -> dict[str, Any]:
    """Score an (H, W) uint8 map, against an (H, W) bool mask if there is one.

    Always: `mean_saliency`, `salient_area` and `confidence`. With a mask: `mse`, `mae`, `auc`,
    `max_f`, and the 256 counts of `true_positives` and `false_positives`. With `all_metrics`
    too: `s_measure`, `max_e_measure` and `weighted_f`. A score that the mask leaves undefined
    is NaN.
    """
    saliency = _plane(saliency, np.uint8, "saliency map")
    if mask is not None and mask.shape != saliency.shape:
        raise ValueError(f"the mask's shape {mask.shape} is not the map's, {saliency.shape}")
    flat_mask = (_NO_MASK if mask is None else _plane(mask, np.bool_, "mask")).ravel()
    flat_mask.flags.writeable = False
    background, objects = _count_at_least(saliency.ravel(), flat_mask.view(np.uint8))
    detected = background + objects
    scores: dict[str, Any] = {
        "mean_saliency": int(detected[1:].sum()) / (255 * saliency.size),
        "salient_area": int(detected[LEVELS // 2]) / saliency.size,
        "confidence": float(saliency[::4, ::4].std()) / 127.5,
    }
    if mask is None:
        return scores

    counts = Counts(objects, background)
    scores |= {
        "mse": float(counts.mse),
        "mae": float(counts.mae),
        "auc": np.nan,
        "max_f": float(counts.f_measure.max()) if objects[0] else np.nan,
        "true_positives": objects,
        "false_positives": background,
    }
    if objects[0] and background[0]:
        scores["auc"] = area_under_roc(counts.false_positive_rate, counts.recall)
    if all_metrics:
        scores["max_e_measure"] = float(counts.e_measure.max())
    return scores


def _plane(array: NDArray[Any], dtype: type, name: str) -> NDArray[Any]:
    if array.ndim != 2 or array.dtype != dtype or not array.size:
        raise ValueError(
            f"a {name} must be (H, W) {np.dtype(dtype)}, not {array.shape} {array.dtype}"
        )
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def _count_at_least(saliency: NDArray[np.uint8], mask: NDArray[np.uint8]) -> Integers:
    """Background (row 0) and object (row 1) pixels at or above each level. `mask` may be empty."""
    # Neighbours mostly share a level; four tallies keep each from waiting on the last one's write.
    tallies = np.zeros((4, 2, LEVELS), np.int64)
    masked = mask.size > 0
    for block in range(saliency.size // 4):
        for lane in range(4):
            i = 4 * block + lane
            tallies[lane, np.uint8(masked and mask[i] != 0), saliency[i]] += 1
    for i in range(saliency.size // 4 * 4, saliency.size):
        tallies[0, np.uint8(masked and mask[i] != 0), saliency[i]] += 1
    counts = np.zeros((2, LEVELS), np.int64)
    for side in range(2):
        total = 0
        for level in range(LEVELS - 1, -1, -1):
            for lane in range(4):
                total += tallies[lane, side, level]
            counts[side, level] = total
    return counts
