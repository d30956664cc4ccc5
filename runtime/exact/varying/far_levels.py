"""What the levels past the cut-offs could add to an answer, by probes of the `stand_in` up to 2^53.

The probes see mean rates. Within a window the level also swings about its mean course, so a path that passes
a cut-off is first given the whole of that swing as a head start. From there the arguments are those of a
homogeneous chain: Chernoff's bound up to a time, and otherwise what a trip earns before it comes back.
"""

import functools
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.magnitudes import magnitudes
from sojourn.compiler.markov.frozen import Direction, distinct, signatures
from sojourn.compiler.markov.steps import first_instant, steps_from
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.exact.unbounded import homogeneity
from sojourn.runtime.exact.unbounded.beyond import horizon, outlook, stability
from sojourn.runtime.exact.unbounded.beyond.decay import BALANCED
from sojourn.runtime.exact.unbounded.beyond.exits import spread_over
from sojourn.runtime.exact.unbounded.beyond.ladder import Ladder, RewardSizes
from sojourn.runtime.exact.unbounded.beyond.tail import integral
from sojourn.runtime.exact.unbounded.beyond.trips import Trips
from sojourn.runtime.exact.varying.questions import Window
from sojourn.runtime.exact.varying.route import Route
from sojourn.runtime.exact.varying.stand_in import StandIn
from sojourn.runtime.exact.varying.tallies import Earning, Tally, peak_of
from sojourn.runtime.measures.requests import BoundTerm, Request, unstable

_TIME_GRID = 1.25
"""Times are rounded up to its powers, so that the points of a sweep share their bounds."""
_FIRST_ORDER = 4.0
"""An error that halves with the weights is about the change as they do. This is the margin on that."""
_CLEAR_OF_CLIPPING = 1e-3
"""The cut-offs of the other variables move the drift by far less than this share, if they are not crowded."""


class Axis(NamedTuple):
    """The probes along one variable, and the level from which a path that passes its cut-off is followed."""

    variable: int
    ladder: Ladder
    landing: float


