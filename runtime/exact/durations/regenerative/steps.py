"""The followed process as a Markov renewal process, whose steps are tabled by their lengths.

A step is a stay in a node where no clock runs, or a clock's life. With T the followed moves within a life, Δ
the chances of a firing and L the rates of the moves that drop the clock, a life has the kernel

    k(y) = exp(T y) (g(y) Δ + S(y) L),

for a time with the density g and the survival function S. A first, partial life has v(y) of `residual` in
place of g(y), and its integral from y on in place of S(y). Moments and transforms are sums over the same
points.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.ir.distributions import Constant, Density
from sojourn.compiler.markov.graph import Numbers
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.births import BirthRates
from sojourn.runtime.exact.durations.regenerative.course import Course
from sojourn.runtime.exact.durations.regenerative.ends import OUTCOMES, Ends
from sojourn.runtime.exact.durations.regenerative.joined import Assembled
from sojourn.runtime.exact.durations.regenerative.panels import FollowedTime, Panels, Reach
from sojourn.runtime.exact.durations.regenerative.residual import ConstantResidual, VaryingResidual
from sojourn.runtime.exact.regenerative.storage import compact
from sojourn.runtime.linear.vector import EPSILON


class UnderWay(NamedTuple):
    """What a clock's lives in the model give birth to, and outlast."""

    clock: GeneralClock
    """The model's."""
    births: Any
    """B, from its running nodes to the followed clock's, in real time."""


def under_way(problem: DurationProblem, ends: Ends, position: int) -> UnderWay | None:
    """For the clock at this position. None if no duration is born into one of its lives."""
    model, births = problem.process, problem.followed.births
    if model is None:
        return None
    own, other = model.clocks[position], ends.clocks[position]
    shape = (model.graph.size, ends.graph.size)
    matrix = sparse.csr_array((births.weights, (births.sources, births.targets)), shape)
    matrix = matrix[own.started][:, other.started]
    return UnderWay(own, matrix) if matrix.count_nonzero() else None


def can_be_tabled(problem: DurationProblem, ends: Ends) -> bool:
    """Whether each clock that matters is alone, has a density or one length, and keeps one speed."""
    for position, clock in enumerate(ends.clocks):
        if not clock.started.any():
            continue
        law = clock.law
        if not (
            isinstance(law, Constant | Density) and 0 < law.mean < math.inf and _is_plain(clock, ends.clocks)
        ):
            return False
        if problem.process and (found := under_way(problem, ends, position)):
            if not _is_plain(found.clock, problem.process.clocks):
                return False
            if not math.isclose(found.clock.speed.max(), clock.speed.max(), rel_tol=4 * EPSILON):
                return False
        if problem.process and _outlasts_a_firing(problem, position):
            return False
    return True


def _is_plain(clock: GeneralClock, clocks: list[GeneralClock]) -> bool:
    is_alone = not any((clock.started & other.started).any() for other in clocks if other is not clock)
    return is_alone and bool(clock.speed.any()) and clock.is_steady


def _outlasts_a_firing(problem: DurationProblem, position: int) -> bool:
    """Whether a duration is born on another clock's firing, while this one holds progress."""
    assert problem.process
    own, other = problem.process.clocks[position], problem.followed.clocks[position]
    return any(
        (own.started[births.sources] & other.started[births.targets]).any()
        for firing, births in enumerate(problem.followed.births_by_firing)
        if firing != position
    )


@dataclass(frozen=True)
class Life:
    """One clock's kernel at the times 0, then the panels' points, then their last edge."""

    speed: float
    mean: float
    """In real time."""
    panels: Panels
    """In the clock's own time."""
    entries: Longs
    """The steps that are its lives."""
    rows: Longs
    columns: Longs
    """With `rows`: the cells of the kernel that it fills."""
    mixing: Any
    table: Any
    """By point and cell, the kernel is `mixing @ table`."""
    spending: Any
    alive: Floats
    """By point and entry, the chance that the life goes on is `spending @ alive`."""
    outlasting: Floats
    """By entry: the chance that it is cut off."""
    first: Any
    """By point and column: the kernel of the partial lives. None if there are none."""
    onset: Floats
    """By column: the density at 0 of their firings, in real time."""
    round_off: float

    @property
    def times(self) -> Floats:
        """The points in real time."""
        return self.panels.with_ends() / self.speed

    @property
    def is_felt(self) -> Flags:
        """By point: whether any step ends there."""
        ending = self.mixing @ self.table.sum(axis=1)
        return np.asarray((ending if self.first is None else ending + self.first.sum(axis=1)) > 0)

    def cells(self, weights: Numbers) -> Numbers:
        """The kernel's sums under each row of weights by point."""
        return by_real(by_real(weights, self.mixing), self.table)


def by_real(weights: Numbers, table: Any) -> Numbers:
    """Weights that may be complex times a real matrix, without a complex copy of the second."""
    if not np.iscomplexobj(weights):
        return np.asarray(weights @ table)
    product = np.vstack([weights.real, weights.imag]) @ table
    return np.asarray(product[: len(weights)] + 1j * product[len(weights) :])


