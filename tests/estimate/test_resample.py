import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from pse_dask.estimate.frame import Box
from pse_dask.estimate.refine import refine
from pse_dask.estimate.resample import enlarge, shrink


@pytest.mark.parametrize("pixels", [1, 40, 700, 2000])
def test_shrink_averages_areas_exactly(photo, pixels):
    box = Box(7, 48, 11, 72)
    small = shrink(photo, box, pixels)
    height, width, _ = small.shape
    assert height * width == pytest.approx(pixels, rel=0.1)
    rows = photo[box.slices].repeat(height, axis=0).reshape(height, 41, 61, 3).mean(axis=1)
    exact = rows.repeat(width, axis=1).reshape(height, width, 61, 3).mean(axis=2)
    np.testing.assert_allclose(small, exact, atol=0.501)


def test_enlarge_is_bilinear_inside_the_box_and_zero_outside():
    levels = np.random.default_rng(0).uniform(0, 255, (9, 14)).astype(np.float32)
    expected = np.zeros((50, 70))
    expected[3:43, 5:66] = Image.fromarray(levels).resize((61, 40), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(enlarge(levels, Box(3, 43, 5, 66), (50, 70)), expected, atol=0.501)


def test_refine_recovers_a_thin_limb():
    body, limb = np.zeros((2, 40, 60), bool)
    body[10:30, 10:30] = limb[18:22, 30:50] = True
    rgb = np.where((body | limb)[..., None], (200, 0, 0), (0, 90, 0)).astype(np.uint8)
    refined = refine(body.astype(np.float32), rgb)
    assert refined[19:21, 32:48].min() > 0.4 * refined.max()
    assert not refined[~ndimage.binary_dilation(body | limb, iterations=2)].any()