class FarLevels:
    """Looks past the cut-offs of one route, for the terms `bounds`."""

    def __init__(self, route: Route, window: Window, bounds: list[BoundTerm]) -> None:
        self._route = route
        self._window = window
        self._bounds = bounds
        self.peak = functools.cache(self._peak)
        self._within = functools.cache(self._log_largest)

    def _peak(self, tally: Tally) -> float:
        """The most that is earned in a unit of time inside the cut-offs."""
        return peak_of(self._route, tally, self._window.legs, self._window.end)

    @cached_property
    def _stand_in(self) -> StandIn:
        return StandIn(self._route, self._window)

    @cached_property
    def lasting(self) -> "FarLevels | None":
        """The probes of the rates that hold in the end, if those are known."""
        window = self._window
        if window.is_lasting:
            return self
        return (
            FarLevels(self._route, Window(window.legs, *window.late), self._bounds) if window.late else None
        )

    @cached_property
    def from_the_start(self) -> "FarLevels":
        """The probes of all the rates up to the window's end."""
        window = self._window
        if not window.begin:
            return self
        return FarLevels(self._route, Window(self._route.opening, 0.0, window.end), self._bounds)

    def drifts_away(self) -> bool:
        """Whether a path far out may rise for ever, in whichever variable it got there."""
        return bool(self.axes) and all(
            Trips(axis.ladder, axis.landing, None).leaves and self.surely_rises(axis) for axis in self.axes
        )

    @cached_property
    def axes(self) -> list[Axis]:
        """One for each variable that can come near its cut-off."""
        ladders = {variable: self._ladder(self._stand_in, (variable,)) for variable in self._route.cuts}
        return [Axis(v, ladder, self._head_start(v, ladder)) for v, ladder in ladders.items() if ladder]

    @cached_property
    def diagonal(self) -> Ladder | None:
        """The probes along all those variables together, if there are several."""
        variables = tuple(axis.variable for axis in self.axes)
        return self._ladder(self._stand_in, variables) if len(variables) > 1 else None

    def reward(self, ladder: Ladder, tally: Earning) -> RewardSizes:
        """What a tally earns along a ladder, at any time of the window."""
        sizes = ladder.reward(Request("steady", events=tally.events))
        if tally.x is None:
            return sizes
        x = self._stand_in.bound(tally.x)
        phases = distinct(np.concatenate([ladder.seeds, ladder.frozen.phases]))
        phases = phases[spread_over(len(phases))]
        shape = (len(ladder.levels), len(phases))
        states = ladder.direction.states_at(ladder.levels.repeat(shape[1]), np.tile(phases, (shape[0], 1)))
        values = magnitudes(x.term, x.constants, states)
        logs = np.where(np.isnan(values.log), -np.inf, values.log).reshape(shape)
        signs = np.unique(values.sign.reshape(shape)[-1][logs[-1] > -np.inf])
        largest = np.nan_to_num(sizes.largest + logs.max(axis=1), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        return RewardSizes(
            largest, sizes.least + logs.min(axis=1), float(signs[0]) if len(signs) == 1 else 0.0
        )

    def log_largest(self, tally: Earning, time: float) -> float:
        """Of a bound on the mean of the largest reward that a path past a cut-off meets within the time."""
        return self._within(tally, _TIME_GRID ** math.ceil(math.log(time, _TIME_GRID)))

    def _log_largest(self, tally: Earning, time: float) -> float:
        directions = [([axis.ladder], axis.ladder, axis.landing) for axis in self.axes]
        if self.diagonal:
            landing = max(axis.landing for axis in self.axes)
            directions.append(([axis.ladder for axis in self.axes], self.diagonal, landing))
        sizes = [
            horizon.log_largest(climbing, asked, self.reward(asked, tally).largest, landing, time)
            for climbing, asked, landing in directions
        ]
        return max(sizes, default=-math.inf)

    def trips(self, axis: Axis, observed: float | None) -> Trips:
        """Where the probes cannot be trusted with the sign of the drift, the `observed` decay stands in."""
        ladder = axis.ladder
        decay = ladder.decay
        doubtful = decay.crowded & (decay.rate <= 0)
        if doubtful.any() and self.diagonal:
            rises = self.diagonal.rises(self.diagonal.direction.variables.index(axis.variable))
            doubtful &= np.interp(ladder.levels, self.diagonal.levels, rises) < 0.5
        if decay.rate[-1] <= 0 and ladder.is_constant and not self.surely_rises(axis):
            doubtful = np.ones_like(doubtful)
        rate = np.where(doubtful, observed, decay.rate) if observed and doubtful.any() else None
        return Trips(ladder, axis.landing, None, rate)

    def surely_rises(self, axis: Axis) -> bool:
        """Whether the far drift is not downwards, by more than a finer stand-in changes it."""
        finer = self._ladder(StandIn(self._route, self._window, 2), (axis.variable,))
        assert finer
        coarse, fine = (float(each.decay.fall[-1] / each.decay.rise[-1]) for each in (axis.ladder, finer))
        margin = _CLEAR_OF_CLIPPING if finer.frozen.edges.clipped.any() else -BALANCED
        is_known = finer.drift_is_exact and not finer.decay.crowded[-1]
        return is_known and fine + _FIRST_ORDER * abs(fine - coarse) + margin <= 1

    def no_long_run(self, axis: Axis) -> SolveError:
        """The refusal for a variable that `surely_rises`. It is `Unstable` if no level can turn it back."""
        ladder, instance = axis.ladder, self._stand_in.instance
        declared = instance.flat.variables[axis.variable]
        phases = ladder.seeds[spread_over(len(ladder.seeds))]
        others = {v: cut for v, cut in self._route.cuts.items() if v != axis.variable}
        far = ladder.direction.states_at(np.full(len(phases), ladder.levels[-1]), phases)
        if (
            ladder.has_all_marks
            and stability.drift_has_settled(ladder)
            and (not ladder.marks or ladder.has_one_far_class)
            and homogeneity.is_tame(instance, phases, axis.variable, ladder.levels[-1])
            and (not ladder.frozen.edges.clipped.any() or homogeneity.repeats_above(instance, far, others))
        ):
            return unstable(
                declared, f"{outlook.pace(ladder.decay.rise[-1], ladder.decay.fall[-1])} on average"
            )
        message = (
            f"`{declared.label}` is not drawn back at the levels that were tried, so there may be no long run"
        )
        return SolveError.at(declared.span, message, "lower the load, bound the range, or use `at = t`")

    def new_regime(self, axis: Axis) -> float:
        """A level past the cut-off at which other moves become possible, or 0.

        However seldom they are made, they may never be undone, so the cut-off has to pass that level. A
        single variable that can always fall has nothing to undo.
        """
        ladder = axis.ladder
        if not ladder.marks:
            return 0.0
        decay, edges = ladder.decay, ladder.frozen.edges
        if self._stand_in.tick == 1 and not decay.stuck.any() and (decay.fall > 0).all():
            return 0.0
        alike = edges._replace(rate=np.ones(len(edges.rate)), jumps=np.zeros_like(edges.jumps))
        forms = signatures(replace(ladder.frozen, edges=alike))
        return max(ladder.marks) if (forms != forms[0]).any() else 0.0

    def _ladder(self, stand_in: StandIn, variables: tuple[int, ...]) -> Ladder | None:
        direction = stand_in.direction(variables)
        seeds = stand_in.seeds(direction)
        landings = [self._landing(variable) for variable in variables]
        bounds = [stand_in.bound(each) for each in self._bounds]
        return Ladder(direction, seeds, bounds, landings) if len(seeds) else None

    def _landing(self, variable: int) -> float:
        return float(self._stand_in.landings[:, variable].max(initial=self._route.cuts[variable] + 1))

    def _head_start(self, variable: int, ladder: Ladder) -> float:
        """The level to which the swing carries a path from its landing, within one window."""
        landing = self._landing(variable)
        above = ladder.levels >= landing
        if above.sum() < 2:
            return landing
        levels = ladder.levels[above]
        swings = self._swings(ladder.direction, levels, ladder.seeds[spread_over(len(ladder.seeds))])
        times = integral(ladder.heights[above], 1 / swings.clip(min=1 / self._stand_in.length / landing))
        return float(np.interp(self._stand_in.length, times, levels))

    def _swings(self, direction: Direction, levels: Floats, phases: Floats) -> Floats:
        """By level: the mean pace at which it rises faster than on average, in the phase that rises most."""
        stand_in = self._stand_in
        states = direction.states_at(levels.repeat(len(phases)), np.tile(phases, (len(levels), 1)))
        steps = steps_from(stand_in.instance, states)
        timed = steps.rate * (first_instant(stand_in.instance, states) < 0)[steps.source]
        drifts = np.bincount(steps.source, timed * steps.change[:, direction.variables[0]], len(states))
        ticks, ranks = np.unique(phases[:, -1].astype(int), return_inverse=True)
        fastest = np.full((len(ticks), len(levels)), -np.inf)
        np.maximum.at(fastest, ranks, drifts.reshape(len(levels), -1).T)
        shares = stand_in.shares[ticks] / stand_in.shares[ticks].sum()
        swings: Floats = shares @ np.maximum(fastest - np.maximum(shares @ fastest, 0), 0)
        return swings
