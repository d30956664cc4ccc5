"""The map P that carries mass through one period, its fixed points, and the visits that a passage makes.

The limit of the period's average is that of the stationary vector x = x P, also if P is itself periodic. A
passage becomes such a problem when all mass that has left is put back at the start as the period ends. By the
renewal-reward theorem its visits are then x over the mass that leaves in a period. Nothing is subtracted on
that way, so a mean of 1e9 periods keeps its digits.
"""

import contextlib
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.varying.route import Route
from sojourn.runtime.exact.varying.sweep import Sweeper
from sojourn.runtime.linear.forward.course import Accuracy, Masses
from sojourn.runtime.linear.stationary import long_run, time_spent
from sojourn.runtime.linear.vector import VANISHING, Goal

ALWAYS_DENSE = 150
"""So many rows are carried together for about what the iterations of a Krylov method cost."""
MOST_DENSE = 3000
"""The map of a larger chain is never written out."""
_BLOCK = 256
"""Rows that are carried together."""
_DENSE_COPIES = 6
"""Of the map, while it is squared or eliminated."""
_ROUGH = 0.01
"""The tolerance of a time that only goes into an error."""
_LOOSEST = 1e-3
"""Past this relative error, the first-order bounds on it mean nothing."""
_KRYLOV_SLACK = 1000
"""A Krylov solution that misses the accuracy by more than this factor gives way to elimination."""
ELIMINATED = "GTH elimination of one period's map"
ITERATED = "GMRES on one period's map"


class Blurred(NotCovered):
    """Chances that decide the answer lie below the absolute accuracy, so a finer one may yet find it."""


class Fixed(NamedTuple):
    """One row over the nodes at the end of a period."""

    masses: Masses
    memory: float
    """About the most periods for which a misplaced unit of mass is felt."""
    algorithm: str


class PeriodMap:
    """Acts on the nodes at the end of a period. `accuracy` is that which is wanted of its fixed points."""

    def __init__(self, route: Route, accuracy: Accuracy) -> None:
        self.route = route
        self.accuracy = accuracy
        self.size = route.cycle[-1].size

    @cached_property
    def _sweeper(self) -> Sweeper:
        return Sweeper(self.route, self.route.cycle)

    def dense(self, nodes: Flags, sweeper: Sweeper) -> tuple[Masses, Floats]:
        """A row of P for each of these nodes, and the `Amounts` that each earns."""
        numbers = np.flatnonzero(nodes)
        check_memory(_DENSE_COPIES * 8.0 * len(numbers) * self.size, "the map of one period")
        accuracy = self.accuracy._replace(relative=self.accuracy.relative / (2 * len(numbers)))
        blocks = [
            sweeper.through(Masses((block[:, None] == np.arange(self.size)).astype(float)), accuracy)
            for block in np.array_split(numbers, math.ceil(len(numbers) / _BLOCK))
        ]
        rows, relative, absolute = zip(*(block.masses for block in blocks), strict=True)
        matrix = Masses(np.vstack(rows), max(relative), max(absolute))
        return matrix, np.concatenate([block.earned for block in blocks], axis=1)

    def fixed_point(self, inside: Flags, restart: Floats) -> Fixed:
        """That of the map in which mass that ends a period outside is put back in proportion to `restart`.

        That map must have one closed class.
        """
        count = int(inside.sum())
        restart = restart / restart.sum()
        if count == 1:
            return Fixed(Masses(inside.astype(float)[None]), 1.0, ELIMINATED)
        fixed = self._iterated(inside, restart) if count > ALWAYS_DENSE else None
        is_poor = fixed is None or not fixed.masses.relative <= _KRYLOV_SLACK * self.accuracy.relative
        if fixed is None or (is_poor and count <= MOST_DENSE):
            fixed = self._eliminated(inside, restart)
        if not fixed.masses.relative + fixed.masses.absolute < _LOOSEST:
            raise _blurred()
        return fixed

    def visits(self, masses: Masses, inside: Flags) -> Fixed:
        """The sum of x P^j over j from 0, for the part x of the masses that is inside, and while it is."""
        start = masses.rows[0] * inside
        mass = float(start.sum())
        fixed = self.fixed_point(inside, start if mass else inside.astype(float))
        shares = fixed.masses
        after = self._sweeper.through(shares, self.accuracy).masses
        leaving = float(after.rows[0, ~inside].sum())
        if not after.absolute < _LOOSEST * leaving:
            raise _blurred()
        memory = fixed.memory + 1 / leaving
        relative = masses.relative + shares.relative + after.relative + after.absolute / leaving
        absolute = shares.absolute * mass / leaving + masses.absolute * memory
        return Fixed(Masses(shares.rows * (mass / leaving), relative, absolute), memory, fixed.algorithm)

    def _iterated(self, inside: Flags, restart: Floats) -> Fixed:
        from sojourn.runtime.exact.varying.krylov import Iteration

        return Fixed(*Iteration(self.route, self._sweeper, inside, restart).solve(self.accuracy), ITERATED)

    def _eliminated(self, inside: Flags, restart: Floats) -> Fixed:
        """Mass that a row misplaces is felt until it comes to the likeliest node.

        The sum of the mean times for that from all the nodes bounds each of them.
        """
        matrix, _ = self.dense(inside, self._sweeper)
        chances = matrix.rows[:, inside] + np.outer(matrix.rows[:, ~inside].sum(axis=1), restart[inside])
        count = len(chances)
        sources, targets = np.nonzero(chances > 0)
        graph = Graph.from_edges(count, sources, targets, chances[sources, targets])
        ones = np.ones(count)
        shares = long_run(graph, restart[inside], ones, Goal([], self.accuracy.relative)).placed(inside)
        likeliest = np.arange(count) == shares.values[inside].argmax()
        if not can_reach(graph, likeliest).all():
            raise _blurred()
        memory = 1 + float(time_spent(graph, ones, ~likeliest, Goal([ones], _ROUGH)).values.sum())
        rounding = float((shares.errors() / np.maximum(shares.values, self.accuracy.absolute)).max())
        sensitivity = _sensitivity(chances, shares.values[inside])
        relative = sensitivity * (matrix.relative + self.route.process.round_off) + rounding
        return Fixed(Masses(shares.values[None], relative, 2 * memory * matrix.absolute), memory, ELIMINATED)


def _sensitivity(chances: Floats, shares: Floats) -> float:
    """The most by which relative errors in the rows of P grow in an entry of its fixed point x.

    That is at most 2n (O'Cinneide, 1993). If P mixes quickly, the change x dP Z with the fundamental matrix Z
    gives less (Schweitzer, 1968). Z is found for the reversed chain, in which every entry counts alike.
    """
    held = shares > VANISHING
    x = shares[held]
    backward = chances[np.ix_(held, held)].T * x / x[:, None]
    cost.charge(2 * len(x) ** 3 / cost.DENSE_FLOPS, f"inverting a matrix of {len(x):,} states")
    with contextlib.suppress(np.linalg.LinAlgError):
        fundamental = np.linalg.inv(np.eye(len(x)) - backward + x)
        return 2 * float(np.fmin(np.abs(fundamental).sum(axis=1).max(), len(shares)))
    return 2.0 * len(shares)


def _blurred() -> Blurred:
    return Blurred.at(None, "the model mixes too slowly for the map of one period to show where it settles")
