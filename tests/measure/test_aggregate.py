import pickle
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pse_dask.measure.aggregate import Aggregate
from pse_dask.measure.scores import measure

IMAGES = 12
EMPTY, FULL = 0, 1


@pytest.fixture(scope="module")
def columns():
    rng = np.random.default_rng(0)
    rows = []
    for share in [0, 1, *rng.uniform(0.2, 0.8, IMAGES - 2)]:
        mask = rng.random(rng.integers(8, 30, 2)) < share
        saliency = (60 * mask + rng.integers(0, 196, mask.shape)).astype(np.uint8)
        rows.append(measure(saliency, mask, all_metrics=True))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def aggregate(columns, rows):
    return Aggregate.of({name: column[list(rows)] for name, column in columns.items()})


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(st.permutations(range(IMAGES)), st.lists(st.integers(0, IMAGES), min_size=2, max_size=2))
def test_any_split_and_any_order_of_merging_give_the_same_bits(columns, order, cuts):
    a, b, c = (aggregate(columns, rows) for rows in np.split(order, sorted(cuts)))
    whole = Aggregate.of(columns)
    for merged in a.merge(b).merge(c), a.merge(b.merge(c)), c.merge(Aggregate()).merge(b.merge(a)):
        assert merged == whole
        assert merged.scalars() == whole.scalars()
        np.testing.assert_equal(merged.curves(), whole.curves())


def test_figures_follow_their_definitions(columns):
    def f(precision, recall):
        return 1.3 * precision * recall / (0.3 * precision + recall + 1e-30)

    hits, false_alarms = columns["true_positives"], columns["false_positives"]
    precision = np.delete(hits / np.maximum(hits + false_alarms, 1), EMPTY, axis=0)
    recall = np.delete(hits, EMPTY, axis=0) / np.delete(hits, EMPTY, axis=0)[:, :1]
    rate = np.delete(false_alarms, FULL, axis=0) / np.delete(false_alarms, FULL, axis=0)[:, :1]
    pooled = hits.sum(0) / np.maximum((hits + false_alarms).sum(0), 1)
    whole = Aggregate.of(columns)

    for name, rows in ("precision", precision), ("recall", recall), ("false_positive_rate", rate):
        np.testing.assert_allclose(whole.curves()[name], rows.mean(0), atol=1e-9)
    assert whole.scalars() == pytest.approx(
        {
            "evaluated": IMAGES,
            "max_f": f(precision.mean(0), recall.mean(0)).max(),
            "max_f_per_image": f(precision, recall).mean(0).max(),
            "max_f_pooled": f(pooled, hits.sum(0) / hits[:, 0].sum()).max(),
            "auc": -np.trapezoid([*recall.mean(0), 0], [*rate.mean(0), 0]),
            "mse": columns["mse"].mean(),
            "mae": columns["mae"].mean(),
            "s_measure": columns["s_measure"].mean(),
            "weighted_f": np.nanmean(columns["weighted_f"]),
            "max_e_measure": np.mean(
                [aggregate(columns, [row]).curves()["e_measure"] for row in range(IMAGES)], axis=0
            ).max(),
            "iou": np.delete(hits[:, 128] / (hits[:, 0] + false_alarms[:, 128]), EMPTY).mean(),
            "empty_masks": 1,
            "full_masks": 1,
        }
    )


@pytest.mark.parametrize(
    ("rows", "undefined"),
    [
        ([], {"max_f", "max_f_per_image", "max_f_pooled", "auc", "mse", "mae"}),
        ([EMPTY], {"max_f", "max_f_per_image", "max_f_pooled", "auc"}),
        ([FULL], {"auc"}),
    ],
)
def test_undefined_figures_are_none(columns, rows, undefined):
    counts = {name: columns[name] for name in ("true_positives", "false_positives")}
    scalars = aggregate(counts, rows).scalars()
    assert {name for name, value in scalars.items() if value is None} == undefined
    assert scalars["evaluated"] == len(rows)
    assert not {"max_e_measure", "iou"} & scalars.keys()


def test_iou_is_the_overlap_at_128_and_leaves_out_empty_masks():
    saliency = np.array([[255, 128, 127, 128, 0]], np.uint8)
    mask = np.array([[True, True, True, False, False]])
    some, none = (Aggregate.of(measure(saliency, m, all_metrics=True)) for m in (mask, mask < 0))
    assert some.merge(none).scalars()["iou"] == 2 / 4
    assert none.scalars()["iou"] is None


def test_sums_hold_a_billion_large_images():
    counts = np.linspace(50_000_000, 1, 256).astype(np.uint32)[None]
    one = Aggregate.of({"true_positives": counts, "false_positives": counts // 3})
    many = reduce(lambda total, _: total.merge(total), range(30), one)
    assert many != one
    assert many.scalars() == pytest.approx(one.scalars() | {"evaluated": 2**30})


def test_it_survives_pickling(columns):
    whole = Aggregate.of(columns)
    assert pickle.loads(pickle.dumps(whole)) == whole


def test_an_unscored_row_is_refused():
    blank = np.zeros((1, 256), np.uint32)
    with pytest.raises(ValueError, match="counts no pixel"):
        Aggregate.of({"true_positives": blank, "false_positives": blank})
