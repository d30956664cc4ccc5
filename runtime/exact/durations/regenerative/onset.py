"""The density of a duration just after 0. Only a first step that ends it can add to that."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from sojourn.compiler.ir.distributions import Density, GeneralLaw
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.regenerative.births import BirthRates
from sojourn.runtime.exact.durations.regenerative.ends import KEPT, Ends
from sojourn.runtime.exact.durations.regenerative.panels import Reach
from sojourn.runtime.exact.durations.regenerative.steps import Steps
from sojourn.runtime.exact.durations.regenerative.transform import Kernels, Transform
from sojourn.runtime.exact.regenerative.laplace.filon import DAMPED
from sojourn.runtime.exact.regenerative.quadrature import span_of

_INSTANT = 1e-40
"""Times the mean. So soon, a distribution function is a power of the time, up to rounding."""
_LINEAR = 1e-9
"""A power that is found to be this near to 1 is 1."""
_HUGE = (1e40, 1e80)
"""Over the shortest mean time. A density that begins like x^0.3, or more slowly, is then 0 up to rounding."""
_DEPTH = 24.0
"""The times that are taken as 0 have a chance of 1e-127 or less, which is nothing even times those."""
_AGREED = 1e-12
"""Relative. Two values that differ by less have the same limit but for rounding."""


def density_at_zero(ends: Ends, rates: BirthRates, steps: Steps) -> float:
    """By an exponential move, by the firing of a life that was under way, or by that of a new one."""
    kept = ends.nodes(KEPT)
    total = float(rates.born.values @ ends.graph.flow_into(kept))
    total += sum(float(life.onset[steps.size + KEPT]) for life in steps.lives)
    for clock in ends.clocks:
        if rates.fresh[clock.started].any():
            ending = float(rates.fresh @ clock.firing.flow_into(kept))
            density = _at_zero(clock.law)
            if math.isinf(density) and not ending:
                # Several lives in a row might yet end soon enough.
                raise NotCovered.at(None, "the density at 0 rests on a time whose own is infinite there")
            total += ending * density
    return total


def density_by_limit(kernels: Callable[[Reach], Kernels], ends: Ends) -> tuple[float, float]:
    """The density and its error, as the limit of s F(s) for large s (the initial value theorem)."""
    clocks = [clock for clock in ends.clocks if clock.speed.any()]
    rate = max(float(ends.graph.exit_rates().max()), *(c.speed.max() / span_of(c.law) for c in clocks))
    arguments = [rate * factor for factor in (1.0, *_HUGE)]
    usual, earlier, later = (s * Transform(kernels(Reach(_DEPTH, s, DAMPED / s))).real(s) for s in arguments)
    error = _AGREED * later + abs(later - earlier)
    if not error <= 2 * _AGREED * max(later, usual) < math.inf:
        raise NotCovered.at(None, "the density at 0 rests on a time whose own is infinite or steep there")
    return (later, error) if later > error else (0.0, later + error)


def _at_zero(law: GeneralLaw) -> float:
    """The density of a time, from the right."""
    if not isinstance(law, Density):
        return 0.0
    times = _INSTANT * law.mean * np.array([1.0, 2.0])
    with np.errstate(all="ignore"):
        if not special.ndtr(law.score_at(times))[0]:
            return 0.0
    early, later = law.cdf(times).tolist()
    power = math.log2(later / early)
    if abs(power - 1) <= _LINEAR:
        return float(early / times[0])
    return math.inf if power < 1 else 0.0
