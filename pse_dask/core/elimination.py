"""Solve (D − W + V) x = b by Gaussian elimination that never subtracts.

The weights span ten orders of magnitude, so in float32 an ordinary LU or Cholesky loses the weak
links, the very ones that outline an object, when it subtracts from the diagonal. Following
Grassmann, Taksar and Heyman (1985), the diagonal is never stored: eliminating a node adds weight to
the links between its neighbours and hands them its share of V, and each pivot is the sum of what is
left in its row. For b ≥ 0 every entry of x is then accurate, however ill-conditioned the matrix is.

A triangle of W is stored as panels of eight columns. Each starts at the first row with a link into
it, since nothing fills in above that. Entry (i, j) lies at `bases[j // 8] + 8 * i + j % 8`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pse_dask.core.graph import Graph
from pse_dask.core.simd import LANES, broadcast, fma, if_less, load, ramp, splat, store, total
from pse_dask.jit import kernel

Floats = NDArray[np.float32]
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Factors:
    """D − W + V, eliminated."""

    bases: Indices
    ends: Indices
    """For each block of eight rows, one past the last panel that it reaches."""
    upper: Floats
    lower: Floats
    """The transposed lower triangle; the very array `upper` when W is symmetric."""
    inverse_pivots: Floats

    def solve(self, right_side: NDArray[Any]) -> Floats:
        """Return (D − W + V)⁻¹ times an (n,) vector."""
        x = np.zeros_like(self.inverse_pivots)
        x[: len(right_side)] = right_side
        _substitute(self.bases, self.ends, self.upper, self.lower, self.inverse_pivots, x)
        return x[: len(right_side)]


def factorise(graph: Graph, potential: NDArray[Any]) -> Factors:
    """Eliminate D − W + V for a connected graph, given V's (n,) diagonal: ≥ 0 and not all 0."""
    panels = -(-graph.size // LANES)
    tops, bases, ends = np.empty((3, panels), np.intp)
    entries = _lay_out(graph.first, graph.second, tops, bases, ends)

    def triangle(weights: Floats) -> Floats:
        values = np.zeros(entries, np.float32)
        _scatter(graph.first, graph.second, weights, bases, values)
        return values

    upper = triangle(graph.forward)
    lower = upper if graph.symmetric else triangle(graph.backward)
    pivots = np.ones(panels * LANES, np.float32)  # the padding: nodes with no links
    pivots[: graph.size] = potential
    shares = np.empty(panels * LANES * LANES, np.float32)
    _eliminate(tops, bases, ends, upper, lower, graph.symmetric, shares, pivots)
    return Factors(bases, ends, upper, lower, pivots)


@kernel
def _lay_out(
    first: NDArray[np.uint32],
    second: NDArray[np.uint32],
    tops: Indices,
    bases: Indices,
    ends: Indices,
) -> int:
    """Find each panel's top row and place in memory. Return the size of a triangle."""
    for panel in range(len(tops)):
        tops[panel] = panel * LANES
    for pair in range(len(first)):
        if first[pair] < tops[second[pair] // LANES]:
            tops[second[pair] // LANES] = first[pair]
    for panel in range(len(tops) - 1, 0, -1):
        tops[panel - 1] = min(tops[panel - 1], tops[panel])
    entries = 0
    for panel in range(len(tops)):
        top_block = tops[panel] // LANES
        bases[panel] = entries - top_block * LANES * LANES
        entries += (panel + 1 - top_block) * LANES * LANES
        for block in range(top_block, panel + 1):
            ends[block] = panel + 1
    return entries


@kernel
def _scatter(
    first: NDArray[np.uint32],
    second: NDArray[np.uint32],
    weights: Floats,
    bases: Indices,
    values: Floats,
) -> None:
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        values[np.uintp(bases[j // LANES] + LANES * i + j % LANES)] = weights[pair]


@kernel
def _eliminate(
    tops: Indices,
    bases: Indices,
    ends: Indices,
    upper: Floats,
    lower: Floats,
    symmetric: bool,
    shares: Floats,
    pivots: Floats,
) -> None:
    """Eliminate in place, eight rows at a time. `pivots` comes as V and leaves as 1 / pivot."""
    for block in range(len(tops)):
        start, end, diagonal = block * LANES, ends[block], bases[block]
        _update_block(tops, bases, block, end, upper, lower, pivots, shares)
        if not symmetric:
            _update_block(tops, bases, block, end, lower, upper, pivots, shares)
        for i in range(start, start + LANES):
            # Finish row i with the rows above it in its block.
            for side in range(1 if symmetric else 2):
                rows, columns = (lower, upper) if side else (upper, lower)
                for k in range(start, i):
                    shares[k] = columns[diagonal + LANES * k + i - start] * pivots[k]
                for panel in range(block, end):
                    row = load(rows, bases[panel] + LANES * i)
                    for k in range(start, i):
                        row = fma(broadcast(shares, k), load(rows, bases[panel] + LANES * k), row)
                    if panel == block:
                        row = if_less(splat(i - start), ramp(0), row, splat(0))
                    store(rows, bases[panel] + LANES * i, row)
            links = splat(0)
            for panel in range(block, end):
                links = links + load(upper, bases[panel] + LANES * i)
            potential = pivots[i]
            inverse = np.float32(1) / (potential + total(links))
            share = splat(potential * inverse)
            for panel in range(block, end):
                column = load(lower, bases[panel] + LANES * i)
                store(pivots, panel * LANES, fma(share, column, load(pivots, panel * LANES)))
            pivots[i] = inverse


@kernel
def _update_block(
    tops: Indices,
    bases: Indices,
    block: int,
    end: int,
    rows: Floats,
    columns: Floats,
    inverse_pivots: Floats,
    shares: Floats,
) -> None:
    """Add w_ik · w_kj / pivot_k to a block's rows i, for every k before the block.

    Nearly all the arithmetic is here, on an 8 × 8 tile that stays in registers.
    """
    start = block * LANES
    for k in range(tops[block], start):
        column = load(columns, bases[block] + LANES * k)
        store(shares, LANES * k, column * broadcast(inverse_pivots, k))
    for panel in range(block, end):
        base = bases[panel]
        tile = base + LANES * start
        r0, r1 = load(rows, tile), load(rows, tile + 8)
        r2, r3 = load(rows, tile + 16), load(rows, tile + 24)
        r4, r5 = load(rows, tile + 32), load(rows, tile + 40)
        r6, r7 = load(rows, tile + 48), load(rows, tile + 56)
        for k in range(tops[panel], start):
            at = LANES * k
            row = load(rows, base + at)
            r0 = fma(broadcast(shares, at), row, r0)
            r1 = fma(broadcast(shares, at + 1), row, r1)
            r2 = fma(broadcast(shares, at + 2), row, r2)
            r3 = fma(broadcast(shares, at + 3), row, r3)
            r4 = fma(broadcast(shares, at + 4), row, r4)
            r5 = fma(broadcast(shares, at + 5), row, r5)
            r6 = fma(broadcast(shares, at + 6), row, r6)
            r7 = fma(broadcast(shares, at + 7), row, r7)
        for offset, row in enumerate((r0, r1, r2, r3, r4, r5, r6, r7)):
            store(rows, tile + LANES * offset, row)


@kernel
def _substitute(
    bases: Indices, ends: Indices, upper: Floats, lower: Floats, inverse_pivots: Floats, x: Floats
) -> None:
    for i in range(len(x)):
        share = splat(x[i] * inverse_pivots[i])
        for panel in range(i // LANES, ends[i // LANES]):
            column = load(lower, bases[panel] + LANES * i)
            store(x, panel * LANES, fma(share, column, load(x, panel * LANES)))
    for i in range(len(x) - 1, -1, -1):
        pull = splat(0)
        for panel in range(ends[i // LANES] - 1, i // LANES - 1, -1):
            pull = fma(load(upper, bases[panel] + LANES * i), load(x, panel * LANES), pull)
        x[i] = (x[i] + total(pull)) * inverse_pivots[i]
