"""Products with the inverse of I - z Q, for a few complex z and rates that are frozen.

A small chain is inverted as a full matrix, and a narrow one by a sparse factor. The factor of a chain with
many dimensions fills in, so there an incomplete one preconditions BiCGSTAB (van der Vorst, 1992).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from sojourn.compiler.markov.connectivity import widest_level
from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.linear.forward.step import activity
from sojourn.runtime.linear.forward.system import System

INVERSE_FLOPS = 6
"""The time that a small real inverse takes, in operations for each cube of its order."""
USUAL_PRODUCTS = 14
"""With each inverse, for costs."""
_MOST_DENSE = 80
_LOADING_SECONDS = 0.3
"""Of SciPy."""
_PLANAR_FILL = 6
"""The factor of a flat grid has so many entries for each node and binary digit of its width."""
_FACTOR_SECONDS, _UPDATE_SECONDS, _SOLVE_SECONDS, _FACTOR_CALLS = 1e-7, 5e-10, 3e-9, 30
"""Of a complex sparse factor, as measured on grids: for each entry, for each update of one, and for each
entry in a product."""
_DROPPED, _MOST_FILL = 1e-3, 5
"""An incomplete factor drops entries below this share, and has at most so many times those of the matrix."""
_RESIDUAL = 1e-10
"""Of an iteration. The eigenvectors that the products are combined by magnify it about 1e5 times."""
_FIRST_GUESS, _MOST_ITERATIONS, _ITERATION_CALLS = 5, 200, 12

Products = Callable[[Numbers], Numbers]
"""Multiplies a block of rows for each z."""


class Unsolved(Exception):
    """Rounding has made a matrix singular, or an iteration has stalled. Neither holds for a shorter step."""


class Resolvents:
    """Makes the products for one system, in the cheapest way."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._is_dense = system.size <= _MOST_DENSE
        self.setup_seconds = 0.0 if self._is_dense else _LOADING_SECONDS
        """What the first use costs beyond the others."""
        self._iterations = float(_FIRST_GUESS)
        """A running mean, for a product with one row."""

    def seconds(self, rows: int) -> float:
        """The nominal cost for one z, with the usual number of products."""
        size = self._system.size
        if self._is_dense:
            return 4 * size**2 * (INVERSE_FLOPS * size + 2 * USUAL_PRODUCTS * rows) / cost.DENSE_FLOPS
        return min(self._factored_seconds(rows), self._iterated_seconds(rows))

    def of(self, factors: Floats, values: Numbers, rows: int) -> Products:
        """For Q at these factors, and these values of z."""
        if self._is_dense:
            generator, scales = generators(self._system, factors[None])
            inverses = inverse(np.eye(self._system.size) - values[:, None, None] * generator, scales)
            return lambda parts: parts @ inverses
        import scipy.sparse

        system = self._system
        self.setup_seconds = 0.0
        rates = system.graph.reweighted(system.graph.weights * factors[system.factor]).matrix()
        transposed = (rates - scipy.sparse.diags_array(system.exits(factors))).T
        identity = scipy.sparse.eye_array(system.size, format="csc")
        is_factored = self._factored_seconds(rows) <= self._iterated_seconds(rows)
        entries = self._entries if is_factored else _MOST_FILL * self._pass
        check_memory(24 * len(values) * entries, activity(system.size))
        prepared = _factored if is_factored else self._iterated
        try:
            solvers = [prepared(identity - z * transposed) for z in values]
        except RuntimeError as singular:
            raise Unsolved from singular
        return lambda parts: np.array([solve(part) for solve, part in zip(solvers, parts, strict=True)])

    @cached_property
    def _entries(self) -> float:
        """About as many as a complete factor has."""
        size, width = self._system.size, widest_level(self._system.graph, 0) + 1
        return size * (width if width**2 > 2 * size else _PLANAR_FILL * math.log2(width + 1))

    @property
    def _pass(self) -> int:
        return self._system.size + len(self._system.sources)

    def _factored_seconds(self, rows: int) -> float:
        an_entry = _FACTOR_SECONDS + _UPDATE_SECONDS * self._entries / self._system.size
        an_entry += USUAL_PRODUCTS * rows * _SOLVE_SECONDS
        return self._entries * an_entry + (_FACTOR_CALLS + USUAL_PRODUCTS) * cost.CALL_SECONDS

    def _iterated_seconds(self, rows: int) -> float:
        an_iteration = 6 * self._pass * _SOLVE_SECONDS + _ITERATION_CALLS * cost.CALL_SECONDS
        return 2 * self._pass * _FACTOR_SECONDS + USUAL_PRODUCTS * rows * self._iterations * an_iteration

    def _iterated(self, matrix: Any) -> Products:
        from scipy.sparse.linalg import LinearOperator, bicgstab, spilu

        factor = spilu(matrix, _DROPPED, _MOST_FILL, "basic", "NATURAL", diag_pivot_thresh=0.0)
        guide = LinearOperator(matrix.shape, factor.solve, dtype=complex)

        def solve(row: Numbers) -> Numbers:
            # The tests for a breakdown are absolute, so the row is scaled to 1.
            scale = np.abs(row).max() or 1.0
            iterates: list[None] = []
            solution, status = bicgstab(
                matrix,
                row / scale,
                rtol=_RESIDUAL,
                maxiter=_MOST_ITERATIONS,
                M=guide,
                callback=lambda _: iterates.append(None),
            )
            self._iterations += (len(iterates) + 1 - self._iterations) / USUAL_PRODUCTS
            if status:
                raise Unsolved
            return np.asarray(solution * scale)

        return lambda rows: np.array([solve(row) for row in rows])


def generators(system: System, factors: Floats) -> tuple[Floats, Floats]:
    """For each row of factors: Q as a full matrix, and 1 / (1 + the exit rate) as a column."""
    graph, size, count = system.graph, system.size, len(factors)
    places = (np.arange(count)[:, None] * size + system.sources) * size + graph.targets
    flat = np.bincount(places.ravel(), (factors[:, system.factor] * graph.weights).ravel(), count * size**2)
    rates = flat.reshape(count, size, size)
    exits = rates.sum(axis=2, keepdims=True)
    return rates - exits * np.eye(size), 1 / (1 + np.abs(exits))


def inverse(matrix: Numbers, scales: Floats) -> Numbers:
    """The scales make flows the unknowns, so that the little mass in a fast node keeps its digits."""
    try:
        return np.asarray(np.linalg.inv(scales.reshape(-1, 1) * matrix) * scales.ravel())
    except np.linalg.LinAlgError as singular:
        raise Unsolved from singular


def _factored(matrix: Any) -> Products:
    """Each column is dominated by its diagonal, so the pivots can stay there and the ordering holds."""
    from scipy.sparse.linalg import splu

    factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return lambda rows: factor.solve(rows.T).T
