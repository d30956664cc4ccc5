"""Two polynomials of one sparse matrix, by whichever way is cheaper."""

import functools
import math
import operator
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base.cost import CALL_SECONDS, SPARSE_FLOPS, charge
from sojourn.grammar.base.refusals import NotCovered

_MOST_SECONDS = 12
"""Nominal seconds for one clock's polynomials. Every refinement pays them again."""
_POWER_BYTES = 4e8
"""Room for the stored dense powers."""
_BLOCKS_AT_ONCE = 8
"""Combining the stored powers is bound by reading them, so one reading serves this many blocks."""
_NEGLIGIBLE = 1e-150
"""Products of smaller numbers are subnormal, which many processors handle very slowly."""
_MULTIPLY_ADDS = 2.5e10
"""In a second, within a dense product."""
_SPARSE_TERM_SECONDS = 2e-4
"""Of the calls into SciPy for one term."""
_SPARSE_ENTRY_SECONDS = 4e-9
"""Of one multiplication and addition within a sparse product."""
_PATH_ENTRY_SECONDS = 6e-8
"""Of one row in one term, where a row has a single entry."""
_MOST_PATH_ENTRIES = 5e6
"""Those entries are all held at once, and so many take about `_POWER_BYTES`."""
_FEW_NODES = 300
"""Up to this size even a full matrix costs little, so its entries are not counted."""
_SAMPLED_ROWS = 16


class Powers:
    """The powers of a matrix, for polynomials of about `terms` terms. Nothing is multiplied until `sums`."""

    def __init__(self, matrix: Any, terms: int) -> None:
        self._matrix = matrix
        self._terms = terms
        size = matrix.shape[0]
        self._block = max(1, min(math.isqrt(2 * terms), int(_POWER_BYTES / (8 * size**2))))
        products = self._block + 2 * terms / self._block
        dense_seconds = products * (CALL_SECONDS + size**3 / _MULTIPLY_ADDS)
        per_row = matrix.nnz / size
        band = min(size, terms * max(1, per_row - 1) / 2)
        sparse_seconds = terms * (_SPARSE_TERM_SECONDS + size * band * (2 + per_row) * _SPARSE_ENTRY_SECONDS)
        self._is_one_path = bool(np.diff(matrix.indptr).max() <= 1) and terms * size <= _MOST_PATH_ENTRIES
        if self._is_one_path:
            sparse_seconds = terms * (CALL_SECONDS + size * _PATH_ENTRY_SECONDS)
        self._is_dense = dense_seconds <= sparse_seconds
        self._seconds: float = min(dense_seconds, sparse_seconds)

    @property
    def seconds(self) -> float:
        """The nominal cost of `sums`. Declines one that is too high."""
        if self._seconds > _MOST_SECONDS:
            size = self._matrix.shape[0]
            raise NotCovered.at(
                None, f"a general clock runs in {size:,} states, too many for the exact method"
            )
        return self._seconds

    @functools.cached_property
    def entries(self) -> float:
        """About how many entries a polynomial has, from the paths that start at a few evenly spaced rows."""
        size = self._matrix.shape[0]
        if size <= _FEW_NODES:
            return float(size**2)
        rows = (2 * np.arange(_SAMPLED_ROWS) + 1) * size // (2 * _SAMPLED_ROWS)
        jumps = csgraph.dijkstra(abs(self._matrix), indices=rows, unweighted=True, limit=self._terms)
        return float(np.isfinite(jumps).mean() * size**2)

    def sums(self, first: Numbers, second: Numbers) -> tuple[Any, Any]:
        """The sums of `first[k] * matrix^k` and of `second[k] * matrix^k`, dense or sparse."""
        if self._is_dense:
            return _in_blocks(self._dense_powers, first), _in_blocks(self._dense_powers, second)
        return (_along_paths if self._is_one_path else _term_by_term)(self._matrix, first, second)

    def applied(self, row: Numbers, first: Numbers, second: Numbers) -> tuple[Numbers, Numbers]:
        """The row times each of the `sums`, which are never formed. The cost is charged."""
        transposed = self._matrix.T.tocsr()
        seconds = len(first) * (2 * CALL_SECONDS + (transposed.nnz + 3 * len(row)) / SPARSE_FLOPS)
        charge(seconds, f"following general clocks through {len(row):,} states")
        one, other = first[0] * row, second[0] * row
        for a, b in zip(first[1:], second[1:], strict=True):
            row = transposed @ row
            one += a * row
            other += b * row
        return one, other

    @functools.cached_property
    def _dense_powers(self) -> Numbers:
        powers = np.empty((self._block + 1, *self._matrix.shape), self._matrix.dtype)
        powers[0] = np.eye(self._matrix.shape[0])
        powers[1] = self._matrix.toarray()
        for k in range(2, self._block + 1):
            powers[k] = _flushed(powers[k - 1] @ powers[1])
        return powers


