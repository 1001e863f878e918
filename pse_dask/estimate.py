"""One photo in, its saliency map out."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pse_dask.core.arrays import as_prior, as_rgb
from pse_dask.core.maps import saliency_map
from pse_dask.core.presets import PRESETS, SOLVERS


def saliency(
    image: ArrayLike,
    preset: str = "fast",
    *,
    q: float = 0.1,
    solver: str = "pse",
    prior: ArrayLike | None = None,
    shape: tuple[int, int] | None = None,
) -> NDArray[np.uint8]:
    """Estimate how salient each pixel of a photo is.

    The method is that of Aytekin, Iosifidis and Gabbouj, "Probabilistic Saliency Estimation".
    The same arguments always give the same bytes, and threads may call this side by side.

    Parameters
    ----------
    image : (H, W) or (H, W, C) array
        Grey or RGB, with or without alpha; transparency counts as white. Floats and bools run
        from 0 to 1, uint16 from 0 to 65535, and other integers from 0 to 255.
    preset : str
        "fast", or "paper" for the authors' own graph.
    q : float
        The strength of the background prior, as a share of the graph's largest degree.
    solver : str
        "pse", or a method that the paper compares it with: "qcut", "pse-first-eigenvector",
        "diffusion" or "manifold-ranking". The last two do not use `q`.
    prior : (H, W) array, optional
        The paper's V: non-negative, and high where the photo is known to be background. Only its
        proportions count; `q` sets its strength. It replaces the default, the photo's edge, and
        no frame is then cropped.
    shape : (int, int), optional
        The height and width of the map, if not the image's.

    Returns
    -------
    (H, W) uint8 array
        From 0 to 255, the most salient. A frame or letterbox gets 0, and so does a flat image.

    Raises
    ------
    ValueError
        If an argument is not as described here.
    """
    if preset not in PRESETS:
        raise ValueError(f"unknown preset {preset!r}; choose from {', '.join(PRESETS)}")
    if solver not in SOLVERS:
        raise ValueError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
    if not (isinstance(q, Real) and 0 < q < math.inf):
        raise ValueError(f"q must be a positive, finite number; got {q!r}")
    rgb = as_rgb(image)
    size = rgb.shape[0], rgb.shape[1]
    return saliency_map(
        rgb,
        PRESETS[preset],
        q=float(q),
        solver=solver,
        prior=None if prior is None else as_prior(prior, size),
        shape=size if shape is None else _as_shape(shape),
    )


def _as_shape(shape: tuple[int, int]) -> tuple[int, int]:
    if np.shape(shape) != (2,) or not all(isinstance(n, Integral) and n > 0 for n in shape):
        raise ValueError(f"shape must be two positive integers, (height, width); got {shape!r}")
    return int(shape[0]), int(shape[1])
