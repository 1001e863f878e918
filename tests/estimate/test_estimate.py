import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core.dispatcher import Dispatcher
from numpy.testing import assert_array_equal
from PIL import Image

from pse_dask.estimate.presets import SOLVERS
from pse_dask.estimate.saliency import saliency

both_presets = pytest.mark.parametrize("preset", ["fast", "paper"])


@both_presets
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_finds_the_object(scene, preset, solver):
    image, mask = scene
    found = saliency(image, preset, solver=solver)
    assert (found.shape, found.dtype) == (mask.shape, np.uint8)
    assert found[mask].mean() > found[~mask].mean() + (20 if solver == "manifold-ranking" else 100)


@both_presets
def test_padding_gets_zero_and_changes_nothing_inside(photo, preset):
    padding = ((50, 50), (0, 0))
    padded = np.pad(photo, (*padding, (0, 0)), constant_values=255)
    assert_array_equal(saliency(padded, preset), np.pad(saliency(photo, preset), padding))


@both_presets
@pytest.mark.parametrize("shape", [(1, 1), (1, 500), (500, 1), (2, 2), (3, 40_000), (64, 64)])
def test_degenerate_images_give_maps(preset, shape):
    for level in (0, 77, 255):
        assert_array_equal(saliency(np.full(shape, level, np.uint8), preset), np.zeros(shape))
    noise = np.random.default_rng(0).integers(0, 256, (*shape, 3), np.uint8)
    for solver in SOLVERS:
        assert saliency(noise, preset, solver=solver).shape == shape


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(1, 150), st.integers(1, 150)),
    st.integers(1, 40),
    st.sampled_from(SOLVERS),
    st.floats(1e-300, 1e300),
)
def test_any_image_gives_the_same_map_twice(shape, patch, solver, q):
    image = np.random.default_rng(patch).integers(0, 2, (*shape, 3), np.uint8) * 255
    image = image[np.arange(shape[0]) // patch][:, np.arange(shape[1]) // patch]
    first = saliency(image, solver=solver, q=q)
    assert first.shape == shape
    assert_array_equal(saliency(image, solver=solver, q=q), first)


@both_presets
def test_maps_depend_on_neither_history_nor_threads(photo, preset):
    crops = [photo[: 200 - 13 * k, 7 * k :] for k in range(6)]
    alone = [saliency(crop, preset) for crop in crops]
    with ThreadPoolExecutor(4) as pool:
        together = pool.map(lambda crop: saliency(crop, preset), crops[::-1] * 2)
    for found, expected in zip(together, alone[::-1] * 2, strict=True):
        assert_array_equal(found, expected)


@both_presets
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_uniform_prior_gives_a_flat_map(photo, preset, solver):
    assert not saliency(photo, preset, solver=solver, prior=np.full(photo.shape[:2], 3)).any()


@both_presets
def test_a_prior_says_what_is_background(scene, preset):
    image, mask = scene
    inverted = saliency(image, preset, prior=mask)
    assert inverted[~mask].mean() > 200 > 30 > inverted[mask].mean()
    assert_array_equal(saliency(image, preset, prior=mask * 255.0), inverted)


def test_a_weak_q_lets_the_edge_be_salient(photo):
    assert saliency(photo, q=1e-4)[0].mean() > saliency(photo, q=10)[0].mean()


def test_the_map_comes_at_any_shape(photo):
    full = saliency(photo)
    for shape in [(100, 150), (640, 333), (1, 1)]:
        expected = Image.fromarray(full).resize(shape[::-1], Image.Resampling.BILINEAR)
        found = saliency(photo, shape=shape)
        assert found.shape == shape
        assert shape == (1, 1) or np.abs(found - np.asarray(expected, float)).mean() < 2


def test_every_form_of_an_image_gives_its_map_and_no_new_compile(photo):
    read_only = photo.copy()
    read_only.flags.writeable = False
    opaque = np.full((*photo.shape[:2], 1), 255, np.uint8)
    expected = saliency(photo)
    for form in [
        read_only,
        np.asfortranarray(photo),
        photo[::-1].copy()[::-1],
        photo / 255,
        (photo / 255).astype(np.float16),
        photo.astype(np.int64),
        (photo.astype(np.uint16) * 257).astype(">u2"),
        np.dstack([photo, opaque]),
        Image.fromarray(photo),
        Image.fromarray(photo).convert("CMYK"),
    ]:
        assert_array_equal(saliency(form), expected)
    grey = photo[..., 1]
    for form in [grey, grey[..., None], np.dstack([grey, opaque])]:
        assert_array_equal(saliency(form), saliency(np.dstack([grey] * 3)))
    assert_array_equal(saliency(grey > 99), saliency((grey > 99) * 255))

    saliency(read_only, "paper", q=1, prior=grey, shape=(np.int32(5), 9))
    modules = [
        module for name, module in sys.modules.items() if name.startswith("pse_dask.estimate")
    ]
    kernels = [k for module in modules for k in vars(module).values() if isinstance(k, Dispatcher)]
    assert kernels
    assert [k for k in kernels if len(k.signatures) > 1] == []


def test_transparency_counts_as_white(scene):
    image, mask = scene
    cut_out = np.dstack([image, mask * np.uint8(255)])
    assert_array_equal(saliency(cut_out), saliency(np.where(mask[..., None], image, 255)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": "cat.jpg"}, "got str"),
        ({"image": np.zeros((0, 5, 3))}, "non-empty"),
        ({"image": np.zeros((3, 20, 20))}, "channels last"),
        ({"image": np.full((4, 4), 200.0)}, "within 0…1;"),
        ({"image": np.full((4, 4), np.nan)}, "got nan"),
        ({"image": np.full((4, 4), -1)}, "within 0…255"),
        ({"image": np.zeros((4, 4), complex)}, "real numbers"),
        ({"preset": "slow"}, "unknown preset"),
        ({"solver": "magic"}, "unknown solver"),
        ({"q": 0}, "q must"),
        ({"q": np.nan}, "q must"),
        ({"prior": np.ones((4, 5))}, "image's shape"),
        ({"prior": -np.ones((4, 4))}, "non-negative"),
        ({"prior": np.zeros((4, 4))}, "positive somewhere"),
        ({"shape": (0, 4)}, "shape must"),
        ({"shape": 4}, "shape must"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        saliency(**{"image": np.zeros((4, 4), np.uint8), **arguments})


def test_paper_matches_the_authors_maps(data):
    correlations = []
    for path in sorted((data / "authors-maps").glob("*.png")):
        ours = saliency(Image.open(data / "ecssd" / "images" / f"{path.stem}.jpg"), "paper")
        theirs = np.asarray(Image.open(path).convert("L"))
        correlations.append(np.corrcoef(ours.ravel(), theirs.ravel())[0, 1])
    assert np.median(correlations) >= 0.99
    assert min(correlations) >= 0.97
