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
from numpy.polynomial import legendre

from sojourn.compiler.jit.kernels import kernel
from sojourn.compiler.markov.connectivity import widest_level
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats, Ints, Longs
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.linear.forward.course import Accuracy
from sojourn.runtime.linear.forward.pieces import Piece
from sojourn.runtime.linear.forward.step import activity
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.vector import EPSILON

_MOST_DENSE = 40
"""From here the inverse of all the equations costs more than the iterations that frozen rates need."""
_SETTLED = 0.05
"""The iteration ends with a correction of this share of the error allowed, and that is at most `_SLOWEST`
times the one before, so that those to come add up to little."""
_SLOWEST = 0.7
_MOST_ITERATIONS, _FREE_ITERATIONS = 40, 4
"""After the second number, corrections have to shrink."""
_ROUNDING = 8 * EPSILON
"""A correction that is this share of a node's largest mass in the step is rounding."""
_USUAL_DENSE, _USUAL_SPARSE = 3, 16
"""Iterations, for costs."""
_FACTOR_SECONDS_A_NODE, _FACTOR_SECONDS_A_CUBE, _FACTOR_CALLS = 1e-6, 1e-9, 30
"""A complex sparse factor, as measured on grids; the cube is that of the widest level."""
_FILL = 8
"""A factor has about so many entries for each node and binary digit of the widest level."""
_LOADING_SECONDS = 0.3
"""Of SciPy."""
_NEWTON_STEPS = 2
"""They bring the roots of a polynomial from the accuracy of an eigenvalue to the last digit."""

_Inverse = Callable[[Floats], Floats]


class Rule(NamedTuple):
    """The points c and the matrix A of a Radau IIA method."""

    points: Floats
    matrix: Floats
    to_series: Floats
    """From values at the points to Legendre coefficients."""

    def interpolation(self, fractions: Floats) -> Floats:
        """The matrix from values at the points to those at the fractions."""
        degrees = len(self.points) - 1
        return np.asarray(legendre.legvander(2 * fractions - 1, degrees) @ self.to_series)


@functools.cache
def rule(count: int) -> Rule:
    """The points are the zeros of P[count] - P[count - 1], and A integrates the interpolant up to each."""
    series = np.append(np.zeros(count - 1), [-1.0, 1.0])
    roots = np.sort(legendre.legroots(series).real)
    for _ in range(_NEWTON_STEPS):
        roots -= legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))
    roots[-1] = 1.0
    to_series = np.linalg.inv(legendre.legvander(roots, count - 1))
    integrals = legendre.legvander(roots, count) @ legendre.legint(np.eye(count), lbnd=-1)
    return Rule((roots + 1) / 2, integrals @ to_series / 2, to_series)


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
        self._is_dense = system.size <= _MOST_DENSE
        self.setup_seconds = 0.0 if self._is_dense else _LOADING_SECONDS

    def seconds(self, points: int, rows: int) -> float:
        """The nominal cost of one solution."""
        size = self._system.size
        residual = 3 * points * rows * (self._edges.size + points * size) / cost.SPARSE_FLOPS
        if self._is_dense:
            dense = (points * size) ** 2 * (4 * points * size + 2 * _USUAL_DENSE * rows) / cost.DENSE_FLOPS
            return dense + _USUAL_DENSE * (residual + 10 * cost.CALL_SECONDS)
        factor = size * _FACTOR_SECONDS_A_NODE + self._widest**3 * _FACTOR_SECONDS_A_CUBE
        factor += self._entries * 1e-8 + _FACTOR_CALLS * cost.CALL_SECONDS
        solve = rows * self._entries / cost.SPARSE_FLOPS + 3 * cost.CALL_SECONDS
        return points / 2 * (factor + _USUAL_SPARSE * solve) + _USUAL_SPARSE * residual

    def solve(
        self, piece: Piece, by: Rule, start: Floats, allowed: Accuracy, guess: Floats | None
    ) -> Floats | None:
        """The masses by point, row and node, or None if the iteration does not converge."""
        count = len(by.points)
        factors = np.ascontiguousarray(piece.width * piece.at(by.points)[: self._system.moving].T)
        check_memory(80 * count * start.size, activity(self._system.size))
        with np.errstate(all="ignore"):
            inverse = self._dense(by, factors) if self._is_dense else self._frozen(by, factors)
            if inverse is None:
                return None
            stages = inverse(np.tile(start, (count, 1, 1))) if guess is None else guess
            floor = _SETTLED * allowed.absolute / self._system.size
            relative = max(_SETTLED * allowed.relative, _ROUNDING)
            last = math.inf
            for iteration in range(_MOST_ITERATIONS):
                slopes = self._slopes(stages, factors).reshape(count, -1)
                correction = inverse(start - stages + (by.matrix @ slopes).reshape(stages.shape))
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

    def _dense(self, by: Rule, factors: Floats) -> _Inverse | None:
        edges, size, count = self._edges, self._system.size, len(by.points)
        places = (np.arange(count)[:, None] * size + edges.sources) * size + edges.targets
        rates = factors[:, edges.factor] * edges.weights
        generators = np.bincount(places.ravel(), rates.ravel(), count * size * size).reshape(
            count, size, size
        )
        exits = generators.sum(axis=2, keepdims=True)
        generators = generators - exits * np.eye(size)
        # With flows for unknowns in place of masses, the little that stays in a fast node keeps its digits.
        scales = 1 / (1 + np.abs(exits).ravel())
        blocks = generators[:, :, None, :] * by.matrix.T[:, None, :, None]
        try:
            inverse = np.linalg.inv(
                scales[:, None] * (np.eye(count * size) - blocks.reshape(count * size, -1))
            )
        except np.linalg.LinAlgError:
            return None

        def apply(residual: Floats) -> Floats:
            rows: Floats = residual.swapaxes(0, 1).reshape(-1, count * size) @ inverse * scales
            return rows.reshape(-1, count, size).swapaxes(0, 1)

        return apply

    def _frozen(self, by: Rule, factors: Floats) -> _Inverse | None:
        import scipy.sparse
        from scipy.sparse.linalg import splu

        system = self._system
        check_memory(12 * len(by.points) * self._entries, activity(system.size))
        self.setup_seconds = 0.0
        # Midway between its extremes, a rate is off by less than itself, so the iteration contracts.
        middles = (factors.min(axis=0) + factors.max(axis=0)) / 2
        rates = system.graph.reweighted(system.graph.weights * middles[system.factor]).matrix()
        transposed = (rates - scipy.sparse.diags_array(system.exits(middles))).T
        identity = scipy.sparse.eye_array(system.size, format="csc")
        values, vectors = np.linalg.eig(by.matrix)
        upper = values.imag >= 0
        into = np.linalg.inv(vectors)[upper]
        back = vectors[:, upper] * np.where(values[upper].imag > 0, 2, 1)
        try:
            # Each column is dominated by its diagonal, so pivots stay there and the ordering holds.
            solvers = [
                splu(identity - value * transposed, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
                for value in values[upper]
            ]
        except RuntimeError:
            return None

        def apply(residual: Floats) -> Floats:
            parts = np.tensordot(into, residual, 1)
            solved = [solver.solve(part.T).T for solver, part in zip(solvers, parts, strict=True)]
            return np.ascontiguousarray(np.tensordot(back, solved, 1).real)

        return apply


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
