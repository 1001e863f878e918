import json

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from pse_dask.measure.aggregate import Aggregate
from pse_dask.measure.scores import measure

SHAPES = [(1, 7), (9, 1), (2, 2), (23, 31), (40, 301)]


def random_pair(shape, seed=0):
    """A map, and a mask with both classes that has something to do with it."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=shape), 2) + rng.normal(0, 0.01, shape)
    mask = field > np.quantile(field, 0.7)
    return (100 * mask + rng.integers(0, 156, shape)).astype(np.uint8), mask


@pytest.mark.parametrize("shape", SHAPES)
def test_basic_scores_follow_their_definitions(shape):
    saliency, mask = random_pair(shape)
    scores = measure(saliency, mask)
    detected = saliency >= np.arange(256)[:, None, None]
    hits, false_alarms = detected[:, mask].sum(axis=1), detected[:, ~mask].sum(axis=1)
    assert scores["true_positives"].tolist() == hits.tolist()
    assert scores["false_positives"].tolist() == false_alarms.tolist()
    assert scores["mean_saliency"] == pytest.approx(saliency.mean() / 255)
    assert scores["salient_area"] == pytest.approx((saliency >= 128).mean())
    assert scores["mae"] == pytest.approx(np.abs(saliency / 255 - mask).mean())
    assert scores["mse"] == pytest.approx(((saliency / 255 - mask) ** 2).mean())
    f = 1.3 * hits / (0.3 * mask.sum() + hits + false_alarms)
    assert scores["max_f"] == pytest.approx(f.max())
    # The AUC is the chance that an object pixel outranks a background pixel, ties counting half.
    outranks = np.sign(saliency[mask].astype(np.int16)[:, None] - saliency[~mask])
    assert scores["auc"] == pytest.approx((outranks.mean() + 1) / 2)
    assert measure(saliency) == {
        name: scores[name] for name in ("mean_saliency", "salient_area", "confidence")
    }


def plain_s_measure(saliency, mask):
    def uniformity(x):
        return 2 * x.mean() / (x.mean() ** 2 + 1 + (x.std(ddof=1) if x.size > 1 else 0))

    def similarity(x, y):
        scale = (x.mean() ** 2 + y.mean() ** 2) * (x.var() + y.var())
        covariance = ((x - x.mean()) * (y - y.mean())).mean()
        return 4 * x.mean() * y.mean() * covariance / scale if scale else 1

    s = saliency / 255
    objects = mask.sum() * uniformity(s[mask]) + (~mask).sum() * uniformity(1 - s[~mask])
    y, x = np.argwhere(mask).mean(axis=0).round().astype(int) + 1
    blocks = np.s_[:y, :x], np.s_[:y, x:], np.s_[y:, :x], np.s_[y:, x:]
    regions = sum(s[b].size * similarity(s[b], mask[b]) for b in blocks if s[b].size)
    return max(0, (objects + regions) / 2 / s.size)


def plain_e_measure(detected, mask):
    a, b = detected - detected.mean(), mask - mask.mean()
    return ((1 + 2 * a * b / (a * a + b * b)) ** 2 / 4).mean()


def plain_weighted_f(saliency, mask):
    errors = np.abs(saliency / 255 - mask)
    distance, nearest = ndimage.distance_transform_edt(~mask, return_indices=True)
    blurred = ndimage.gaussian_filter(errors[tuple(nearest)], 5, radius=3, mode="constant")
    hits = (1 - np.minimum(errors, blurred))[mask].sum()
    false_alarms = (errors * (2 - 0.5 ** (distance / 5)))[~mask].sum()
    precision, recall = hits / (hits + false_alarms), hits / mask.sum()
    return 2 * precision * recall / (precision + recall)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("corner_only", [False, True])
def test_later_measures_follow_their_definitions(shape, corner_only):
    saliency, mask = random_pair(shape)
    if corner_only:
        mask[:] = False
        mask[-1, -1] = True
    scores = measure(saliency, mask, all_metrics=True)
    assert scores["s_measure"] == pytest.approx(plain_s_measure(saliency, mask))
    assert scores["weighted_f"] == pytest.approx(plain_weighted_f(saliency, mask), rel=1e-5)
    curve = [plain_e_measure(saliency >= threshold, mask) for threshold in range(256)]
    assert scores["max_e_measure"] == pytest.approx(max(curve))


def test_a_perfect_map_scores_perfectly():
    _, mask = random_pair((23, 31))
    scores = measure(mask * np.uint8(255), mask, all_metrics=True)
    assert scores["mse"] == scores["mae"] == 0
    for name in "auc", "max_f", "s_measure", "max_e_measure", "weighted_f":
        assert scores[name] == pytest.approx(1)


@pytest.mark.parametrize("shape", [(1, 1), (5, 6)])
def test_what_an_empty_or_full_mask_leaves_undefined_is_nan(shape):
    saliency = np.full(shape, 51, np.uint8)
    empty = measure(saliency, np.zeros(shape, bool), all_metrics=True)
    full = measure(saliency, np.ones(shape, bool), all_metrics=True)
    assert {name for name in empty if np.isnan(empty[name]).any()} == {"auc", "max_f", "weighted_f"}
    assert {name for name in full if np.isnan(full[name]).any()} == {"auc"}
    assert (empty["mae"], empty["s_measure"], empty["max_e_measure"]) == (0.2, 0.8, 1)
    assert (full["mae"], full["s_measure"], full["max_e_measure"]) == (0.8, 0.2, 1)


def test_memory_layout_does_not_matter():
    saliency, mask = random_pair((23, 31))
    true_as_255 = (mask * np.uint8(255)).view(bool)
    np.testing.assert_equal(
        measure(np.asfortranarray(saliency), true_as_255, all_metrics=True),
        measure(saliency, mask, all_metrics=True),
    )
    assert saliency.flags.writeable


@pytest.mark.parametrize(
    ("saliency", "mask", "cause"),
    [
        (np.zeros((2, 2)), None, "float64"),
        (np.zeros((2, 2, 3), np.uint8), None, r"\(2, 2, 3\)"),
        (np.zeros((0, 2), np.uint8), None, "at least one pixel"),
        (np.zeros((2, 2), np.uint8), np.zeros((2, 2), np.uint8), "mask must be .* bool"),
        (np.zeros((2, 3), np.uint8), np.zeros((3, 2), bool), "shape"),
    ],
)
def test_bad_arrays_are_refused(saliency, mask, cause):
    with pytest.raises(ValueError, match=cause):
        measure(saliency, mask)


def test_the_authors_maps_score_as_in_pysodmetrics(data):
    def grey(path):
        return np.asarray(Image.open(path).convert("L"))

    rows = [
        measure(grey(path), grey(data / "ecssd/masks" / path.name) > 128, all_metrics=True)
        for path in (data / "authors-maps").glob("*.png")
    ]
    ours = Aggregate.of({name: [row[name] for row in rows] for name in rows[0]}).scalars()
    theirs = json.loads((data / "authors-maps.json").read_text())
    del theirs["source"]
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, abs=1e-4)
