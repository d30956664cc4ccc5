"""Collocation at Radau points for y' = y Q + g, where y is a row.

The method is Radau IIA (Hairer and Wanner, 1996, section IV.5). With p points it has order 2p - 1 at a
panel's end, damps stiff modes, and conserves mass.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.linear.collocation import Rule


class Panel:
    """One step of a given width. The input g is given as mass: its value at each point times the weight."""

    def __init__(self, generator: Any, width: float, points: Rule) -> None:
        stages = points.integrals(points.points)
        stages[-1] = points.weights
        self._spread = stages / points.weights
        self._shape = (generator.shape[0], len(points.points))
        identity = sparse.eye_array(self._shape[0] * self._shape[1])
        self._system = (identity - sparse.kron(generator.T, width * stages)).tocsc()
        self._factors = splu(self._system)

    def solve(self, start: Floats, masses: Floats | None) -> Floats:
        """y by node, point and case, from its start by node and case, and the input shaped like y."""
        right = np.broadcast_to(start[:, None, :], (*self._shape, start.shape[1]))
        if masses is not None:
            right = right + self._spread @ masses
        return self._solved(right.reshape(-1, start.shape[1]), transposed=False).reshape(right.shape)

    def responses(self, ends: Floats) -> tuple[Floats, Floats]:
        """How y at the panel's end, times each column of `ends`, depends on the start and on the masses."""
        right = np.zeros((*self._shape, ends.shape[1]))
        right[:, -1] = ends
        adjoint = self._solved(right.reshape(-1, ends.shape[1]), transposed=True).reshape(right.shape)
        return adjoint.sum(axis=1), self._spread.T @ adjoint

    def _solved(self, right: Floats, transposed: bool) -> Floats:
        """With one step of iterative refinement, which keeps the digits of unlikely nodes (Skeel, 1980)."""
        system = self._system.T if transposed else self._system
        mode = "T" if transposed else "N"
        solution = self._factors.solve(right, mode)
        return np.asarray(solution + self._factors.solve(right - system @ solution, mode))
