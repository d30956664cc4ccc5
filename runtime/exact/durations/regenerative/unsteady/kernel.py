"""The kernel of a duration's steps, where the moves within a life depend on the transform's argument s.

The discount is a move at the rate s to a node that is not kept. With T the rates between the nodes where a
clock runs (r) or is paused (p), and V its speeds, a life moves in the clock's own time by

    A(s) = V^-1 (T_rr + T_rp (-T_pp)^-1 T_pr),

and its kernel is ∫ exp(A x) (g(x) Δ + S(x) L(s)) dx, as in `steps` (Kulkarni, Nicola and Trivedi, 1987). The
first life has the u of `origins` in place of g. Clocks are taken innermost first, and each leaves its lives
as single steps for the next. A batch of arguments is a copy of the followed nodes for each.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.ir.distributions import Constant, Density
from sojourn.compiler.markov.connectivity import reachable
from sojourn.compiler.markov.following.followed import Births
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.births import BirthRates
from sojourn.runtime.exact.durations.regenerative.ends import DROPPED, OUTCOMES, Ends
from sojourn.runtime.exact.durations.regenerative.panels import FollowedTime, Reach
from sojourn.runtime.exact.durations.regenerative.transform import CELL_ROUNDINGS, Kernel
from sojourn.runtime.exact.durations.regenerative.unsteady.life import Batch, Life, Work
from sojourn.runtime.exact.durations.regenerative.unsteady.origins import Origin, only, without_loops
from sojourn.runtime.exact.regenerative.lives import nesting_order


class _Stage(NamedTuple):
    """One clock, before a birth and after it."""

    life: Life
    origin: Origin | None
    """None for a passage."""
    by_firing: Any
    """The births on its firings, by the model's running node."""
    placing: Any
    """From the origin's ways to begin to the rows of births that they replace."""
    running: Flags
    """The rows of births that its lives use up."""


