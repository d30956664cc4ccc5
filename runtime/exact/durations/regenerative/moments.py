"""The moments of a duration: which are infinite, how far times are followed, and by which algorithm."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from sojourn.compiler.ir.distributions import Density
from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import GeneralClock
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.births import BirthRates, birth_rates
from sojourn.runtime.exact.durations.regenerative.ends import KEPT, Ends, all_steps
from sojourn.runtime.exact.durations.regenerative.marks import marked_moments
from sojourn.runtime.exact.durations.regenerative.panels import Reach
from sojourn.runtime.exact.durations.regenerative.steps import Steps, can_be_tabled, under_way
from sojourn.runtime.exact.durations.regenerative.sums import Moments, left_out, tabled_moments
from sojourn.runtime.linear.stationary import recurrent
from sojourn.runtime.linear.vector import EPSILON

DEPTHS = (10.0, 13.0, 20.0, 28.0, 36.0)
"""The normal scores to which lives may be followed: chances from 1e-23 to 1e-284."""
_HIGHEST_ORDER = 30
"""The rule of a panel is exact for the powers up to 39, and the density needs some of those."""
_HIGHEST_STOOD_IN = 2
"""The atoms keep three moments of a tail, and a life that is found under way takes one of them."""
_SCORES_TRIED = 200
_NEGLIGIBLE = 1e-18
"""A tail whose integrand is this share of the largest adds nothing to a moment."""
_LONGEST = 1e90
"""Times the mean. A moment that still gains from longer times is out of reach."""
_KEPT_TABLES = 4

Tables = Callable[[Reach], Steps]


def tables(problem: DurationProblem, ends: Ends, rates: BirthRates) -> Tables:
    """Makes tables as they are asked for, and keeps the latest. They also serve any fewer fresh births."""
    return functools.lru_cache(_KEPT_TABLES)(functools.partial(Steps, problem, ends, rates))


class MomentSolver:
    """Works out moments as they are asked for, and keeps them."""

    def __init__(self, problem: DurationProblem, ends: Ends, rates: BirthRates, steps: Tables) -> None:
        self._problem, self._ends, self._rates = problem, ends, rates
        self.is_tabled = can_be_tabled(problem, ends)
        self.steps = steps
        self._known: Moments | None = None
        self._stood_in: Moments | None = None

    def whole(self, order: int) -> Moments:
        """The same as `up_to`, for a request on these moments themselves.

        Tables follow a heavy tail past any cut-off, and so lose the births of its longest lives. Under marks
        a few atoms with its first moments stand in for it, and a low cut-off holds those.
        """
        held = self._problem.held
        is_heavy = any(clock.law.is_heavy_tailed for clock in self._ends.clocks)
        can_stand_in = is_heavy and order <= _HIGHEST_STOOD_IN and not self._has_a_whole_power_tail
        if not (can_stand_in and held):
            return self.up_to(order)
        if self._stood_in is None or len(self._stood_in.values) <= order:
            problem = replace(self._problem, effort=held)
            self._stood_in = marked_moments(problem, self._ends, birth_rates(problem), order)
        return self._stood_in

    def up_to(self, order: int) -> Moments:
        """At least these orders, all of which must be finite."""
        if self._known is None or len(self._known.values) <= order:
            with np.errstate(over="ignore", invalid="ignore"):
                moments = self._tabled(order) if self.is_tabled else self._marked(order)
            if not np.isfinite(moments.errors[:, KEPT]).all():
                raise NotCovered.at(None, f"a moment of order {order} is past the limit on number size")
            self._known = moments
        return self._known

    def is_infinite(self, order: int) -> bool:
        """Whether a kept duration can outlast a life whose time lacks this moment.

        A life that the moves are sure to drop has an exponential tail. One that is found under way needs no
        higher moment, since a finite process can hold only so many durations that wait for its end.
        """
        heavy = [clock for clock in self._ends.clocks if not clock.law.has_moment(order)]
        if not heavy:
            return False
        graph = all_steps(self._problem.followed)
        matters = reachable(graph, self._rates.born.values > 0) & can_reach(graph, self._ends.nodes(KEPT))
        return any((_lasting(self._ends.graph, clock) & matters).any() for clock in heavy)

    def _tabled(self, order: int) -> Moments:
        """Follows the lives ever further, until what is left out is rounding."""
        if order > _HIGHEST_ORDER:
            raise NotCovered.at(None, f"moments above order {_HIGHEST_ORDER} need times with phases")
        least = max(self._least_depth(position, order) for position in range(len(self._ends.clocks)))
        moments = None
        for depth in DEPTHS[DEPTHS.index(least) :]:
            moments = tabled_moments(self.steps(Reach(depth)), self._rates.fresh, order)
            if moments and left_out(moments.steps, depth) <= EPSILON * moments.values[0, KEPT]:
                break
        if moments is None:
            raise NotCovered.at(None, "a duration ends by a chance within a general time that is too small")
        return moments

    def _least_depth(self, position: int, order: int) -> float:
        """The first depth past which the clock's time adds nothing to the moments up to this order."""
        clock = self._ends.clocks[position]
        law = clock.law
        if not clock.started.any() or not isinstance(law, Density):
            return DEPTHS[0]
        # A life is found under way with a chance that may grow with its length, which adds one to the power.
        found = int(under_way(self._problem, self._ends, position) is not None)
        if depth := _depth_for(law, order + found):
            return depth
        if _lasting(self._ends.graph, clock).any():
            depth = _depth_for(law, max(order, found))
        elif _depth_for(law, found):
            # The moves cut the tail off, though perhaps only very late.
            depth = DEPTHS[-1]
        if not depth:
            raise _too_heavy(order)
        return depth

    @property
    def _has_a_whole_power_tail(self) -> bool:
        """Whether the duration can wait for a time with a power tail for which nothing stands in."""
        stand_ins = self._problem.effort.stand_ins or {}
        running = [clock for clock in self._ends.clocks if clock.started.any()]
        return any(clock.law.tail_index < math.inf and clock.event not in stand_ins for clock in running)

    def _marked(self, order: int) -> Moments:
        """The embedded chain keeps only the first three moments of a far tail, which must not decide more."""
        is_at_stake = order > 0 or self._problem.process is None
        if is_at_stake and self._has_a_whole_power_tail:
            raise _too_heavy(order)
        return marked_moments(self._problem, self._ends, self._rates, order)


def _depth_for(law: Density, power: int) -> float | None:
    """The first depth past which the time adds nothing to its own moment of this power, if there is one."""
    if not law.has_moment(power):
        return None
    for depth in DEPTHS:
        scores = np.linspace(0, depth, _SCORES_TRIED)
        ratios = law.time_at(scores) / law.mean
        logs = power * np.log(ratios) + special.log_ndtr(-scores)
        # A power tail's rest is its last integrand over 1 - power / index.
        rest = logs[-1] - math.log1p(-power / law.tail_index)
        if rest <= logs.max() + math.log(_NEGLIGIBLE) and ratios[-1] < _LONGEST:
            return depth
    return None


def _lasting(graph: Graph, clock: GeneralClock) -> Flags:
    """The nodes in which a life of the clock can go on for ever, if it does not fire."""
    return np.asarray(recurrent(graph.without_rows(~clock.started)) & clock.started)


def _too_heavy(order: int) -> NotCovered:
    if not order:
        return NotCovered.at(None, "a general time has too heavy a tail to be followed to its end")
    return NotCovered.at(None, f"a general time has too heavy a tail for a moment of order {order}")