class Steps:
    """A row for each node in which a step can begin. The columns are those, and then the outcomes."""

    def __init__(self, problem: DurationProblem, ends: Ends, rates: BirthRates, reach: Reach) -> None:
        """The problem must be one that `can_be_tabled`."""
        self.reach = reach
        self._problem, self._ends, self._rates = problem, ends, rates
        process = Assembled(ends.graph, ends.clocks, rates.fresh)
        free = ends.open & ~np.any([clock.started for clock in ends.clocks], axis=0)
        entered = [clock.started & process.entered(clock) for clock in ends.clocks]
        begins: Flags = np.any([free, *entered], axis=0)
        self.size = int(begins.sum())
        self.width = self.size + OUTCOMES
        self._number = np.where(ends.open, np.cumsum(begins) - 1, self.size + ends.outcome)
        nodes = np.flatnonzero(begins | ~ends.open)
        shape = (ends.graph.size, self.width)
        self._to_columns = sparse.csr_array((np.ones(len(nodes)), (nodes, self._number[nodes])), shape)
        self.start = self.by_column(rates.fresh)
        """The births that begin with a whole step."""
        self._moves = ends.graph.matrix()
        self._moves.setdiag(0)
        self._moves.eliminate_zeros()
        self.free: Longs = self._number[free]
        self.exits: Floats = ends.graph.exit_rates()[free]
        self.moves = (self._moves[free] @ self._to_columns).tocoo()
        """The rates from the `free` steps, in their order, whose sums are the `exits`."""
        self.lives = [self._life(k, entered[k]) for k, clock in enumerate(ends.clocks) if clock.started.any()]
        self.rows: Longs = np.concatenate([self.free[self.moves.row], *(life.rows for life in self.lives)])
        self.columns: Longs = np.concatenate([self.moves.col, *(life.columns for life in self.lives)])
        """With `rows`: the cells of the kernel, those of the moves first."""
        self.round_off = problem.followed.round_off + sum(life.round_off for life in self.lives)
        """The relative error of a cell."""

    def by_column(self, fresh: Floats) -> Floats:
        """From weights in nodes where a step can begin. Those where the outcome is known are left out."""
        return np.asarray(np.where(self._ends.open, fresh, 0) @ self._to_columns)

    def _life(self, position: int, entered: Flags) -> Life:
        clock = self._ends.clocks[position]
        running, speed = clock.started, float(clock.speed.max())
        time = FollowedTime(clock, self.reach)
        course = Course(self._ends.graph, running, speed, time.end, self.reach.depth)
        residual, model_round_off = self._residual(position, time)
        panels = time.panels(course.edges(time.end), residual.edges if residual else np.empty(0))
        times = panels.with_ends()
        ending, surviving, outlasting = time.measures(panels)
        firing = clock.firing_chances(running) @ self._to_columns
        dropping = self._moves[running] @ sparse.diags_array(~running / speed) @ self._to_columns
        weights = np.concatenate([[1], panels.weights, [1]])
        masses = weights * (ending + surviving * dropping.sum(axis=1).max())
        masses[-1] += outlasting
        starts = sparse.eye_array(int(running.sum()), format="csr")[entered[running]]
        mixing, stack = course.table(starts, times, masses)
        entries = self._number[entered]
        used, table = _cells(stack, mixing.shape[1], firing, dropping)
        spending = sparse.diags_array(surviving) @ mixing
        alive = stack.sum(axis=1).reshape(mixing.shape[1], len(entries))
        first, onset = None, np.zeros(self.width)
        if residual:
            first, onset = _first_life(residual, course, panels, firing, dropping)
        return Life(
            speed=speed,
            mean=clock.law.mean / speed,
            panels=panels,
            entries=entries,
            rows=entries[used // self.width],
            columns=used % self.width,
            mixing=compact(sparse.hstack([sparse.diags_array(ending) @ mixing, spending], "csr")),
            table=table,
            spending=compact(spending),
            alive=alive,
            outlasting=outlasting * (mixing[[-1]] @ alive)[0],
            first=first,
            onset=speed * onset,
            round_off=course.round_off(clock.law.mean) + model_round_off + time.round_off,
        )

    def _residual(
        self, position: int, time: FollowedTime
    ) -> tuple[ConstantResidual | VaryingResidual | None, float]:
        """The rests of the clock's lives that durations find, if they find any, and their relative error."""
        model, lives = self._problem.process, self._rates.lives
        found = under_way(self._problem, self._ends, position)
        if model is None or lives is None or found is None:
            return None, 0.0
        clock = found.clock
        speed = float(clock.speed.max())
        course = Course(model.graph, clock.started, speed, time.last, self.reach.depth)
        beginning, births = lives.values[clock.started], found.births / speed
        round_off = course.round_off(clock.law.mean)
        if time.resolved:
            return VaryingResidual(time.resolved, course, beginning, births), round_off
        return ConstantResidual(time.last, course, beginning, births), round_off


def _cells(stack: Any, count: int, firing: Any, dropping: Any) -> tuple[Longs, Any]:
    """So many stacked matrices times Δ, and then times L: which cells they fill, and a column for each."""
    parts = [sparse.coo_array(stack @ part) for part in (firing, dropping)]
    height = max(1, stack.shape[0] // count)
    layers = np.concatenate([k * count + part.row // height for k, part in enumerate(parts)])
    cells = np.concatenate(
        [part.row.astype(np.int64) % height * firing.shape[1] + part.col for part in parts]
    )
    used, places = np.unique(cells, return_inverse=True)
    values = np.concatenate([part.data for part in parts])
    return used, compact(sparse.csr_array((values, (layers, places)), (2 * count, len(used))))


def _first_life(
    residual: ConstantResidual | VaryingResidual, course: Course, panels: Panels, firing: Any, dropping: Any
) -> tuple[Any, Floats]:
    """By point and column, the kernel of a partial life; and the firings' part of it at 0."""
    times = np.append(0.0, panels.times)
    density = residual.density(times)
    kernel = course.each(density, times) @ firing
    if dropping.count_nonzero():
        beyond = residual.beyond(float(panels.edges[-1]))
        later = np.vstack([panels.weights @ density[1:], panels.to_the_end(density[1:])]) + beyond
        kernel += course.each(np.maximum(later, 0), times) @ dropping
    return compact(np.pad(kernel[1:], ((1, 1), (0, 0)))), density[0] @ firing
