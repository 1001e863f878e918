import numpy as np
import pytest
from numpy.testing import assert_allclose

from pse_dask.estimate import iteration
from pse_dask.estimate.colour import affinity_colours, lab_planes
from pse_dask.estimate.elimination import factorise
from pse_dask.estimate.graph import build_graph
from pse_dask.estimate.rings import find_rings
from pse_dask.estimate.slic import slic


def wide_graph(rgb, symmetric=False):
    superpixels = slic(lab_planes(rgb), rgb.shape[1], 900, compactness=20.0, iterations=2)
    colours = affinity_colours(superpixels.mean_rgb(rgb))
    rings = find_rings(superpixels, (1, 2, 4, 8, 16))
    graph = build_graph(rings, colours, floor=1e-5, symmetric=symmetric)
    assert graph.width > iteration._WIDE
    return graph, (superpixels.on_edge * graph.degrees.max()).astype(np.float32)


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_narrowed_graph_keeps_the_near_links_alone(photo, symmetric):
    graph, _ = wide_graph(photo, symmetric)
    near = graph.narrowed(16)
    apart = np.abs(np.subtract.outer(*[np.arange(graph.size)] * 2))
    assert np.array_equal(near.dense()[apart <= 16], graph.dense()[apart <= 16])
    assert not near.dense()[apart >= 24].any()
    assert near.symmetric == symmetric


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("q", [1e-3, 0.1, 1e6])
def test_the_steps_reach_what_elimination_gives(photo, symmetric, q):
    graph, edge = wide_graph(photo, symmetric)
    exact = factorise(graph, q * edge).solve(1)
    assert_allclose(iteration._iterate(graph, q * edge, 1), exact, atol=5e-4 * np.ptp(exact))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("error")
def test_flat_patches_and_extreme_priors_are_solved_within_a_grey_level(seed):
    # A few flat colours give the strongest far links that there can be.
    rng = np.random.default_rng(seed)
    palette = rng.integers(0, 256, (rng.integers(2, 9), 3), np.uint8)
    side = rng.choice([6, 12, 30])
    rgb = rng.choice(palette, (180 // side, 240 // side)).repeat(side, 0).repeat(side, 1)
    graph, edge = wide_graph(rgb)
    for potential in 0.1 * edge, 1e-12 * edge, edge * (np.arange(graph.size) < 9), edge * 0 + 1:
        exact = factorise(graph, potential).solve(1)
        error = 2e-3 * np.ptp(exact) + 1e-5 * exact.max()
        assert_allclose(iteration.solve_once(graph, potential, 1), exact, atol=error)


def test_steps_that_do_not_converge_give_way_to_elimination(photo, monkeypatch):
    graph, edge = wide_graph(photo)
    monkeypatch.setattr(iteration, "_STEPS", 1)
    assert np.array_equal(iteration.solve_once(graph, edge, 1), factorise(graph, edge).solve(1))
