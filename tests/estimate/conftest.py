import numpy as np
import pytest
from skimage import data


@pytest.fixture(scope="session")
def photo():
    """A real photo, 200 × 300."""
    return np.ascontiguousarray(data.coffee()[::2, ::2])


@pytest.fixture(scope="session")
def scene():
    """A red disc on noisy green, and its mask."""
    y, x = np.mgrid[:120, :160]
    mask = np.hypot(y - 55, x - 95) < 28
    image = np.where(mask[..., None], (200, 50, 40), (60, 130, 70))
    noise = np.random.default_rng(0).normal(0, 8, image.shape)
    return (image + noise).clip(0, 255).astype(np.uint8), mask