class _PairwiseSum:
    """A sum of sparse matrices that adds parts of like size, as a merge sort does.

    A running total would be copied once for each term, and it can hold far more entries than any term.
    """

    def __init__(self) -> None:
        self._parts: list[Any] = []

    def add(self, term: Any) -> None:
        """Merges the term with each earlier part that is not much larger."""
        while self._parts and self._parts[-1].nnz <= 2 * term.nnz:
            term = self._parts.pop() + term
        self._parts.append(term)

    def total(self) -> Any:
        """The sum of all terms, smallest parts first."""
        return functools.reduce(operator.add, reversed(self._parts))


def _term_by_term(matrix: Any, first: Numbers, second: Numbers) -> tuple[Any, Any]:
    power = sparse.eye_array(matrix.shape[0], format="csr")
    one, other = _PairwiseSum(), _PairwiseSum()
    one.add(first[0] * power)
    other.add(second[0] * power)
    for a, b in zip(first[1:], second[1:], strict=True):
        power = power @ matrix
        _flushed(power.data)
        power.eliminate_zeros()
        power.sort_indices()
        one.add(a * power)
        other.add(b * power)
    return one.total(), other.total()


def _along_paths(matrix: Any, first: Numbers, second: Numbers) -> tuple[Any, Any]:
    """With at most one entry in a row, as where only arrivals move, each power has one too."""
    size = matrix.shape[0]
    is_filled = np.diff(matrix.indptr) > 0
    following, chances = np.arange(size), np.zeros(size, matrix.dtype)
    following[is_filled], chances[is_filled] = matrix.indices, matrix.data
    rows = columns = np.arange(size)
    values = np.ones(size, matrix.dtype)
    moving = []
    # A path that has come to rest adds its remaining terms to one entry.
    rested = np.zeros((2, size), np.result_type(first, second, values))
    for coefficients in np.column_stack([first, second])[:, :, None]:
        goes_on = following[columns] != columns
        rested += coefficients * np.where(goes_on, 0, values)
        moving.append((rows[goes_on], columns[goes_on], values[goes_on]))
        values = _flushed(values * chances[columns])
        columns = following[columns]
    counts = [len(each) for each, _, _ in moving]
    starts, ends, weights = map(np.concatenate, zip(*moving, strict=True))
    cells = (np.append(starts, rows), np.append(ends, columns))
    sums = []
    for coefficients, rest in zip((first, second), rested, strict=True):
        total = sparse.csr_array(
            (np.append(np.repeat(coefficients, counts) * weights, rest), cells), matrix.shape
        )
        total.eliminate_zeros()
        sums.append(total)
    return sums[0], sums[1]


def _in_blocks(powers: Numbers, coefficients: Numbers) -> Any:
    """Horner's rule in the highest stored power (Paterson and Stockmeyer, 1973)."""
    block = len(powers) - 1
    parts = _flushed(np.pad(coefficients, (0, -len(coefficients) % block))).reshape(-1, block)[::-1]
    total = None
    for start in range(0, len(parts), _BLOCKS_AT_ONCE):
        for terms in np.tensordot(parts[start : start + _BLOCKS_AT_ONCE], powers[:block], 1):
            total = _flushed(terms.copy() if total is None else terms + total @ powers[block])
    return total


def _flushed(values: Any) -> Any:
    values[np.abs(values) < _NEGLIGIBLE] = 0
    return values
