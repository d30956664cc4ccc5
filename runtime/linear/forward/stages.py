"""Solves the linear equations of an implicit step, by iterative refinement with an approximate inverse.

A rate of 1e-6 beside one of 1e6 is lost in the diagonal of Q. So Q itself serves only for the inverse. The
residual is summed from the flow along each edge without rounding, which neither makes nor loses mass.

For a small chain the inverse is that of all the equations. For a larger one the rates are frozen, which lets
the eigenvectors of A split the equations into one sparse complex system for each pair of points.
"""

import functools
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.jit.kernels import kernel
from sojourn.compiler.markov.connectivity import widest_level
from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats, Ints, Longs
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.linear.collocation import Rule, rule
from sojourn.runtime.linear.forward.course import Accuracy
from sojourn.runtime.linear.forward.pieces import Piece
from sojourn.runtime.linear.forward.step import activity
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.vector import EPSILON

_MOST_COUPLED, _MOST_DENSE = 20, 80
"""Up to the first number of nodes all the equations are inverted at once, and up to the second no matrix is
sparse."""
_SETTLED = 0.05
"""The iteration ends with a correction of this share of the error allowed, and that is at most `_SLOWEST`
times the one before, so that those to come add up to little."""
_SLOWEST = 0.7
_MOST_ITERATIONS, _FREE_ITERATIONS = 40, 4
"""After the second number, corrections have to shrink."""
_ROUNDING, _DEEPEST = 12 * EPSILON, 10_000
"""Each flow is rounded, and along a path those errors add up like a random walk. A mass is given the first
number times the root of the path's length, which is taken to be the size, or at most the second."""
_USUAL_COUPLED, _USUAL_FROZEN = 3, 16
"""Iterations, for costs."""
_ITERATION_CALLS, _INVERSE_FLOPS = 6, 6
"""The second is for each cube of a small matrix's order."""
_FACTOR_SECONDS_AN_ENTRY, _FACTOR_SECONDS_A_CUBE, _FACTOR_CALLS = 5e-8, 1e-9, 30
"""A complex sparse factor, as measured on grids; the cube is that of the widest level."""
_FILL = 8
"""A factor has about so many entries for each node and binary digit of the widest level."""
_LOADING_SECONDS = 0.3
"""Of SciPy."""

_Inverse = Callable[[Floats], Floats]


@functools.cache
def _butcher(count: int) -> Floats:
    """The matrix A of the rule with so many points."""
    by = rule(count)
    return np.vstack([by.integrals(by.points[:-1]), by.weights])


class _Edges(NamedTuple):
    size: int
    sources: Ints
    targets: Ints
    factor: Longs
    weights: Floats


