"""Solves u' = u Q + g over a mesh, for a block of nodes that exponential moves lead round.

The method is collocation at Radau points (Hairer and Wanner, 1996, section IV.5), which damps stiff modes.
With U for u at the points of a panel of width h, and A for the rule's integrals up to them,

    U - h A U Q = u(start) + A (masses of g / weights).

Where h Q is large, the sum of these equations over the nodes is lost in rounding, and the mass with it. So
that sum, with the rates out of the block as they are given, replaces the equation of the likeliest node.
"""

import functools
from typing import Any

import numpy as np

from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.semi_markov.mesh import Mesh
from sojourn.runtime.linear.stationary import stationary
from sojourn.runtime.linear.vector import EPSILON, Goal

_FEW_NODES = 8
"""Up to so many, the panels' systems are full matrices, and are all solved at once."""
_STIFF = 1e3
"""With fewer moves in a panel, its plain equations keep the mass to 1e-13."""
_ROUGHLY = 0.1
"""The tolerance for telling which node is likeliest."""
_SPARSE_PANEL_SECONDS = 1e-3
"""To set up one panel's sparse system."""
_SPARSE_FILL = 12
"""The operations of a sparse solution, for each entry of its matrix and each right side."""


class Block:
    """`moves` are those within the block, and `leaks` by node the rates of those that leave it."""

    def __init__(self, mesh: Mesh, moves: Graph, leaks: Floats) -> None:
        self._mesh = mesh
        self._moves = moves
        self._leaks = leaks
        self._exits = moves.exit_rates() + leaks
        self._stages = mesh.stages
        self._is_stiff = (mesh.widths * self._exits.max() > _STIFF) & (moves.size > 1)

    @property
    def round_off(self) -> float:
        """Relative. The sum keeps the whole block's mass, but not that of a part with fast moves in it."""
        if self._moves.size <= 2:
            return 0.0
        longest = min(max(self._mesh.typical), 1 / self._moves.weights.min())
        return float(EPSILON * self._exits.max() * longest)

    def seconds(self, cases: int) -> float:
        """The nominal cost of `solve`."""
        panels, order = len(self._mesh.widths), len(self._stages)
        size = self._moves.size
        if size <= _FEW_NODES:
            work = (order * size) ** 2 * (cases + order * size * (size > 1))
            return panels * work / cost.SPARSE_FLOPS
        entries = order**2 * (size + len(self._moves.targets))
        return panels * (_SPARSE_PANEL_SECONDS + _SPARSE_FILL * entries * (cases + order) / cost.SPARSE_FLOPS)

    def solve(self, start: Floats, masses: Floats) -> Floats:
        """u by panel, point, node and case, from its start by node and case, and masses shaped like u."""
        panels, order, size, cases = masses.shape
        added = (self._stages / self._mesh.rule.weights) @ masses.reshape(panels, order, size * cases)
        added = added.reshape(panels, order * size, cases)
        if not self._exits.any():
            gains = np.cumsum(added[:, -1], axis=0)
            found = added + (start + np.vstack([np.zeros(cases), gains[:-1]]))[:, None]
        elif size <= _FEW_NODES:
            found = self._at_once(start, added)
        else:
            found = self._in_turn(start, added)
        return np.reshape(found, masses.shape)

    def _at_once(self, start: Floats, added: Floats) -> Floats:
        size = self._moves.size
        inverses = self._inverses
        forced = inverses @ added
        free = inverses.reshape(*inverses.shape[:2], -1, size).sum(axis=2)
        starts = np.empty((len(added), *start.shape))
        for panel, (carried, gained) in enumerate(zip(free[:, -size:], forced[:, -size:], strict=True)):
            starts[panel] = start
            start = carried @ start + gained
        return np.asarray(forced + free @ starts)

    @functools.cached_property
    def _inverses(self) -> Floats:
        """By panel: U from the right sides. A step of refinement keeps unlikely nodes (Skeel, 1980)."""
        size = self._moves.size
        generator = np.diag(-self._exits)
        np.add.at(generator, (self._moves.targets, self._moves.sources()), self._moves.weights)
        rows = np.tile(np.eye(size), (len(self._is_stiff), 1, 1))
        rates = np.tile(generator, (len(self._is_stiff), 1, 1))
        if self._is_stiff.any():
            rows[self._is_stiff, self._likeliest] = 1
            rates[self._is_stiff, self._likeliest] = -self._leaks
        rates *= self._mesh.widths[:, None, None]
        scales = 1 + np.abs(rates).max(axis=2, keepdims=True)
        rights = np.kron(np.eye(len(self._stages)), rows / scales)
        systems = rights - np.kron(self._stages, rates / scales)
        inverses = np.linalg.inv(systems)
        found = inverses @ rights
        return np.asarray(found + inverses @ (rights - systems @ found))

    def _in_turn(self, start: Floats, added: Floats) -> Floats:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        order = len(self._stages)
        found = np.empty_like(added)
        parts = {is_stiff: self._sparse_parts(is_stiff) for is_stiff in set(self._is_stiff.tolist())}
        for panel, width in enumerate(self._mesh.widths):
            rows, rates, sizes = parts[bool(self._is_stiff[panel])]
            scales = 1 / (1 + width * sizes)
            system = (diags_array(scales) @ (rows - width * rates)).tocsc()
            right = scales[:, None] * (rows @ (np.tile(start, (order, 1)) + added[panel]))
            factors = splu(system)
            first = factors.solve(right)
            found[panel] = first + factors.solve(right - system @ first)
            start = found[panel, -len(start) :]
        return found

    def _sparse_parts(self, is_stiff: bool) -> tuple[Any, Any, Floats]:
        """A panel's system is the first less its width times the second. The last is by row its size."""
        from scipy import sparse

        rows = sparse.eye_array(self._moves.size).tolil()
        rates = (self._moves.matrix().T - sparse.diags_array(self._exits)).tolil()
        if is_stiff:
            rows[self._likeliest, :] = 1
            rates[self._likeliest, :] = -self._leaks
        order = len(self._stages)
        sizes = np.tile(abs(rates.tocsr()).max(axis=1).toarray().ravel(), order)
        return sparse.kron(np.eye(order), rows, "csr"), sparse.kron(self._stages, rates, "csr"), sizes

    @functools.cached_property
    def _likeliest(self) -> int:
        return int(stationary(self._moves, Goal([np.ones(self._moves.size)], _ROUGHLY)).values.argmax())
