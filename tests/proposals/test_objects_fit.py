import json

import numpy as np

from pse_dask.proposals.objects.candidates import Candidates
from pse_dask.proposals.objects.search import Survey
from pse_dask.proposals.types import Proposal
from workflows.objects.fit import Example, fit
from workflows.objects.score import DataSet


def test_the_fit_finds_the_telling_cue_and_makes_scores_chances():
    random = np.random.default_rng(0)
    starts = 2 * np.arange(12)
    corners = np.c_[starts, starts, starts + 1, starts + 1]
    candidates = Candidates(np.eye(12, dtype=bool), corners, *np.zeros((3, 12), np.float32))
    examples = []
    for _ in range(300):
        telling, idle = random.normal(size=(2, 12))
        is_object = random.random(12) < 1 / (1 + np.exp(3 - 2 * telling))
        cues = {"telling": telling, "idle": idle}
        survey = Survey(np.arange(12)[None], candidates, cues, frame=None, tokens=None)
        examples.append(Example(survey, np.eye(12)[:, is_object], weight=1))
    ranking = fit(examples)
    assert abs(ranking.weights["telling"] - 2) < 0.25
    assert abs(ranking.weights["idle"]) < 0.2
    assert abs(ranking.bias - (np.log(1.2) - 3)) < 0.3


def test_the_report_scores_masks_at_the_photos_size(tmp_path, capsys):
    def square(number, x):
        outline = [[x, 0, x + 10, 0, x + 10, 10, x, 10]]
        shape = {"bbox": [x, 0, 10, 10], "area": 100, "segmentation": outline}
        return {"id": number, "image_id": 1, "category_id": 5, "iscrowd": 0, **shape}

    truth = {
        "images": [{"id": 1, "file_name": "a.jpg", "height": 20, "width": 40}],
        "annotations": [square(1, 0), square(2, 30)],
        "categories": [{"id": 5}],
    }
    (tmp_path / "instances.json").write_text(json.dumps(truth))
    masks = np.eye(8, dtype=bool).reshape(8, 2, 4)[[0, 5]]
    found = map(Proposal.from_mask, masks, (0.95, 0.25))
    found = [proposal.scaled((2, 4), (20, 40)) for proposal in found]
    DataSet(tmp_path).report([found])
    DataSet(tmp_path).report_instances([found])
    printed = capsys.readouterr().out
    assert "CorLoc 1.000, recall at 10 0.500, recall at 100 0.500, AP50 0.505, AR 0.500" in printed
    assert "mask AP50 0.505" in printed
    assert "0.2: 2.0 a photo, photos with any 1.00, precision 0.50, recall 0.50" in printed
    assert "0.5: 1.0 a photo, photos with any 1.00, precision 1.00, recall 0.50" in printed
    assert (
        "0.3: 1.0 a photo, photos with any 1.00, precision 1.00, recall 0.50, F1 0.667" in printed
    )
