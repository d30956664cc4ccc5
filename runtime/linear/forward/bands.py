"""Stores the generator by diagonals, in the chunks of nodes whose flows all come from the same few distances.

That is so if the states fill a box and are in lexicographic order. A diagonal needs no column numbers, and
its loop becomes vector instructions. Where a rate ignores a variable its weights repeat, and are kept once.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.graph import Graph, add_up
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.linear.forward.system import Entries
from sojourn.runtime.linear.sums import BLOCK

CHUNK = 1024
"""The nodes that the kernel works on at once."""
_LEAST_FILLED = 0.4
"""With a smaller share of edges, the zeros in the diagonals cost more than column numbers do."""
_SEARCHED = 10
"""Weights are looked for among those of so many chunks. A longer pattern would not stay in a cache."""
_LINE = 8
"""The floats in a cache line."""


class Bands(NamedTuple):
    """Band b adds `weights[first_weight[b] + i] * flows[first_flow[b] + i]` to node i of its chunk.

    Where its weight is 0, that may lie up to a chunk outside the flows. What flows out has negative weights.
    """

    of_chunk: Longs
    """The first band of each chunk, and then the number of bands. A chunk has all its flows here, or none."""
    first_flow: Longs
    first_weight: Longs
    weights: Floats

    @classmethod
    def none(cls, size: int) -> "Bands":
        """For so many nodes."""
        empty = np.zeros(0, np.int64)
        return cls(np.zeros(size // CHUNK + 2, np.int64), empty, empty, np.zeros(0))


def bands_of(inflows: Graph, outlets: Entries) -> Bands:
    """`inflows` has the outlets of the edges into each node."""
    outflows = Graph.from_edges(inflows.size, outlets.node, np.arange(len(outlets.node)), -outlets.weight)
    counts = Bands.none(inflows.size).of_chunk
    pools: defaultdict[int, bytearray] = defaultdict(bytearray)
    first_flows, distances, places = [], [], []
    for chunk in range(inflows.size // CHUNK):
        for first_flow, weights in _diagonals(chunk, inflows, outflows):
            counts[chunk + 1] += 1
            first_flows.append(first_flow)
            distances.append(first_flow - chunk * CHUNK)
            places.append(_pooled(pools[distances[-1]], weights))
    parts = [np.frombuffer(pool) for pool in pools.values()]
    lengths = np.cumsum([0, *map(len, parts)])
    starts = dict(zip(pools, lengths, strict=False))
    first_weights = [starts[distance] + place for distance, place in zip(distances, places, strict=True)]
    pooled = np.concatenate([np.zeros(0), *parts], out=aligned_zeros(lengths[-1]))
    return Bands(np.cumsum(counts), np.array(first_flows, int), np.array(first_weights, int), pooled)


def _diagonals(chunk: int, *matrices: Graph) -> list[tuple[int, Floats]]:
    """The first flow and the weights of each in the matrices' sum; none if they are many or nearly empty."""
    parts = []
    for matrix in matrices:
        offsets = matrix.offsets[chunk * CHUNK : (chunk + 1) * CHUNK + 1]
        entries = slice(offsets[0], offsets[-1])
        rows = np.repeat(np.arange(CHUNK), np.diff(offsets))
        parts.append((rows, matrix.targets[entries] - rows, matrix.weights[entries]))
    nodes, firsts, weights = map(np.concatenate, zip(*parts, strict=True))
    distinct = np.unique(firsts)
    if len(distinct) > min(BLOCK, len(nodes) / (_LEAST_FILLED * CHUNK)):
        return []
    table = add_up(distinct.searchsorted(firsts) * CHUNK + nodes, weights, len(distinct) * CHUNK)
    return list(zip(distinct.tolist(), table.reshape(-1, CHUNK), strict=True))


def _pooled(pool: bytearray, weights: Floats) -> int:
    """Where the weights begin among the pool's floats. They are added unless they are there already."""
    place = pool.find(weights.tobytes(), 0, _SEARCHED * weights.nbytes)
    if place < 0 or place % weights.itemsize:
        place = len(pool)
        pool.extend(weights.tobytes())
    return place // weights.itemsize


def aligned_zeros(count: int) -> Floats:
    """They begin a cache line, so that no vector instruction has to fetch two."""
    zeros = np.zeros(count + _LINE)
    return zeros[-zeros.ctypes.data // zeros.itemsize % _LINE :][:count]
