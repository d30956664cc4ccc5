"""Says that a model is unstable only where an argument covers all its far states.

A distribution that piles up at a cut-off shows nothing: the drift may turn further out. Nor do probes alone,
for a wall may stand between them, and another variable may come to help. Each argument here closes those gaps
from the model's terms. Where none applies, the refusal says only what was seen.
"""

import numpy as np

from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import Unstable
from sojourn.runtime.exact.finite import traps
from sojourn.runtime.exact.finite.crowding import Crowding
from sojourn.runtime.exact.unbounded import homogeneity
from sojourn.runtime.exact.unbounded.beyond import lyapunov
from sojourn.runtime.exact.unbounded.beyond.decay import BALANCED
from sojourn.runtime.exact.unbounded.beyond.exits import spread_over
from sojourn.runtime.exact.unbounded.beyond.ladder import Ladder
from sojourn.runtime.exact.unbounded.beyond.survey import Survey
from sojourn.runtime.exact.unbounded.beyond.trips import Trips
from sojourn.runtime.measures.requests import unstable

RISES = "rises at least as fast as it falls"

_SPAN = 16
"""The trend of the drift at the top of a ladder is read at heights that are this factor apart."""
_CLEAR_OF_CLIPPING = 1e-3
"""The cut-offs of the other variables move the drift by far less than this share, if they are not crowded."""
_CLEAR_OF_THE_BOTTOM = 10
"""The flow past the cut-off must be this many times all that the lowest levels could add to the drift."""


def refusal(
    survey: Survey,
    crowding: Crowding,
    variable: int,
    flow: float,
    trips: Trips | None,
    behaviour: str = RISES,
) -> SolveError:
    """For a long run in which this variable was seen to rise. It is `Unstable` only if that is shown.

    `flow` is how often the variable's cut-off is passed.
    """
    declared = survey.instance.flat.variables[variable]
    if trips and (_by_drift(survey, trips, flow > 0) or _by_flow_balance(survey, crowding, trips, flow)):
        return unstable(declared, behaviour)
    if shown := by_lyapunov(survey, crowding):
        return shown
    message = (
        f"`{declared.label}` is not drawn back at the levels that were tried, so there may be no long run"
    )
    return SolveError.at(declared.span, message, "lower the load, bound the range, or use `at = t`")


def by_lyapunov(survey: Survey, crowding: Crowding) -> Unstable | None:
    """The refusal, if a weighted sum of several variables rises in every far state. It names the fullest."""
    weighed = lyapunov.rising_sum(survey.space, survey.cuts) if len(survey.cuts) > 1 else []
    if not weighed:
        return None
    return unstable(survey.instance.flat.variables[max(weighed, key=crowding.near_cut)], RISES)


def _by_drift(survey: Survey, trips: Trips, recurs: bool) -> bool:
    """Whether the probed drift holds at every far level, so that the series of births and deaths decides.

    Terms made of arithmetic, powers, exponentials and logarithms are monotone in the end (Hardy (1910)), and
    the ladder has rungs at their turning points. With several variables, the others must come to an
    equilibrium that their cut-offs do not change: the induced chain of Fayolle, Malyshev and Menshikov
    (1995), chapter 4.
    """
    ladder = trips.ladder
    (variable,) = ladder.direction.variables
    if not trips.take_for_ever(recurs) or not ladder.has_all_marks or not drift_has_settled(ladder):
        return False
    if ladder.marks and not ladder.has_one_far_class:
        # A turning point may switch the process for good into phases that fall.
        return False
    phases = ladder.frozen.phases[spread_over(len(ladder.frozen.phases))]
    if not homogeneity.is_tame(survey.instance, phases, variable, ladder.levels[-1]):
        return False
    if not ladder.frozen.edges.clipped.any():
        return True
    far = ladder.direction.states_at(np.full(len(phases), ladder.levels[-1]), phases)
    others = {v: cut for v, cut in survey.cuts.items() if v != variable}
    is_clear = ladder.decay.rise[-1] > (1 + _CLEAR_OF_CLIPPING) * ladder.decay.fall[-1]
    return bool(is_clear) and homogeneity.repeats_above(survey.instance, far, others)


def drift_has_settled(ladder: Ladder) -> bool:
    """Whether the fall has stopped gaining on the rise by the last rung. A logarithm, for one, never does."""
    rungs = np.searchsorted(ladder.heights, ladder.heights[-1] / _SPAN ** np.array([2, 1, 0]))
    first, second, last = ladder.decay.fall[rungs] / ladder.decay.rise[rungs]
    gain = last - second
    # Gains that halve each time add up to no more than the last one.
    return bool(gain <= BALANCED * last or (gain <= (second - first) / 2 and last + gain <= 1))


def _by_flow_balance(survey: Survey, crowding: Crowding, trips: Trips, flow: float) -> bool:
    """For one variable whose moves repeat, but whose clocks the probes can only stand in for.

    In the truncated chain the level's mean change is 0. So the drift where the moves repeat equals the flow
    that the cut-off blocks, less what the lowest levels push up. The stand-in must agree, lest phases that
    only the lowest levels lead to, such as a long vacation, be what fills the highest.
    """
    ladder = trips.ladder
    (variable,) = ladder.direction.variables
    if len(survey.cuts) > 1 or traps.holds_back(survey.process) or not trips.escapes:
        return False
    lowest_quarter = {variable: int(ladder.low) + crowding.widths[variable]}
    if not homogeneity.repeats_above(survey.instance, ladder.frozen.phases, lowest_quarter):
        return False
    push = crowding.near_bottom(variable) * float(ladder.inner.rise + ladder.inner.fall)
    return flow > _CLEAR_OF_THE_BOTTOM * push
