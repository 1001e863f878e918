import numpy as np
import pytest

from pse_dask.proposals.recall import count_found, objects_in, recall


@pytest.mark.parametrize("true_byte", [1, 255])
def test_objects_are_eight_connected_and_at_least_half_a_percent(true_byte):
    mask = np.zeros((100, 100), np.uint8)
    mask[:5, :5] = mask[5:10, 5:10] = true_byte  # 50 pixels, joined at a corner
    mask[20:27, 20:27] = true_byte  # 49 pixels
    mask[50:, 90:] = mask[51:, :2] = true_byte  # neighbours in memory only
    assert objects_in(mask.view(bool)).tolist() == [
        [0, 0, 10, 10],
        [90, 50, 10, 50],
        [0, 51, 2, 49],
    ]


def test_empty_and_full_masks():
    assert objects_in(np.zeros((4, 5), bool)).shape == (0, 4)
    assert objects_in(np.ones((4, 5), bool)).tolist() == [[0, 0, 5, 4]]
    with pytest.raises(ValueError, match="bool"):
        objects_in(np.ones((4, 5)))


def test_objects_are_counted_by_rank_and_overlap():
    objects = np.array([[0, 0, 10, 10], [20, 0, 10, 10], [40, 0, 10, 10]])
    half, miss, seven_tenths = (0, 0, 10, 5), (0, 50, 5, 5), (20, 0, 7, 10)
    boxes = [half, miss, miss, half, seven_tenths, objects[0], miss, miss, miss, miss, objects[2]]
    found = count_found(boxes, objects)
    assert found.tolist() == [[1, 2, 2], [0, 1, 2]]
    assert recall(found, 4) == {
        "recall_at_1_iou_50": 0.25,
        "recall_at_5_iou_50": 0.5,
        "recall_at_10_iou_50": 0.5,
        "recall_at_1_iou_70": 0,
        "recall_at_5_iou_70": 0.25,
        "recall_at_10_iou_70": 0.5,
    }


def test_nothing_to_find_or_nothing_to_find_it_with():
    box = np.array([[0, 0, 10, 10]])
    assert count_found([], box).tolist() == count_found(box, box[:0]).tolist() == [[0] * 3] * 2
    assert set(recall(count_found(box, box[:0]), 0).values()) == {None}
