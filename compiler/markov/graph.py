"""Weighted directed graphs in compressed rows, free of SciPy so that small models start quickly."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sojourn.grammar.base.array_types import Flags, Ints, Longs

_T = TypeVar("_T")

Numbers = NDArray[Any]
"""Real, or complex while a slope is taken: the imaginary part then carries the derivative."""


class Graph:
    """Row `i` is `targets[offsets[i]:offsets[i + 1]]`. Repeated edges add up, and self-loops may occur."""

    def __init__(self, offsets: Longs, targets: Ints, weights: Numbers) -> None:
        self.offsets = offsets
        self.targets = targets
        self.weights = weights
        self.size = len(offsets) - 1
        self._analyses: dict[Any, Any] = {}

    @classmethod
    def from_edges(cls, size: int, sources: NDArray[Any], targets: NDArray[Any], weights: Numbers) -> "Graph":
        """From edges in any order; those of one source keep theirs."""
        order = np.argsort(sources, kind="stable")
        offsets = np.concatenate([[0], np.cumsum(np.bincount(sources, minlength=size))])
        return cls(offsets, targets[order].astype(np.int32, copy=False), weights[order])

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Graph":
        """From a SciPy sparse matrix, without its zeros."""
        rows = matrix.tocsr()
        rows.eliminate_zeros()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data)

    def matrix(self) -> Any:
        """A SciPy CSR copy, with repeated edges added up."""
        import scipy.sparse

        rows = scipy.sparse.csr_array(
            (self.weights, self.targets, self.offsets), (self.size, self.size), copy=True
        )
        rows.sum_duplicates()
        return rows

    def reweighted(self, weights: Numbers) -> "Graph":
        """The same edges with other weights, sharing every analysis of the structure."""
        other = Graph(self.offsets, self.targets, weights)
        other._analyses = self._analyses
        return other

    def analysis(self, function: Callable[..., _T], *args: Any) -> _T:
        """`function(self, *args)`, computed once. It must not read the weights."""
        key = (function, *args)
        if key not in self._analyses:
            self._analyses[key] = function(self, *args)
        result: _T = self._analyses[key]
        return result

    def sources(self) -> Ints:
        """The state that each edge leaves."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.offsets))

    def row_sums(self, by_edge: Numbers) -> Numbers:
        """By state, the sum of a quantity over its edges."""
        sums = np.zeros(self.size, by_edge.dtype)
        filled = self.offsets[:-1] < self.offsets[1:]
        sums[filled] = np.add.reduceat(by_edge, self.offsets[:-1][filled])
        return sums

    def exit_rates(self) -> Numbers:
        """By state, the total weight of its edges to other states."""
        return self.row_sums(np.where(self.targets == self.sources(), 0, self.weights))

    def flow_into(self, region: Flags) -> Numbers:
        """By state, the total weight of its edges into the region."""
        return self.row_sums(np.where(region[self.targets], self.weights, 0))

    def without_rows(self, stopped: Flags) -> "Graph":
        """The graph in which the `stopped` states have no edges out."""
        lengths = np.diff(self.offsets)
        kept = np.repeat(~stopped, lengths)
        return Graph(
            np.concatenate([[0], np.cumsum(lengths * ~stopped)]), self.targets[kept], self.weights[kept]
        )

    def lumped(self, inside: Flags, groups: int, group_of: NDArray[Any] | int = 0) -> "Graph":
        """The states inside, in order, followed by `groups` absorbing states that stand for the others."""
        count = int(inside.sum())
        number = np.where(inside, np.cumsum(inside) - 1, count + group_of).astype(np.int32)
        lengths = np.diff(self.offsets)
        kept = np.repeat(inside, lengths)
        offsets = np.concatenate([[0], np.cumsum(np.append(lengths[inside], np.zeros(groups, int)))])
        return Graph(offsets, number[self.targets[kept]], self.weights[kept])


def add_up(index: NDArray[Any], values: Numbers, size: int) -> Numbers:
    """The sum of the values at each index."""
    real = np.bincount(index, values.real, size)
    return (
        real + 1j * np.bincount(index, values.imag, size) if np.iscomplexobj(values) else real.astype(float)
    )


def groups(keys: NDArray[Any]) -> list[NDArray[Any]]:
    """The positions of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def runs(lengths: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The pairs (i, j) with 0 <= j < lengths[i], in order, as two arrays."""
    rows = np.arange(len(lengths)).repeat(lengths)
    return rows, np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]


def edges_of(sources: NDArray[Any], nodes: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The edges out of each of these nodes, as positions in `nodes` and in the sorted `sources`."""
    first = np.searchsorted(sources, nodes)
    rows, steps = runs(np.searchsorted(sources, nodes, side="right") - first)
    return rows, first[rows] + steps