class UnsteadyKernels:
    """The `Kernels` of clocks that run one at a time, each with a density or one length."""

    def __init__(self, problem: DurationProblem, ends: Ends, rates: BirthRates, reach: Reach) -> None:
        self.reach = reach
        self._problem, self._ends = problem, ends
        self._moves = without_loops(ends.graph.matrix())
        self._stages: list[_Stage] = []
        self._prepare(rates)
        lives = [stage.life for stage in self._stages if stage.life.runs]
        self.longest = max((life.longest for life in lives), default=0.0)
        self.round_off = problem.followed.round_off + sum(life.round_off for life in lives)
        self.round_off += sum(stage.origin.round_off for stage in self._stages if stage.origin)
        # No cell is larger at any frequency than at 0, and a discount leaves it as positive as it was.
        work = Work()
        with np.errstate(all="ignore"):
            steps, first, _ = self._eliminated(np.zeros(1, complex), work)
        self.seconds, self.entries = work.seconds, work.entries
        begins = reachable(Graph.from_matrix(abs(steps)), first[0] != 0) & ends.open
        self.size = int(begins.sum())
        self._begins = np.flatnonzero(begins)
        numbers = np.where(ends.open, np.cumsum(begins) - 1, self.size + ends.outcome)
        nodes = np.flatnonzero(begins | ~ends.open)
        shape = (ends.graph.size, self.size + OUTCOMES)
        self._to_columns = sparse.csr_array((np.ones(len(nodes)), (nodes, numbers[nodes])), shape)
        cells = sparse.coo_array(abs(steps)[self._begins] @ self._to_columns)
        counts = cells.col != self.size + DROPPED
        self.rows, self.columns = cells.row[counts].astype(np.int64), cells.col[counts].astype(np.int64)

    def converges(self, damping: float) -> bool:
        """Whether the discounted stay in each node where no clock runs is finite."""
        free = ~np.any([clock.speed > 0 for clock in self._ends.clocks], axis=0)[self._begins]
        return bool((self._ends.graph.exit_rates()[self._begins[free]] + damping > 0).all())

    def at(self, damping: float, frequencies: Floats) -> Kernel:
        """Declines a negative damping that a pause outgrows."""
        count, size = len(frequencies), self._ends.graph.size
        work = Work(is_paid=True)
        steps, first, phases = self._eliminated(damping + 1j * frequencies, work)
        copies = np.arange(count)[:, None]
        by_column = steps @ sparse.kron(sparse.eye_array(count), self._to_columns, "csr")
        by_column.sort_indices()
        rows, shifts = copies * size + self._begins, copies * (self.size + OUTCOMES)
        totals = steps.sum(axis=1)[rows]
        cells = _picked(by_column, rows[:, self.rows], shifts + self.columns) / totals[:, self.rows]
        leaks = _picked(by_column, rows, shifts + np.full(self.size, self.size + DROPPED)) / totals
        is_long = np.zeros(leaks.shape, bool)
        leak_noise = (CELL_ROUNDINGS + phases[:, None]) * np.abs(leaks)
        return Kernel(cells, leaks, first @ self._to_columns, is_long, phases[:, None], leak_noise)

    def _prepare(self, rates: BirthRates) -> None:
        """Makes the stages, and the births: a row for each node of the model, and one for their sum."""
        model, followed, ends = self._problem.process, self._problem.followed, self._ends
        clocks = model.clocks if model else ends.clocks
        positions = {id(clock): position for position, clock in enumerate(clocks)}
        order = [positions[id(each)] for each in (nesting_order(model) if model else ends.innermost_first())]
        if model is None or rates.lives is None:
            self._births = sparse.csr_array(followed.start[None] * ends.open)
            self._weights = np.ones(1)
            for position in order:
                if ends.clocks[position].speed.any():
                    life = Life(ends, position, _followed_time(ends.clocks[position], self.reach), None)
                    self._stages.append(_Stage(life, None, None, None, np.zeros(1, bool)))
            return
        self._births = self._matrix(followed.births)
        self._weights = np.append(rates.lives.values, 1.0)
        steps = without_loops(model.graph.matrix())
        for done, position in enumerate(order):
            own, other = model.clocks[position], ends.clocks[position]
            running = own.speed > 0
            if not running.any():
                continue
            nodes = sparse.eye_array(model.graph.size + 1, format="csr")
            if any((model.clocks[later].started & running).any() for later in order[done + 1 :]):
                placing = nodes[:, np.flatnonzero(running)]
                begun = placing.T[:, :-1].tocsr()
            else:
                placing, begun = nodes[:, [-1]], sparse.csr_array(rates.lives.values[None] * running)
            time = _followed_time(other if other.speed.any() else own, self.reach)
            origin = Origin(own, steps, begun, time, self.reach.depth)
            steps = without_loops(only(~running) @ steps + placing[:-1] @ origin.ends())
            by_firing = self._matrix(followed.births_by_firing[position])[np.flatnonzero(running)]
            by_firing = sparse.diags_array(1 / own.speed[running]) @ by_firing
            life = Life(ends, position, time, origin if self._is_found(own, position) else None)
            self._stages.append(_Stage(life, origin, by_firing, placing, np.append(running, False)))

    def _is_found(self, clock: GeneralClock, position: int) -> bool:
        """Whether any duration is born while this clock of the model holds progress."""
        followed = self._problem.followed
        others = [births for firing, births in enumerate(followed.births_by_firing) if firing != position]
        return any(clock.started[births.sources].any() for births in (followed.births, *others))

    def _matrix(self, births: Births) -> Any:
        """Those whose outcome is open."""
        assert self._problem.process
        shape = (self._problem.process.graph.size + 1, self._ends.graph.size)
        matrix = sparse.csr_array((births.weights, (births.sources, births.targets)), shape)
        return matrix @ only(self._ends.open)

    def _eliminated(self, arguments: Numbers, work: Work) -> tuple[Any, Numbers, Floats]:
        """The steps with every life as one; by argument, where first steps end; and their roundings."""
        count, size = len(arguments), self._ends.graph.size
        nodes = np.flatnonzero(self._ends.open)
        leak = sparse.csr_array((np.ones(len(nodes)), (nodes, np.full(len(nodes), size - 2))), (size, size))
        steps = sparse.kron(sparse.eye_array(count), self._moves, "csr")
        steps = steps + sparse.kron(sparse.diags_array(arguments), leak, "csr")
        beside = np.ones((1, count))
        births = sparse.kron(beside, self._births, "csr")
        phases = np.zeros(count)
        for life, origin, by_firing, placing, running in self._stages:
            batch = Batch(life, steps, phases, work)
            steps, phases = batch.steps, batch.phases
            if origin:
                ended = sparse.kron(beside, origin.fired @ by_firing, "csr")
                if life.origin:
                    ended = ended + batch.first_lives(births[:-1])
                births = only(~running) @ births + placing @ ended
        return steps, (self._weights @ births).reshape(count, size), phases


def _followed_time(clock: GeneralClock, reach: Reach) -> FollowedTime:
    if not (isinstance(clock.law, Constant | Density) and 0 < clock.law.mean < math.inf):
        cause = "each general clock in it has a density or one length, and a finite mean"
        raise NotCovered.at(None, f"the distribution of a duration is only found if {cause}")
    return FollowedTime(clock, reach)


def _picked(matrix: Any, rows: Any, columns: Any) -> Numbers:
    """The entries at two arrays of places, which may be empty."""
    if not rows.size:
        return np.zeros(rows.shape, complex)
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)
