"""The paper's five ways from a graph to a saliency for each node. Equation numbers are its own."""

import numpy as np
from numpy.typing import NDArray

from pse_dask.estimate.elimination import Factors, factorise
from pse_dask.estimate.graph import Graph
from pse_dask.estimate.iteration import solve_once

DIFFUSION_EPSILON = 1e-4
"""ε of eq. 29, as a share of the mean degree. The paper gives no value."""
RANKING_MU = 1.0
"""μ of eq. 31. The paper gives no value; a small one leaves little but √d, which is no saliency."""


def solve(
    graph: Graph,
    background: NDArray[np.float32],
    *,
    q: float,
    solver: str,
    mass: NDArray[np.float32] | float = 1.0,
) -> NDArray[np.float32]:
    """Return each node's saliency, up to a positive factor.

    `background` is the (n,) belief, from 0 to 1, that a node is not salient. It gives the prior,
    V = q · max(D) · background, or for the two seeded solvers the seed, s = 1 − background.
    `mass` is each node's weight in PSE's constraint that p sums to 1; the paper's are all equal.
    """
    degrees = graph.degrees
    if solver == "diffusion":
        epsilon = np.full(graph.size, DIFFUSION_EPSILON * degrees.mean())
        return factorise(graph, epsilon).solve(1 - background)  # eq. 29
    if solver == "manifold-ranking":
        # Eq. 31, as I − D^-½ W D^-½ / (1 + μ) = D^-½ (D − W + μD) D^-½ / (1 + μ).
        root = np.sqrt(degrees)
        return root * factorise(graph, RANKING_MU * degrees).solve(root * (1 - background))

    # Beyond these bounds the map no longer changes, but float32 would overflow.
    strength = min(max(q, 1e-12), 1e12) * degrees.max()
    potential = strength * background  # the V of H = D − W + V, eq. 3
    if solver == "pse":
        return solve_once(graph, potential, mass)  # eq. 8
    hamiltonian = factorise(graph, potential)
    z = _ground_state(hamiltonian, start=hamiltonian.solve(mass))
    if solver == "qcut":
        return z * z  # eqs. 17 and 19
    if solver == "pse-first-eigenvector":
        return z  # the first term of eq. 11, z (zᵀ1) / λ, less its constant factor
    raise ValueError(f"unknown solver {solver!r}")


def _ground_state(hamiltonian: Factors, start: NDArray[np.float32]) -> NDArray[np.float32]:
    """The unit eigenvector of H's least eigenvalue, by Arnoldi's method on H⁻¹.

    ARPACK would do, but its restarts are random, and a map must not depend on what ran before.
    """
    size = len(start)
    steps = min(size, 24)
    basis, images = np.zeros((2, steps, size))
    vector = start.astype(np.float64)
    for step in range(steps):
        length = np.linalg.norm(vector)
        for _ in range(2):  # once leaves too much of the basis behind
            vector = vector - (basis @ vector) @ basis
        if np.linalg.norm(vector) <= 1e-6 * length:  # the basis already holds the answer
            basis, images = basis[:step], images[:step]
            break
        basis[step] = vector / np.linalg.norm(vector)
        vector = images[step] = hamiltonian.solve(basis[step]).astype(np.float64)
    values, vectors = np.linalg.eig(basis @ images.T)
    return np.abs(vectors[:, values.real.argmax()] @ basis).astype(np.float32)
