"""Two polynomials of one sparse matrix, by whichever way is cheaper."""

import functools
import math
import operator
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base.cost import CALL_SECONDS
from sojourn.grammar.base.refusals import NotCovered

_MOST_SECONDS = 12
"""Nominal seconds for one clock's polynomials. Every refinement pays them again."""
_POWER_BYTES = 4e8
"""Room for the stored dense powers."""
_NEGLIGIBLE = 1e-150
"""Products of smaller numbers are subnormal, which many processors handle very slowly."""
_MULTIPLY_ADDS = 2.5e10
"""In a second, within a dense product."""
_SPARSE_TERM_SECONDS = 2e-4
"""Of the calls into SciPy for one term."""
_SPARSE_ENTRY_SECONDS = 4e-9
"""Of one multiplication and addition within a sparse product."""
_MERGING_BAND = 30
"""The powers of a matrix with one entry a row never fill. Adding them up costs as much as this band does."""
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
        if np.diff(matrix.indptr).max() <= 1:
            band = min(band, _MERGING_BAND)
        sparse_seconds = terms * (_SPARSE_TERM_SECONDS + size * band * (2 + per_row) * _SPARSE_ENTRY_SECONDS)
        self._is_dense = dense_seconds <= sparse_seconds
        self.seconds = min(dense_seconds, sparse_seconds)
        if self.seconds > _MOST_SECONDS:
            raise NotCovered.at(
                None, f"a general clock runs in {size:,} states, too many for the exact method"
            )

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
        if not self._is_dense:
            return _term_by_term(self._matrix, first, second)
        return _in_blocks(self._dense_powers, first), _in_blocks(self._dense_powers, second)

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


def _in_blocks(powers: Numbers, coefficients: Numbers) -> Any:
    """Horner's rule in the highest stored power (Paterson and Stockmeyer, 1973)."""
    block = len(powers) - 1
    total = None
    for start in reversed(range(0, len(coefficients), block)):
        part = _flushed(coefficients[start : start + block].copy())
        terms = np.tensordot(part, powers[: len(part)], 1)
        total = _flushed(terms if total is None else terms + total @ powers[block])
    return total


def _flushed(values: Any) -> Any:
    values[np.abs(values) < _NEGLIGIBLE] = 0
    return values
