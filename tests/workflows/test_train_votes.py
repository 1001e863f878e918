"""Training the head whose votes give the instance scores."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy.special import expit

torch = pytest.importorskip("torch", reason="needs the extra: install pse-dask[semantic]")

from safetensors.torch import load_file  # noqa: E402

from pse_dask.proposals.objects.votes import TOKEN_CHANNELS, standardised, trained_head  # noqa: E402
from workflows.objects import views  # noqa: E402
from workflows.objects.score import Photo  # noqa: E402
from workflows.objects.train_votes import calibrate, main, train  # noqa: E402


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)  # several threads spin, and take minutes on a busy machine


def test_a_patch_belongs_to_the_smaller_box_and_a_tiny_object_gets_a_patch():
    large, small, tiny = [0, 0, 6, 4], [1, 1, 3, 3], [6.6, 0.6, 7.3, 1.3]
    view = views.view_of(torch.zeros(4, 9, 1), np.array([large, small, tiny]))
    corners, centrality = view.corners.view(4, 9, 4), view.centrality.view(4, 9)
    for place, box in [((1, 1), small), ((2, 4), large), ((0, 6), tiny)]:
        assert corners[place].tolist() == pytest.approx(box)
        assert centrality[place] > 0
    assert not centrality[:, 8].any()
    assert not views.view_of(torch.zeros(4, 9, 1), np.empty((0, 4))).weights.any()


@pytest.mark.parametrize("size", [(300, 200), (120, 400)])
def test_a_box_follows_its_object_into_every_view(size, tmp_path, monkeypatch):
    picture = Image.new("RGB", size)
    picture.paste("white", (30, 90, 110, 170))
    picture.save(tmp_path / "photo.png")
    photo = Photo(1, tmp_path / "photo.png", size[::-1], np.array([[30.0, 90, 80, 80]]))
    monkeypatch.setattr(views, "_describe", lambda *pair: pair)
    seen = [v for v in views.annotated_views(photo, 60, np.random.default_rng(0)) if len(v[1])]
    assert len(seen) > 10
    for crop, [corners] in seen:
        white = crop.point(lambda value: value > 127).getbbox()
        assert white == pytest.approx(14 * corners, abs=1.5)


def test_a_trained_head_supports_whole_objects_over_parts_and_groups():
    random = np.random.default_rng(0)
    background, left_end, middle, right_end = random.normal(size=(4, TOKEN_CHANNELS))

    def two_objects(x, y):
        tokens = np.tile(background, (5, 9, 1)).astype(np.float32)
        tokens[y : y + 2, x : x + 6] = [left_end, middle, right_end] * 2
        return tokens, np.array([[x, y, x + 3, y + 2], [x + 3, y, x + 6, y + 2]], float)

    scenes = [two_objects(x, y) for x in range(4) for y in range(4)]
    head = train([views.view_of(standardised(tokens), boxes) for tokens, boxes in scenes], 150)
    masks = np.zeros((5, 50, 180), bool)  # a patch is 20 pixels wide and 10 high
    for mask, (left, right) in zip(masks, [(1, 4), (4, 7), (1, 7), (1, 2), (7, 9)], strict=True):
        mask[20:40, 20 * left : 20 * right] = True
    first, second, *others = head.support(two_objects(1, 2)[0], masks)
    assert min(first, second) > 4 * max(others)


def test_calibration_recovers_the_odds():
    random = np.random.default_rng(0)
    inputs = np.c_[random.normal(size=(20_000, 2)), np.ones(20_000)]
    is_hit = random.random(20_000) < expit(inputs @ [2, 0.5, -1])
    assert calibrate(inputs, 1.0 * is_hit, np.ones(20_000)) == pytest.approx([2, 0.5, -1], abs=0.1)


def test_loading_the_head_draws_no_random_numbers():
    state = torch.get_rng_state()
    trained_head.__wrapped__()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
def test_the_command_writes_weights_like_the_shipped_ones(photos, tmp_path, capsys):
    images, boxes = [], []
    for number, path in enumerate(sorted(photos.masks.iterdir())[:6]):
        mask = Image.open(path)
        left, top, right, bottom = mask.getbbox()
        size = {"width": mask.width, "height": mask.height}
        images.append({"id": number, "file_name": f"{path.stem}.jpg", **size})
        box = [left, top, right - left, bottom - top]
        boxes.append({"id": number, "image_id": number, "bbox": box, "iscrowd": 0})
    (tmp_path / "images").symlink_to(photos.images)
    (tmp_path / "instances.json").write_text(json.dumps({"images": images, "annotations": boxes}))
    main([str(tmp_path), "--views", "12", "--steps", "20", "--out", str(tmp_path / "head")])
    weights, shipped = load_file(tmp_path / "head"), trained_head().state_dict()
    assert {n: w.shape for n, w in weights.items()} == {n: w.shape for n, w in shipped.items()}
    assert all(w.isfinite().all() for w in weights.values())
    assert "with --instances" in capsys.readouterr().out
