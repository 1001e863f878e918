"""From a photo to its saliency map: the stages, in order."""

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pse_dask.core.colour import affinity_colours
from pse_dask.core.frame import Box, find_photo
from pse_dask.core.graph import Graph, colour_graph, link
from pse_dask.core.presets import Preset
from pse_dask.core.resample import enlarge, shrink
from pse_dask.core.slic import LabImage, slic
from pse_dask.core.solvers import solve
from pse_dask.core.superpixels import Superpixels


def saliency_map(
    rgb: NDArray[np.uint8],
    preset: Preset,
    *,
    q: float,
    solver: str,
    prior: NDArray[np.float32] | None,
    shape: tuple[int, int],
) -> NDArray[np.uint8]:
    """Compute the map, of size `shape`, of an (H, W, 3) photo. `pse_dask.saliency` has the rest."""
    height, width, _ = rgb.shape
    # A user's prior says where the background is, and may well point at the frame.
    box = find_photo(rgb) if prior is None else Box(0, height, 0, width)
    small = shrink(rgb, box, preset.pixels)
    lab = LabImage.of(small)
    if prior is not None:
        prior = np.asarray(Image.fromarray(prior).resize(lab.shape[::-1], Image.Resampling.BOX))

    fused = np.zeros(lab.shape, np.float32)
    for count in preset.superpixels:
        superpixels = slic(lab, count, compactness=preset.compactness, iterations=preset.iterations)
        means = superpixels.mean_rgb(small)
        if (means == means[0]).all():  # nothing stands out
            continue
        graph = build_graph(superpixels, means, preset)
        background = superpixels.on_edge if prior is None else superpixels.mean(prior)
        p = solve(graph, background.astype(np.float32), q=q, solver=solver)
        superpixels.paint(stretch(p), fused)
    return enlarge(stretch(fused, 255), box.scaled((height, width), shape), shape)


def build_graph(superpixels: Superpixels, means: NDArray[np.float64], preset: Preset) -> Graph:
    """Link superpixels and weigh the links, given their (n, 3) mean R, G, B."""
    links = link(superpixels, preset.rings)
    colours = affinity_colours(means)
    return colour_graph(links, colours, floor=preset.colour_floor, symmetric=preset.symmetric)


def stretch(values: NDArray[np.float32], top: float = 1) -> NDArray[np.float32]:
    """Scale non-negative values to 0…top. If they differ by rounding alone, return zeros."""
    low, high = values.min(), values.max()
    if high - low <= 2e-5 * high:
        return np.zeros_like(values)
    return (values - low) * (top / (high - low))
