"""Functions of a sparse matrix that falls apart into small dense blocks.

Nothing that a job's place depends on need change within a life, so the blocks of its places are often equal,
or are the trailing parts of one block. Such a function is worked out for that one *host* alone.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from sojourn.compiler.markov.graph import Numbers, groups, runs
from sojourn.grammar.base.array_types import Flags, Longs


class Layout:
    """The blocks of some nodes, within each of which they keep their order."""

    def __init__(self, links: Any, inside: Flags) -> None:
        """Nodes that the `links` join, directly or not, are in one block."""
        self.inside = inside
        nodes = np.flatnonzero(inside)
        labels = connected_components(links, directed=False)[1][nodes]
        members = sorted(groups(labels), key=len, reverse=True) if len(nodes) else []
        self.sizes: Longs = np.array([len(each) for each in members], np.int64)
        self.nodes: Longs = nodes[np.concatenate([np.empty(0, int), *members])]
        """Block by block, the largest first."""
        self.firsts: Longs = np.cumsum(self.sizes) - self.sizes
        self.block, self.place = np.zeros((2, len(inside)), np.int64)
        """By node: its block, and its place in that."""
        self.block[self.nodes], self.place[self.nodes] = runs(self.sizes)
        self.entries = int(self.sizes @ self.sizes)


class Blocks:
    """One matrix for each argument, side by side on the diagonal of a sparse one, cut into blocks."""

    def __init__(self, layout: Layout, matrix: Any) -> None:
        """The matrix must have no entries outside the layout's blocks."""
        self._layout = layout
        self._host, self._host_size = np.zeros((2, len(layout.sizes)), np.int64)
        hosts: dict[int, list[Numbers]] = defaultdict(list)
        known: dict[bytes, tuple[int, int]] = {}
        sizes = np.unique(layout.sizes).tolist()
        for number, block in enumerate(self._dense(matrix)):
            size = block.shape[-1]
            key = block.tobytes()
            if key not in known:
                for part in _closed_parts(block, sizes):
                    known.setdefault(part.tobytes(), (size, len(hosts[size])))
                hosts[size].append(block)
            self._host_size[number], self._host[number] = known[key]
        self.hosts: dict[int, Numbers] = {size: np.array(each) for size, each in hosts.items()}
        """By size: an array by host, argument, row and column."""

    def _dense(self, matrix: Any) -> list[Numbers]:
        layout, width = self._layout, len(self._layout.inside)
        cells = sparse.coo_array(matrix)
        arguments, rows = np.divmod(cells.row, width)
        block = layout.block[rows]
        ends = np.cumsum(layout.sizes**2)
        places = (ends - layout.sizes**2)[block] + layout.sizes[block] * layout.place[rows]
        flat = np.zeros((matrix.shape[0] // width, layout.entries), complex)
        flat[arguments, places + layout.place[cells.col % width]] = cells.data
        parts = zip(np.split(flat, ends[:-1], axis=1), layout.sizes.tolist(), strict=False)
        return [part.reshape(-1, size, size) for part, size in parts]

    def product(self, rows: Any, functions: dict[int, Numbers], chosen: Longs) -> Any:
        """Each sparse row times its `chosen` function of the matrix.

        `functions` is like `hosts`, with a further axis before the rows. Other nodes are left out.
        """
        layout, width = self._layout, len(self._layout.inside)
        cells = sparse.coo_array(rows)
        arguments, nodes = np.divmod(cells.col, width)
        total = sparse.csr_array(rows.shape, dtype=complex)
        for size, values in functions.items():
            own = np.flatnonzero(layout.inside[nodes] & (self._host_size[layout.block[nodes]] == size))
            entry, place = runs(layout.sizes[layout.block[nodes[own]]])
            entry = own[entry]
            row, argument, node = cells.row[entry], arguments[entry], nodes[entry]
            block = layout.block[node]
            skipped = size - layout.sizes[block]
            factors = values[
                self._host[block], argument, chosen[row], skipped + layout.place[node], skipped + place
            ]
            columns = argument * width + layout.nodes[layout.firsts[block] + place]
            total = total + sparse.csr_array((cells.data[entry] * factors, (row, columns)), rows.shape)
        return total


def _closed_parts(block: Numbers, sizes: list[int]) -> list[Numbers]:
    """The trailing parts of these sizes from which no entry leads back. The whole block is one."""
    filled = np.asarray(block.any(axis=0))
    return [block[:, -k:, -k:] for k in sizes if k <= len(filled) and not filled[-k:, :-k].any()]
