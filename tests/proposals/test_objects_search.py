from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from PIL import Image

from pse_dask.api.samples import composite
from pse_dask.estimate.presets import DEFAULT_MODEL
from pse_dask.proposals.instances import choose_instances
from pse_dask.proposals.objects import search
from pse_dask.proposals.objects.search import find_objects, fitted_ranking, survey_regions

pytestmark = pytest.mark.skipif(
    not all(map(find_spec, ("torch", "safetensors", "huggingface_hub"))),
    reason="needs the extra: install pse-dask[semantic]",
)

MODEL = {"model": DEFAULT_MODEL, "device": "cpu"}


@pytest.fixture(scope="module")
def scene():
    """Two composites side by side in a letterbox, and the mask of each one's object."""
    photos, masks = zip(*(map(np.asarray, composite(number)) for number in (0, 1)), strict=True)
    bars = ((40, 40), (0, 0))
    both = np.pad(np.hstack(masks) > 127, bars)
    is_left = np.arange(both.shape[1]) < both.shape[1] // 2
    return np.pad(np.hstack(photos), (*bars, (0, 0))), [both & is_left, both & ~is_left]


@pytest.fixture(scope="module")
def surveyed(scene):
    return survey_regions(scene[0], **MODEL)


def test_both_objects_are_outlined_and_the_frame_is_in_no_mask(scene, surveyed):
    found = surveyed.best(500, fitted_ranking(), scene[0].shape[:2])
    masks = np.array([proposal.coarse_mask() for proposal in found])
    _, height, width = masks.shape
    for mask in scene[1]:
        truth = np.asarray(Image.fromarray(mask).resize((width, height)))
        assert max((m & truth).sum() / (m | truth).sum() for m in masks[:5]) > 0.85
    bar = 39 * height // len(scene[0])
    assert not masks[:, :bar].any()
    assert not masks[:, -bar:].any()
    assert masks.any(axis=(1, 2)).all()
    assert len({np.packbits(mask).tobytes() for mask in masks}) == 500
    assert (np.diff([1, *(proposal.score for proposal in found), 0]) <= 0).all()


def test_another_search_for_fewer_gives_the_first_of_them(scene, surveyed):
    few, many = find_objects(scene[0], 7), surveyed.best(100, fitted_ranking(), scene[0].shape[:2])
    assert few == many[:7]
    assert np.array_equal([p.mask() for p in few], [p.mask() for p in many[:7]])


def test_the_instances_are_the_two_objects(scene):
    masks = [instance.mask() for instance in choose_instances(find_objects(scene[0])).values()]
    assert len(masks) == 2
    for truth in scene[1]:
        assert max((mask & truth).sum() / (mask | truth).sum() for mask in masks) > 0.85


def test_a_wider_model_gives_proposals_without_instance_scores(scene, surveyed, monkeypatch):
    usual, wider = find_objects(scene[0]), replace(surveyed, tokens=np.tile(surveyed.tokens, 2))
    monkeypatch.setattr(search, "survey_regions", lambda *_, **__: wider)
    found = find_objects(scene[0])
    assert found == usual
    assert {proposal.instance_score for proposal in found} == {None}


def test_each_cue_has_its_weight(surveyed):
    assert list(surveyed.cues) == list(fitted_ranking().weights)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (300, 400)])
def test_a_flat_image_has_no_objects(shape):
    assert find_objects(np.full((*shape, 3), 90, np.uint8)) == []


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shape", [(1, 2), (3000, 1)])
def test_tiny_and_thin_images_work(shape):
    found = find_objects(np.random.default_rng(0).integers(0, 256, (*shape, 3), np.uint8), 10)
    assert 2 <= len(found) <= 10
    for proposal in found:
        assert proposal.coarse_mask().shape == shape
        assert proposal.coarse_mask().any()
        assert 0 <= proposal.score <= 1
        assert 0 <= proposal.instance_score <= 1


def test_top_must_be_positive():
    with pytest.raises(ValueError, match="top must be a whole number above 0; got 0"):
        find_objects(np.zeros((2, 2, 3), np.uint8), 0)
