"""The durations at their time 0, as the state from which the delay equation starts.

Let lives of length d begin at the long-run rates v and move by the model's Q, let B be the births, and T the
followed generator. A duration that is born within such a life, a time r before its end, has the density

    v exp(Q (d - r)) B,    and so the clock fires at r with the density    v exp(Q (d - r)) B exp(T r).

Any other birth has new clocks: one on a firing, one outside all lives, and one that drops the clock.
"""

import itertools
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.following.followed import Births
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.constant.grids import Grids
from sojourn.runtime.exact.durations.regenerative.constant.lives import Life, lives_of
from sojourn.runtime.exact.durations.regenerative.constant.sweep import Due, Sweep
from sojourn.runtime.exact.durations.regenerative.constant.system import System
from sojourn.runtime.linear.vector import Vector


class _Source(NamedTuple):
    """A kind of life of the model's process, in which durations are born. The matrices act on columns."""

    life: Life
    rates: Floats
    """v, by node and case."""
    anew: Any
    """The births that drop the clock, by followed node."""
    delay: int | None
    """The followed kind of life that goes on after the other births, if there are any."""
    going_on: Any
    """Those births, by its nodes."""

    @property
    def most(self) -> float:
        """A bound on the rate of its births."""
        rates = sum(matrix.sum(axis=0) for matrix in (self.anew, self.going_on) if matrix is not None)
        return float(self.rates[:, 0].sum() * self.life.length * np.max(rates))


class Origins:
    """Where durations begin. Each array has two cases: the value, and a bound on its absolute error."""

    def __init__(self, problem: DurationProblem, system: System, lives: Vector | None) -> None:
        """`lives` is as for `ConstantLaw`."""
        self._system = system
        followed = problem.followed
        self.anew = np.column_stack([followed.start, np.zeros(followed.graph.size)])
        """By followed node: the births with new clocks, but for those that drop one."""
        self._sources: list[_Source] = []
        self.relative = 0.0
        """The relative error of all births."""
        if problem.process is not None and lives is not None:
            self._add_births(problem, lives)
        self.total = float(self.anew[:, 0].sum()) + sum(source.most for source in self._sources)
        """At least the rate of all births."""
        within_lives = any(source.delay is not None for source in self._sources)
        self.have_density = within_lives or system.moves_begin_lives
        """Whether clocks can fire between the sums of the constants."""
        self.fastest = max((source.life.fastest for source in self._sources), default=0.0)
        """The highest rate of the model's moves before such a birth."""

    def place(self, sweep: Sweep, grids: Grids, marks: list[Fraction]) -> None:
        """Puts the births into an empty sweep. Their densities are found afresh on each side of a mark."""
        anew = self.anew.copy()
        for source in self._sources:
            delay = None if source.delay is None else self._system.delays[source.delay]
            length = delay.length if delay else Fraction(source.life.length)
            ends = [Fraction(0), *(mark for mark in marks if 0 < mark < length), length]
            for begin, end in itertools.pairwise(ends):
                grid = grids.of(end - begin)
                ages = float(length - end) + (grid.edges[-1] - grid.points)
                before = _aged(source.life, source.rates[:, None].repeat(len(ages), axis=1), ages)
                spent = np.einsum("npc,p->nc", before, grid.weights)
                anew += source.anew @ spent
                if delay and source.delay is not None:
                    born = (source.going_on @ before.reshape(len(before), -1)).reshape(-1, *before.shape[1:])
                    due = Due(begin, end, _aged(delay.life, born, float(begin) + grid.points))
                    sweep.add_lives_in_progress(source.delay, source.going_on @ spent, due)
        sweep.begin(anew, self.relative)

    def may_begin_anew(self) -> Floats:
        """By followed node: a number that is positive if a duration can begin there with new clocks."""
        dropping = (source.anew.sum(axis=1) for source in self._sources)
        return np.asarray(self._system.passing @ sum(dropping, self.anew.sum(axis=1)))

    def _add_births(self, problem: DurationProblem, lives: Vector) -> None:
        process, followed = problem.process, problem.followed
        assert process is not None
        shape = (followed.graph.size, process.graph.size)
        absolute = np.zeros(shape[1]) if lives.absolute is None else lives.absolute
        rates = np.column_stack([lives.values, absolute])
        on_moves = _matrix(followed.births, shape)
        is_free = ~np.any([clock.started for clock in process.clocks], axis=0)
        self.anew += on_moves @ (rates * is_free[:, None])
        self.relative = lives.relative + followed.round_off
        for life in lives_of(process.graph, process.clocks):
            begun = life.chance * rates[life.inside]
            on_firing = _matrix(followed.births_by_firing[life.clock], shape)[:, life.inside]
            if on_firing.nnz:
                firing = _aged(life, begun[:, None], np.array([life.length]))[:, 0]
                self.anew += on_firing @ (firing / process.clocks[life.clock].speed[life.inside, None])
            if life.length and on_moves[:, life.inside].nnz:
                self._sources.append(self._source(life, begun, on_moves[:, life.inside]))
            self.relative += 2 * life.round_off

    def _source(self, life: Life, rates: Floats, births: Any) -> _Source:
        """Parts the births by whether the life goes on. It keeps its speed, so one kind at most does."""
        for number, delay in enumerate(self._system.delays):
            after = delay.life
            if (after.clock, after.value) == (life.clock, life.value) and births[after.inside].nnz:
                anew = sparse.diags_array((~after.inside).astype(float)) @ births
                return _Source(life, rates, anew, number, births[after.inside])
        return _Source(life, rates, births, None, None)


def _matrix(births: Births, shape: tuple[int, int]) -> Any:
    """The weights, by followed node and node of the model's process."""
    matrix = sparse.csr_array((births.weights, (births.targets, births.sources)), shape)
    matrix.eliminate_zeros()
    return matrix


def _aged(life: Life, block: Floats, times: Floats) -> Floats:
    """An array by node, point and case, after each point's time within the life."""
    after = block.copy()
    moving = block.any(axis=0) & (times > 0)[:, None]
    if moving.any():
        after[:, moving] = life.aged(block[:, moving], times[np.nonzero(moving)[0]])
    return after
