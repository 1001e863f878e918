import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import color, measure, metrics, segmentation

from pse_dask.estimate.colour import affinity_colours, lab_planes
from pse_dask.estimate.slic import slic


def segment(rgb, count, iterations=10):
    return slic(lab_planes(rgb), rgb.shape[1], count, compactness=20.0, iterations=iterations)


def colour_error(rgb, labels):
    lab = color.rgb2lab(rgb)
    means = [ndimage.mean(lab[..., c], labels, np.arange(labels.max() + 1)) for c in range(3)]
    return np.linalg.norm(lab - np.stack(means, axis=1)[labels], axis=2).mean()


def test_lab_is_scikit_images():
    rgb = np.random.default_rng(0).integers(0, 256, (90, 101, 3), np.uint8)
    rgb[0, :3] = [[0, 0, 0], [255, 255, 255], [23, 23, 23]]
    ours = lab_planes(rgb)[..., :101].transpose(1, 2, 0)
    np.testing.assert_allclose(ours, color.rgb2lab(rgb), atol=0.1)


def test_affinity_colours_skip_the_division_by_255():
    means = np.random.default_rng(0).uniform(1, 255, (50, 3)).astype(np.float32)
    lab = color.xyz2lab(((means + 0.099) / 1.099) ** 2.222 @ color.colorconv.xyz_from_rgb.T)
    np.testing.assert_allclose(affinity_colours(means).T, lab / lab.max(), atol=1e-3)


@pytest.mark.parametrize("count", [150, 600])
def test_slic_agrees_with_scikit_images(photo, count):
    ours = segment(photo, count).labels()
    theirs = segmentation.slic(photo, count, compactness=20, start_label=0, min_size_factor=0.25)
    assert ours.max() == pytest.approx(theirs.max(), rel=0.1)
    assert colour_error(photo, ours) < 1.05 * colour_error(photo, theirs)

    step = round(np.sqrt(ours.size / count))
    y, x = np.indices(ours.shape) // step
    disagreement = metrics.variation_of_information(ours, theirs).sum()
    assert disagreement < 0.7 * metrics.variation_of_information(y * 1000 + x, theirs).sum()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 130), st.integers(1, 130), st.integers(1, 300), st.integers(1, 256))
def test_superpixels_are_a_connected_partition_that_knows_itself(height, width, count, noise):
    rgb = np.random.default_rng(count).integers(0, noise, (height, width, 3), np.uint8)
    superpixels = segment(rgb, count, iterations=3)
    labels = superpixels.labels()
    assert set(labels.ravel()) == set(range(superpixels.count))
    assert measure.label(labels, background=-1, connectivity=1).max() == superpixels.count

    sides = [(labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])]
    pairs = {frozenset(pair) for a, b in sides for pair in zip(a[a != b], b[a != b], strict=True)}
    assert {frozenset(pair) for pair in superpixels.touching} == pairs
    edge = {*labels[0], *labels[-1], *labels[:, 0], *labels[:, -1]}
    assert set(np.flatnonzero(superpixels.on_edge)) == edge

    green = superpixels.mean_rgb(rgb)[:, 1].copy()
    np.testing.assert_allclose(green, superpixels.mean(rgb[..., 1]), rtol=1e-6)
    np.testing.assert_array_equal(superpixels.paint(green), green[labels])
