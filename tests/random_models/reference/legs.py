"""The pieces of a timeline. Each maps the chances of the nodes before it to those after it.

Two more places follow the nodes in every row: the paths that have met a target, and those that have met
what they were to avoid. A `stop` is that pair of conditions.
"""

from dataclasses import dataclass
from functools import cache

import mpmath
import numpy as np
from flint import arb, arb_mat
from scipy.special import roots_jacobi

from .curves import Curve, probed, values_of
from .expressions import evaluate

NO_STOP = ("False", "False")
PROBE = 0.3819660112501051
"""How far into a stretch its comparisons are read. No factor of time that the families draw is 0 there."""


@dataclass(frozen=True)
class Reward:
    """`amount` is earned in each unit of time; or, if there are `events`, at each firing of one of them."""

    amount: str
    events: tuple = ()

    def held(self, scope):
        return 0 if self.events else evaluate(self.amount, scope)

    def fired(self, moves):
        return sum(
            move.weight * evaluate(self.amount, scope)
            for move in moves
            for name, scope in move.firings
            if name in self.events or name.partition("[")[0] in self.events
        )


def place_of(number, reader, stop):
    """Where a path that comes to this node is counted."""
    scope, size = reader.scope_of(number), len(reader.found)
    return next((size + k for k, condition in enumerate(stop) if evaluate(condition, scope)), number)


class Jump:
    """A settling, or one turn of a slot. `moves_from` gives a node's moves, with their chances."""

    def __init__(self, reader, moves_from, is_watched=True, length=0):
        self.reader, self.moves_from, self.is_watched, self.length = reader, moves_from, is_watched, length
        self.moves = {}
        self._matrix, self.earned = cache(self._matrix), cache(self.earned)

    def explore(self, numbers):
        """The nodes that these can lead to."""
        self.moves |= {number: self.moves_from(number) for number in numbers - self.moves.keys()}
        return {move.target for number in numbers for move in self.moves[number]}

    def matrix(self, stop):
        return self._matrix(stop if self.is_watched else NO_STOP)

    def _matrix(self, stop):
        size = len(self.reader.found)
        matrix = arb_mat(size + 2, size + 2)
        matrix[size, size] = matrix[size + 1, size + 1] = 1
        for number, moves in self.moves.items():
            for move in moves:
                matrix[number, place_of(move.target, self.reader, stop)] += move.weight
        return matrix.mid()

    def earned(self, stop, reward):
        """A column, by the node in which the leg begins."""
        column = arb_mat(len(self.reader.found) + 2, 1)
        for number, moves in self.moves.items():
            held = self.length and reward.held(self.reader.scope_of(number))
            column[number, 0] = held + reward.fired(moves)
        return column


@cache
def _radau(stages):
    """The nodes and the matrix of Radau IIA collocation (Hairer and Wanner, "Solving ODEs II", 1996)."""
    nodes = np.append((roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2, 1)
    with mpmath.workdps(50):
        exact = list(map(mpmath.mpf, nodes))
        powers = mpmath.matrix([[c**k for k in range(stages)] for c in exact])
        integrals = mpmath.matrix([[c ** (k + 1) / (k + 1) for k in range(stages)] for c in exact])
        return nodes, np.array((integrals * powers**-1).tolist(), dtype=float)


class Flow:
    """A stretch in which all rates are smooth: P' = P Q(t) by collocation, in doubles.

    `mesh` has the ends of the steps, as times since `begin`.
    """

    def __init__(self, reader, numbers, begin, mesh, stages):
        nodes, self.tableau = _radau(stages)
        self.steps = np.diff(mesh)
        points = mesh[:-1, None] + self.steps[:, None] * nodes
        self.shape = points.shape
        self.reader = reader.at(Curve(begin + np.append(PROBE * mesh[-1], points)))
        self.moves = {number: self.reader.moves_from(number) for number in numbers}
        self.size = len(reader.found) + 2
        self._solved = cache(self._solved)

    def matrix(self, stop):
        return self._solved(stop)[0]

    def earned(self, stop, reward):
        rates = np.zeros((*self.shape, self.size))
        for number, moves in self.moves.items():
            rates[..., number] = self._sampled(
                reward.held(self.reader.scope_of(number)) + reward.fired(moves)
            )
        return arb_mat(np.einsum("ksij,ksj->i", self._solved(stop)[1], rates)[:, None].tolist())

    def _sampled(self, x):
        return x.values[1:].reshape(self.shape) if isinstance(x, Curve) else values_of(x)

    def _generator(self, stop):
        rates = np.zeros((*self.shape, self.size, self.size))
        places = {number: place_of(number, self.reader, stop) for number in self.moves}
        for number, moves in self.moves.items():
            for move in moves:
                if places[number] == number != move.target and probed(move.weight) > 0:
                    rates[..., number, places[move.target]] += self._sampled(move.weight)
        return rates - rates.sum(axis=-1, keepdims=True) * np.eye(self.size)

    def _solved(self, stop):
        """The leg's matrix, and the time that each point of the mesh stands for, from each node to each."""
        generator, unit = self._generator(stop), np.eye(self.size)
        count, stages = self.shape
        width = stages * self.size
        coupling = np.einsum("k,ij,kjab->kibja", self.steps, self.tableau, generator).reshape(
            -1, width, width
        )
        solved = np.linalg.solve(np.eye(width) - coupling, np.tile(unit, (count, stages, 1)))
        within = solved.reshape(count, stages, self.size, self.size).swapaxes(-1, -2)
        # Rounding must neither open a way that the model lacks nor lose any mass.
        within = within * (np.linalg.matrix_power(unit + generator.any(axis=(0, 1)), self.size) > 0)
        within /= within.sum(axis=-1, keepdims=True)
        so_far, times = unit, np.empty_like(within)
        for k, step in enumerate(self.steps):
            times[k] = step * self.tableau[-1, :, None, None] * (so_far @ within[k])
            so_far = so_far @ within[k, -1]
        rows = [list(map(arb, row)) for row in np.abs(so_far).tolist()]
        totals = map(sum, rows)
        matrix = arb_mat([[x / total for x in row] for row, total in zip(rows, totals, strict=True)])
        return matrix.mid(), times