class Stages:
    """Finds the masses at a rule's points, in one system."""

    def __init__(self, system: System) -> None:
        self._system = system
        graph = system.graph
        self._edges = _Edges(len(graph.targets), system.sources, graph.targets, system.factor, graph.weights)
        self._is_coupled = system.size <= _MOST_COUPLED
        self._is_sparse = system.size > _MOST_DENSE
        self.rounding = _ROUNDING * math.sqrt(min(system.size, _DEEPEST))
        """The relative error that rounding leaves in a solution."""
        self.setup_seconds = _LOADING_SECONDS if self._is_sparse else 0.0

    def seconds(self, points: int, rows: int) -> float:
        """The nominal cost of one solution."""
        size = self._system.size
        residual = 3 * points * rows * (self._edges.size + points * size) / cost.SPARSE_FLOPS
        residual += _ITERATION_CALLS * cost.CALL_SECONDS
        if self._is_coupled:
            return _INVERSE_FLOPS * (points * size) ** 3 / cost.DENSE_FLOPS + _USUAL_COUPLED * residual
        if self._is_sparse:
            factor = self._entries * _FACTOR_SECONDS_AN_ENTRY + self._widest**3 * _FACTOR_SECONDS_A_CUBE
            factor += _FACTOR_CALLS * cost.CALL_SECONDS
            solve = rows * self._entries / cost.SPARSE_FLOPS + cost.CALL_SECONDS
        else:
            factor = 4 * _INVERSE_FLOPS * size**3 / cost.DENSE_FLOPS
            solve = 8 * rows * size**2 / cost.DENSE_FLOPS
        return points / 2 * (factor + _USUAL_FROZEN * solve) + _USUAL_FROZEN * residual

    def solve(
        self, piece: Piece, by: Rule, start: Floats, allowed: Accuracy, guess: Floats | None
    ) -> Floats | None:
        """The masses by point, row and node, or None if the iteration does not converge."""
        count = len(by.points)
        factors = np.ascontiguousarray(piece.width * piece.at(by.points)[: self._system.moving].T)
        check_memory(80 * count * start.size, activity(self._system.size))
        with np.errstate(all="ignore"):
            try:
                inverse = self._coupled(by, factors) if self._is_coupled else self._frozen(by, factors)
            except (np.linalg.LinAlgError, RuntimeError):
                # Rounding has made the matrix singular, which it will not be for a shorter step.
                return None
            stages = inverse(np.tile(start, (count, 1, 1))) if guess is None else guess
            floor = _SETTLED * allowed.absolute / self._system.size
            relative = max(_SETTLED * allowed.relative, self.rounding / 2)
            last = math.inf
            for iteration in range(_MOST_ITERATIONS):
                slopes = self._slopes(stages, factors).reshape(count, -1)
                correction = inverse(
                    start - stages + (_butcher(len(by.points)) @ slopes).reshape(stages.shape)
                )
                stages = stages + correction
                size = float((np.abs(correction) / (relative * np.abs(stages).max(axis=0) + floor)).max())
                if size <= 1:
                    return stages
                if not math.isfinite(size) or (iteration >= _FREE_ITERATIONS and size > _SLOWEST * last):
                    return None
                last = size
        return None

    @cached_property
    def _widest(self) -> int:
        return widest_level(self._system.graph, 0) + 1

    @cached_property
    def _entries(self) -> float:
        return _FILL * self._system.size * math.log2(self._widest + 1) + self._widest**2

    def _slopes(self, stages: Floats, factors: Floats) -> Floats:
        """h Y[i] Q(c[i]) for each point and row."""
        points, rows, size = stages.shape
        highs, lows = np.zeros(stages.size), np.zeros(stages.size)
        add_flows = kernel(_add_flows, 4 * points * rows * self._edges.size)
        add_flows(
            self._edges, points, rows, size, factors.shape[1], factors.ravel(), stages.ravel(), highs, lows
        )
        return highs + lows

    def _generators(self, factors: Floats) -> tuple[Floats, Floats]:
        """For each row of factors, Q as a full matrix; and 1 / (1 + the exit rate) as a column.

        Those scale the equations. With flows for unknowns in place of masses, the little that stays in a fast
        node keeps its digits.
        """
        edges, size, count = self._edges, self._system.size, len(factors)
        places = (np.arange(count)[:, None] * size + edges.sources) * size + edges.targets
        flat = np.bincount(
            places.ravel(), (factors[:, edges.factor] * edges.weights).ravel(), count * size**2
        )
        rates = flat.reshape(count, size, size)
        exits = rates.sum(axis=2, keepdims=True)
        return rates - exits * np.eye(size), 1 / (1 + np.abs(exits))

    def _coupled(self, by: Rule, factors: Floats) -> _Inverse:
        size, count = self._system.size, len(by.points)
        generators, scales = self._generators(factors)
        blocks = generators[:, :, None, :] * _butcher(len(by.points)).T[:, None, :, None]
        matrix = np.eye(count * size) - blocks.reshape(count * size, -1)
        inverse = np.linalg.inv(scales.reshape(-1, 1) * matrix) * scales.ravel()

        def apply(residual: Floats) -> Floats:
            rows: Floats = residual.swapaxes(0, 1).reshape(-1, count * size) @ inverse
            return rows.reshape(-1, count, size).swapaxes(0, 1)

        return apply

    def _frozen(self, by: Rule, factors: Floats) -> _Inverse:
        # Midway between its extremes, a rate is off by less than itself, so the iteration contracts.
        middles = (factors.min(axis=0) + factors.max(axis=0)) / 2
        values, vectors = np.linalg.eig(_butcher(len(by.points)))
        upper = values.imag >= 0
        into = np.linalg.inv(vectors)[upper]
        back = vectors[:, upper] * np.where(values[upper].imag > 0, 2, 1)
        resolve = (self._sparse_resolvents if self._is_sparse else self._dense_resolvents)(
            middles, values[upper]
        )

        def apply(residual: Floats) -> Floats:
            parts = (into @ residual.reshape(len(vectors), -1)).reshape(-1, *residual.shape[1:])
            solved: Floats = (back @ resolve(parts).reshape(len(parts), -1)).real
            return np.ascontiguousarray(solved).reshape(residual.shape)

        return apply

    def _dense_resolvents(self, factors: Floats, values: Numbers) -> Callable[[Numbers], Numbers]:
        """What multiplies a block of rows for each value z by the inverse of I - z Q."""
        generator, scales = self._generators(factors[None])
        matrices = np.eye(self._system.size) - values[:, None, None] * generator
        inverses = np.linalg.inv(scales * matrices) * scales.ravel()
        return lambda parts: parts @ inverses

    def _sparse_resolvents(self, factors: Floats, values: Numbers) -> Callable[[Numbers], Numbers]:
        import scipy.sparse
        from scipy.sparse.linalg import splu

        system = self._system
        check_memory(24 * len(values) * self._entries, activity(system.size))
        self.setup_seconds = 0.0
        rates = system.graph.reweighted(system.graph.weights * factors[system.factor]).matrix()
        transposed = (rates - scipy.sparse.diags_array(system.exits(factors))).T
        identity = scipy.sparse.eye_array(system.size, format="csc")
        # Each column is dominated by its diagonal, so pivots stay there and the ordering holds.
        solvers = [
            splu(identity - value * transposed, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            for value in values
        ]
        return lambda parts: np.array([lu.solve(part.T).T for lu, part in zip(solvers, parts, strict=True)])


def _add_flows(
    edges: _Edges,
    points: int,
    rows: int,
    size: int,
    moving: int,
    factors: Floats,
    stages: Floats,
    highs: Floats,
    lows: Floats,
) -> None:
    for point in range(points):
        for row in range(rows):
            first = (point * rows + row) * size
            for edge in range(edges.size):
                source = first + edges.sources[edge]
                flow = edges.weights[edge] * factors[point * moving + edges.factor[edge]] * stages[source]
                _add_exactly(source, -flow, highs, lows)
                _add_exactly(first + edges.targets[edge], flow, highs, lows)


def _add_exactly(place: int, term: float, highs: Floats, lows: Floats) -> None:
    """The two-sum of Knuth (1997): what the rounded sum loses is found exactly, and kept apart."""
    before = highs[place]
    total = before + term
    taken = total - before
    lows[place] += (before - (total - taken)) + (term - taken)
    highs[place] = total
