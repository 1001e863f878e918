import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

from pse_dask.estimate.colour import affinity_colours, lab_planes
from pse_dask.estimate.graph import build_graph
from pse_dask.estimate.rings import find_rings
from pse_dask.estimate.slic import slic


def plain_weights(superpixels, colours, last_hops):
    adjacent = np.zeros((superpixels.count,) * 2)
    adjacent[tuple(superpixels.touching.T)] = 1
    hops = shortest_path(adjacent, directed=False, unweighted=True)
    ring = np.searchsorted(last_hops, hops)
    linked = (hops > 0) & (hops <= last_hops[-1])
    ring_size = np.array(
        [np.bincount(r[h > 0], minlength=9)[r] for r, h in zip(ring, hops, strict=True)]
    )
    distance = ((colours[:, :, None] - colours[:, None]) ** 2).sum(axis=0)
    return linked / ((1e-5 + distance) * (ring_size * linked.sum(axis=1)) ** 2.0)


@pytest.mark.parametrize("count", [6, 70, 600])
@pytest.mark.parametrize("last_hops", [(1,), (2, 3), (1, 4), (1, 2, 4, 8, 16)])
def test_weights_follow_the_formula(photo, count, last_hops):
    superpixels = slic(lab_planes(photo), photo.shape[1], count, compactness=20.0, iterations=2)
    colours = affinity_colours(superpixels.mean_rgb(photo))
    rings = find_rings(superpixels, last_hops)
    weights = plain_weights(superpixels, colours, last_hops)
    mean = np.sqrt(weights * weights.T)
    similarity = np.random.default_rng(0).uniform(0.01, 1, weights.shape).astype(np.float32)
    similarity += similarity.T

    for expected, options in [
        (weights, {"symmetric": False}),
        (mean, {"symmetric": True}),
        (mean * similarity, {"symmetric": True, "similarity": similarity}),
    ]:
        graph = build_graph(rings, colours, floor=1e-5, **options)
        np.testing.assert_allclose(graph.dense(), expected, rtol=1e-5)
        np.testing.assert_allclose(graph.degrees, expected.sum(axis=1), rtol=1e-5)
