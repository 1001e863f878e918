"""The affinity graph W: which superpixels are linked, and how strongly."""

from dataclasses import dataclass

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from pse_dask.core.superpixels import Superpixels
from pse_dask.jit import kernel


@dataclass(frozen=True)
class Links:
    """Every pair i < j of superpixels within reach of each other, once."""

    first: NDArray[np.uint32]
    second: NDArray[np.uint32]
    ring: NDArray[np.uint8]
    ring_sizes: NDArray[np.float32]
    """(rings, n): n_r(i), how many superpixels lie in ring r of i."""


@dataclass(frozen=True)
class Graph:
    """W as a list of edges with `first` < `second`."""

    size: int
    first: NDArray[np.uint32]
    second: NDArray[np.uint32]
    forward: NDArray[np.float32]
    """W[first, second]."""
    backward: NDArray[np.float32]
    """W[second, first]; the very array `forward` when W is symmetric."""

    @property
    def symmetric(self) -> bool:
        return self.backward is self.forward

    def degrees(self) -> NDArray[np.float32]:
        """Return the diagonal of D: the row sums of W."""
        sums = np.zeros(self.size, np.float32)
        _sum_rows(self.first, self.second, self.forward, self.backward, sums)
        return sums


def link(superpixels: Superpixels, rings: tuple[int, ...]) -> Links:
    """Sort each superpixel's surroundings into rings, given the last hop of each ring."""
    count = superpixels.count
    # Bit j of reach[r, i] says that j lies in ring r of i or nearer. Ring 0 is i itself.
    reach = np.zeros((len(rings) + 1, count, -(-count // 64)), np.uint64)
    _spread(superpixels.touching, np.array(rings), reach)
    within = np.einsum("riw->ri", np.bitwise_count(reach), dtype=np.int32)
    pairs = (int(within[-1].sum()) - count) // 2
    links = Links(
        np.empty(pairs, np.uint32),
        np.empty(pairs, np.uint32),
        np.empty(pairs, np.uint8),
        (within[1:] - within[:-1]).astype(np.float32),
    )
    _list_pairs(reach, links.first, links.second, links.ring)
    return links


def colour_graph(
    links: Links, colours: NDArray[np.float32], *, floor: float, symmetric: bool
) -> Graph:
    """Weigh links by (3, n) colours f: w_ij = 1 / ((floor + |f_i − f_j|²) · (n_r(i) · N(j))²)."""
    forward = np.empty(len(links.first), np.float32)
    backward = forward if symmetric else np.empty_like(forward)
    sizes = links.ring_sizes
    _weigh(
        links.first, links.second, links.ring, sizes, sizes.sum(axis=0),
        colours, np.float32(floor), symmetric, forward, backward,
    )  # fmt: skip
    return Graph(colours.shape[1], links.first, links.second, forward, backward)


@kernel
def _spread(
    touching: NDArray[np.uint32], rings: NDArray[np.intp], reach: NDArray[np.uint64]
) -> None:
    """A breadth-first search from every superpixel at once, 64 to a word."""
    _, count, words = reach.shape
    one = np.uint64(1)
    adjacent = np.zeros((count, words), np.uint64)
    for pair in range(len(touching)):
        i, j = touching[pair, 0], touching[pair, 1]
        adjacent[i, j >> 6] |= one << np.uint64(j & 63)
        adjacent[j, i >> 6] |= one << np.uint64(i & 63)
    near = np.zeros((count, words), np.uint64)
    further = np.zeros((count, words), np.uint64)
    for i in range(count):
        near[i, i >> 6] = reach[0, i, i >> 6] = one << np.uint64(i & 63)
    ring = 0
    for hop in range(1, rings[-1] + 1):
        for i in range(count):
            for word in range(words):
                further[i, word] = near[i, word]
            for block in range(words):
                bits = adjacent[i, block]
                while bits:
                    j = np.uint32(64 * block + np.int64(trailing_zeros(bits)))
                    bits &= bits - one
                    for word in range(words):
                        further[i, word] |= near[j, word]
        near, further = further, near
        if hop == rings[ring]:
            ring += 1
            for i in range(count):
                for word in range(words):
                    reach[ring, i, word] = near[i, word]


@kernel
def _list_pairs(
    reach: NDArray[np.uint64],
    first: NDArray[np.uint32],
    second: NDArray[np.uint32],
    rings: NDArray[np.uint8],
) -> None:
    one, pair = np.uint64(1), np.uint32(0)
    for i in range(reach.shape[1]):
        for ring in range(len(reach) - 1):
            later = ~np.uint64(0) << np.uint64(i & 63)
            for word in range(i >> 6, reach.shape[2]):
                bits = reach[ring + 1, i, word] & ~reach[ring, i, word] & later
                later = ~np.uint64(0)
                while bits:
                    first[pair], rings[pair] = i, ring
                    second[pair] = 64 * word + np.int64(trailing_zeros(bits))
                    pair = np.uint32(pair + 1)
                    bits &= bits - one


@kernel
def _weigh(
    first: NDArray[np.uint32],
    second: NDArray[np.uint32],
    rings: NDArray[np.uint8],
    ring_sizes: NDArray[np.float32],
    totals: NDArray[np.float32],
    colours: NDArray[np.float32],
    floor: np.float32,
    symmetric: bool,
    forward: NDArray[np.float32],
    backward: NDArray[np.float32],
) -> None:
    one = np.float32(1)
    for pair in range(len(first)):
        i, j, ring = first[pair], second[pair], rings[pair]
        distance = floor
        for channel in range(3):
            difference = colours[channel, i] - colours[channel, j]
            distance += difference * difference
        there, back = ring_sizes[ring, i] * totals[j], ring_sizes[ring, j] * totals[i]
        if symmetric:
            forward[pair] = one / (distance * there * back)
        else:
            forward[pair] = one / (distance * there * there)
            backward[pair] = one / (distance * back * back)


@kernel
def _sum_rows(
    first: NDArray[np.uint32],
    second: NDArray[np.uint32],
    forward: NDArray[np.float32],
    backward: NDArray[np.float32],
    sums: NDArray[np.float32],
) -> None:
    for pair in range(len(first)):
        sums[first[pair]] += forward[pair]
        sums[second[pair]] += backward[pair]
