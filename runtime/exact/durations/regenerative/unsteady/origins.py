"""The model's own lives, up to the births in them. No time is measured yet, so nothing here is discounted.

In a clock's own time its pauses are passed over. With Q the moves that then remain, ν the rates at which
lives begin and g the time's density, a node is held with a rest of length y at the density

    u(y) = ∫ g(a + y) ν exp(Q a) da.

A clock that runs within another's pause goes first, and has a ν for each node in which it can begin, since
its lives are steps of that pause (German, 2000).
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.passing import Passing
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.exact.durations.regenerative.course import Course
from sojourn.runtime.exact.durations.regenerative.panels import FollowedTime, Panels
from sojourn.runtime.exact.durations.regenerative.residual import ConstantResidual, VaryingResidual

_HOLDING_BYTES = 1e5
"""Of the tables by age and by rest."""
_MOVE_BYTES = 100
_STEP = "following a general clock within the pauses of another"


def only(nodes: Flags) -> Any:
    """The diagonal matrix that keeps these rows or columns."""
    return sparse.diags_array(nodes.astype(float), format="csr")


def without_loops(steps: Any) -> Any:
    """The steps between different nodes. Their sums stand for the diagonal, which then never cancels."""
    return sparse.csr_array(steps - sparse.diags_array(steps.diagonal()))


class Origin:
    """One clock's lives in the model. A *holding* is a pair of a way to begin and a node where it runs."""

    def __init__(self, clock: GeneralClock, steps: Any, begun: Any, time: FollowedTime, depth: float) -> None:
        """`steps` has the lives of inner clocks as single steps. Each row of `begun` is a ν."""
        running = clock.speed > 0
        nodes = np.flatnonzero(running)
        paused = clock.started & ~running
        # As in the embedded chain, a pause that never resumes ends the life.
        paused &= can_reach(Graph.from_matrix(steps).without_rows(~paused), running)
        self.passing, self.round_off = _through_pauses(clock, steps, paused)
        """By running node: the time spent in each node, pauses included, for a unit of the clock's time."""
        moves = self.passing @ steps @ only(~paused)
        within, self._leaving = moves[:, nodes], moves @ only(~running)
        self._firing = clock.firing_chances(running)
        graph = _copies(within, self._leaving.sum(axis=1), begun.shape[0])
        start = np.append(begun[:, nodes].toarray(), 0)
        held = reachable(graph, start > 0)
        held[-1] = False
        self.ways, self.nodes = np.divmod(np.flatnonzero(held), len(nodes))
        """By holding: its row of `begun`, and its place among the running nodes."""
        check_memory(_HOLDING_BYTES * len(self.nodes), _STEP)
        course = Course(graph, held, 1.0, time.last, depth)
        self.round_off += course.round_off(clock.law.mean)
        parts = course, start[held], sparse.eye_array(len(self.nodes), format="csr")
        self._residual = (
            VaryingResidual(time.resolved, *parts) if time.resolved else ConstantResidual(time.last, *parts)
        )
        self.edges = self._residual.edges
        """Between these and the law's own, u is smooth."""
        places, shape = (self.ways, self.nodes), (begun.shape[0], len(nodes))
        self.fired = sparse.csr_array((self._residual.density(np.zeros(1))[0], places), shape)
        self.spent = sparse.csr_array((self._residual.beyond(0.0), places), shape)
        """By way and running node: the firings there, and the clock's time there."""

    def ends(self) -> Any:
        """By way to begin: where the life ends."""
        return self.fired @ self._firing + self.spent @ self._leaving

    def rests(self, panels: Panels) -> tuple[Floats, Floats]:
        """By holding and point: u, and its integral from there on. Neither has an atom at an end."""
        density = self._residual.density(panels.times)
        later = np.maximum(panels.to_the_end(density) + self._residual.beyond(float(panels.edges[-1])), 0)
        return np.pad(density.T, ((0, 0), (1, 1))), np.pad(later.T, ((0, 0), (1, 1)))


def _copies(within: Any, leaving: Floats, count: int) -> Graph:
    """So many copies of the running nodes, and then one node for all that leaves them."""
    check_memory(_MOVE_BYTES * count * (within.nnz + len(leaving)), _STEP)
    copies = sparse.kron(sparse.eye_array(count), within)
    matrix = sparse.hstack([copies, sparse.csr_array(np.tile(leaving, count)[:, None])], "csr")
    matrix.resize((matrix.shape[1],) * 2)
    return Graph.from_matrix(matrix)


def _through_pauses(clock: GeneralClock, steps: Any, paused: Flags) -> tuple[Any, float]:
    """`Origin.passing` and its relative error."""
    running = clock.speed > 0
    nodes = sparse.eye_array(len(running), format="csr")
    per_unit = sparse.diags_array(1 / clock.speed[running]) @ nodes[running]
    if not paused.any():
        return per_unit, 0.0
    stays = sparse.diags_array(1 / steps[paused].sum(axis=1))
    visits = Passing((stays @ steps[paused][:, paused]).T.tocsr(), (per_unit @ steps[:, paused]).T)
    return per_unit + visits.exits.T @ stays @ nodes[paused], visits.round_off
