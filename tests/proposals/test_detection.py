import contextlib
import io

import numpy as np
import pytest
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from pse_dask.proposals.detection import Detections, Truth


def random_photo(random):
    def boxes(count):
        return random.uniform([0, 0, 5, 5], [60, 60, 60, 60], (count, 4))

    truth = Truth(boxes(random.integers(0, 6)), boxes(random.integers(0, 2)))
    near = truth.objects.repeat(3, axis=0)
    proposed = np.vstack([near + random.uniform(0, 6, near.shape), boxes(random.integers(0, 110))])
    scores = random.random(len(proposed)) ** 4 + 0.3 * (np.arange(len(proposed)) < len(near))
    order = np.argsort(-scores)
    return proposed[order], scores[order] / 1.3, truth


@pytest.mark.parametrize("seed", range(3))
def test_ap_and_ar_are_pycocotools_however_the_photos_are_split(seed):
    random = np.random.default_rng(seed)
    photos = [random_photo(random) for _ in range(25)]
    annotations, results = [], []
    for image, (boxes, scores, truth) in enumerate(photos):
        common = {"image_id": image, "category_id": 1, "area": 1}
        results += [
            common | {"bbox": list(b), "score": s} for b, s in zip(boxes, scores, strict=True)
        ]
        for crowd, found in enumerate((truth.objects, truth.crowds)):
            annotations += [common | {"bbox": list(box), "iscrowd": crowd} for box in found]
    with contextlib.redirect_stdout(io.StringIO()):
        coco = COCO()
        coco.dataset = {
            "info": {},
            "images": [{"id": image} for image in range(len(photos))],
            "annotations": [entry | {"id": n} for n, entry in enumerate(annotations, 1)],
            "categories": [{"id": 1}],
        }
        coco.createIndex()
        reference = COCOeval(coco, coco.loadRes(results), "bbox")
        reference.params.useCats = 0
        reference.evaluate(), reference.accumulate(), reference.summarize()

    scores = (Detections.of(photos[:7]) + Detections.of(photos[7:])).scores()
    assert scores["ap_50"] == pytest.approx(reference.stats[1], abs=5e-4)
    assert scores["ar_at_100"] == pytest.approx(reference.stats[8])
    assert scores == Detections.of(photos).scores()


def test_corloc_and_recall_ignore_crowds_and_photos_without_objects():
    one, two, elsewhere = [0, 0, 10, 10], [50, 50, 10, 10], [20, 20, 5, 5]
    none = np.empty((0, 4))
    late = np.array([one] + [elsewhere] * 10 + [two], float)
    photos = [
        (late, np.linspace(1, 0.1, 12), Truth(np.array([one, two], float), none)),
        (none, np.empty(0), Truth(np.array([one], float), none)),
        (late[:1], np.ones(1), Truth(none, np.array([one], float))),
    ]
    scores = Detections.of(photos).scores()
    assert (scores["annotated"], scores["objects"], scores["corloc"]) == (3, 3, 0.5)
    assert (scores["recall_at_10_iou_50"], scores["recall_at_100_iou_50"]) == (1 / 3, 2 / 3)
    assert Detections.of(photos[2:]).scores()["ap_50"] is None
