"""The paper's claims, checked against dense float64 algebra on graphs of random images."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pse_dask.estimate.colour import affinity_colours, lab_planes
from pse_dask.estimate.graph import Graph, build_graph
from pse_dask.estimate.rings import find_rings
from pse_dask.estimate.slic import slic
from pse_dask.estimate.solvers import DIFFUSION_EPSILON, RANKING_MU, solve

examples = settings(max_examples=25, deadline=None, derandomize=True)


@dataclass(repr=False)
class Problem:
    graph: Graph
    background: np.ndarray
    q: float

    def solve(self, solver="pse"):
        return solve(self.graph, self.background, q=self.q, solver=solver).astype(float)

    def matrices(self):
        """W, the diagonal of D, and H."""
        w = self.graph.dense()
        d = w.sum(axis=1)
        return w, d, np.diag(d + self.q * d.max() * self.background) - w


@st.composite
def problems(draw, symmetric=None):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    # Flat patches give the widest range of weights.
    patches = rng.integers(0, 256, (draw(st.integers(3, 7)), draw(st.integers(3, 7)), 3), np.uint8)
    rgb = patches.repeat(9, axis=0).repeat(9, axis=1)
    count = draw(st.integers(20, 150))
    superpixels = slic(lab_planes(rgb), rgb.shape[1], count, compactness=20.0, iterations=2)
    graph = build_graph(
        find_rings(superpixels, draw(st.sampled_from([(1,), (1, 4), (1, 2, 4, 8, 16)]))),
        affinity_colours(superpixels.mean_rgb(rgb)),
        floor=1e-5,
        symmetric=draw(st.booleans()) if symmetric is None else symmetric,
    )
    q = draw(st.sampled_from([0.001, 0.1, 10]))
    return Problem(graph, superpixels.on_edge.astype(np.float32), q)


@examples
@given(problems())
def test_p_is_the_probability_mass_function_of_eq_6(problem):
    p = problem.solve()
    h = problem.matrices()[2]
    assert (p > 0).all()
    assert_allclose(p, np.linalg.solve(h, np.ones(len(p))), rtol=2e-5)
    assert (p / np.linalg.inv(h).sum()).sum() == pytest.approx(1, rel=2e-5)


@examples
@given(problems(symmetric=True))
def test_p_minimises_eq_3(problem):
    p, h = problem.solve(), problem.matrices()[2]
    p /= p.sum()
    for other in np.random.default_rng(0).dirichlet(np.ones(len(p)), 10):
        for step in (-0.01, 0.01, 1):
            rival = p + step * (other - p)
            assert p @ h @ p < rival @ h @ rival


@examples
@given(problems(symmetric=True))
def test_p_is_the_spectral_sum_of_eq_11(problem):
    values, vectors = np.linalg.eigh(problem.matrices()[2])
    diffusion_maps = vectors / np.sqrt(values)  # eq. 10
    assert_allclose(problem.solve(), (diffusion_maps @ diffusion_maps.T).sum(axis=1), rtol=1e-4)


@examples
@given(problems(symmetric=True))
def test_p_is_the_one_class_solution_of_eq_22(problem):
    phi = np.linalg.cholesky(problem.matrices()[2]).T
    y = np.linalg.lstsq(phi.T @ phi, np.ones(len(phi)))[0]
    assert_allclose(problem.solve(), y, rtol=1e-4)


@examples
@given(problems())
def test_a_uniform_prior_gives_equal_probabilities(problem):
    problem.background[:] = 1
    p = problem.solve()
    assert_allclose(p, p[0], rtol=1e-5)


@examples
@given(problems())
def test_the_spectral_solvers_find_the_ground_state(problem):
    values, vectors = np.linalg.eig(problem.matrices()[2])
    z = np.abs(vectors[:, values.real.argmin()])
    assert_allclose(problem.solve("pse-first-eigenvector"), z, atol=1e-3)
    assert_allclose(problem.solve("qcut"), z * z, atol=1e-3)


@examples
@given(problems())
def test_the_seeded_solvers_follow_eqs_29_and_31(problem):
    w, d, _ = problem.matrices()
    seed, identity = 1 - problem.background, np.eye(len(d))
    diffused = np.linalg.solve(np.diag(d) - w + DIFFUSION_EPSILON * d.mean() * identity, seed)
    assert_allclose(problem.solve("diffusion"), diffused, rtol=1e-4)
    ranked = np.linalg.solve(identity - w / np.sqrt(np.outer(d, d)) / (1 + RANKING_MU), seed)
    assert_allclose(problem.solve("manifold-ranking") * (1 + RANKING_MU), ranked, rtol=1e-4)
