"""Solves the linear equations of an implicit step, by iterative refinement with an approximate inverse.

A rate of 1e-6 beside one of 1e6 is lost in the diagonal of Q. So Q itself serves only for the inverse. The
residual is summed from the flow along each edge without rounding, which neither makes nor loses mass.

For a small chain the inverse is that of all the equations. For a larger one the rates are frozen, which lets
the eigenvectors of A split the equations into one complex system for each pair of points.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.compiler.jit.kernels import kernel
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats, Ints, Longs
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.linear.collocation import Rule, rule
from sojourn.runtime.linear.forward.course import Accuracy
from sojourn.runtime.linear.forward.pieces import Piece
from sojourn.runtime.linear.forward.resolvents import (
    INVERSE_FLOPS,
    USUAL_PRODUCTS,
    Resolvents,
    Unsolved,
    generators,
    inverse,
)
from sojourn.runtime.linear.forward.step import activity
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.vector import EPSILON

_MOST_COUPLED = 20
"""Up to so many nodes, all the equations are inverted at once."""
_SETTLED = 0.05
"""The iteration ends with a correction of this share of the error allowed, and that is at most `_SLOWEST`
times the one before, so that those to come add up to little."""
_SLOWEST = 0.7
_MOST_ITERATIONS, _FREE_ITERATIONS = 40, 4
"""After the second number, corrections have to shrink."""
_ROUNDING, _DEEPEST = 12 * EPSILON, 10_000
"""Each flow is rounded, and along a path those errors add up like a random walk. A mass is given the first
number times the root of the path's length, which is taken to be the size, or at most the second."""
_USUAL_ITERATIONS, _ITERATION_CALLS = 3, 6
"""For costs; the first holds if all the equations are inverted."""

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
        self.resolvents = Resolvents(system)
        self.rounding = _ROUNDING * math.sqrt(min(system.size, _DEEPEST))
        """The relative error that rounding leaves in a solution."""

    def seconds(self, points: int, rows: int) -> float:
        """The nominal cost of one solution."""
        size = self._system.size
        residual = 3 * points * rows * (self._edges.size + points * size) / cost.SPARSE_FLOPS
        residual += _ITERATION_CALLS * cost.CALL_SECONDS
        if self._is_coupled:
            return INVERSE_FLOPS * (points * size) ** 3 / cost.DENSE_FLOPS + _USUAL_ITERATIONS * residual
        return points / 2 * self.resolvents.seconds(rows) + USUAL_PRODUCTS * residual

    def solve(self, piece: Piece, by: Rule, start: Floats, allowed: Accuracy, guess: Floats | None) -> Floats:
        """The masses by point, row and node. It raises `Unsolved` if the iteration does not converge."""
        count = len(by.points)
        matrix = _butcher(count)
        factors = np.ascontiguousarray(piece.width * piece.at(by.points)[: self._system.moving].T)
        check_memory(80 * count * start.size, activity(self._system.size))
        invert = (
            self._coupled(matrix, factors) if self._is_coupled else self._frozen(matrix, factors, len(start))
        )
        stages = invert(np.tile(start, (count, 1, 1))) if guess is None else guess
        floor = _SETTLED * allowed.absolute / self._system.size
        relative = max(_SETTLED * allowed.relative, self.rounding / 2)
        last = math.inf
        for iteration in range(_MOST_ITERATIONS):
            slopes = self._slopes(stages, factors).reshape(count, -1)
            correction = invert(start - stages + (matrix @ slopes).reshape(stages.shape))
            stages = stages + correction
            size = float((np.abs(correction) / (relative * np.abs(stages).max(axis=0) + floor)).max())
            if size <= 1:
                return stages
            if not math.isfinite(size) or (iteration >= _FREE_ITERATIONS and size > _SLOWEST * last):
                break
            last = size
        raise Unsolved

    def _slopes(self, stages: Floats, factors: Floats) -> Floats:
        """h Y[i] Q(c[i]) for each point and row."""
        points, rows, size = stages.shape
        highs, lows = np.zeros(stages.size), np.zeros(stages.size)
        add_flows = kernel(_add_flows, 4 * points * rows * self._edges.size)
        add_flows(
            self._edges, points, rows, size, factors.shape[1], factors.ravel(), stages.ravel(), highs, lows
        )
        return highs + lows

    def _coupled(self, matrix: Floats, factors: Floats) -> _Inverse:
        count, size = len(matrix), self._system.size
        by_point, scales = generators(self._system, factors)
        blocks = by_point[:, :, None, :] * matrix.T[:, None, :, None]
        inverted = inverse(np.eye(count * size) - blocks.reshape(count * size, -1), scales)

        def invert(residual: Floats) -> Floats:
            rows: Floats = residual.swapaxes(0, 1).reshape(-1, count * size) @ inverted
            return rows.reshape(-1, count, size).swapaxes(0, 1)

        return invert

    def _frozen(self, matrix: Floats, factors: Floats, rows: int) -> _Inverse:
        # Midway between its extremes, a rate is off by less than itself, so the iteration contracts.
        middles = (factors.min(axis=0) + factors.max(axis=0)) / 2
        values, vectors = np.linalg.eig(matrix)
        upper = values.imag >= 0
        into = np.linalg.inv(vectors)[upper]
        back = vectors[:, upper] * np.where(values[upper].imag > 0, 2, 1)
        products = self.resolvents.of(middles, values[upper], rows)

        def invert(residual: Floats) -> Floats:
            parts = (into @ residual.reshape(len(matrix), -1)).reshape(-1, *residual.shape[1:])
            solved: Floats = (back @ products(parts).reshape(len(parts), -1)).real
            return np.ascontiguousarray(solved).reshape(residual.shape)

        return invert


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
