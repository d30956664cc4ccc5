"""A duration's density at t from the right, by counting the lengths in windows (t, t + h).

With M(h) for that count, (4 M(h) - M(2 h)) / (2 h) is the density but for a bias of order h^2. The windows
halve from the widest. The one that is used lies a step below the widest that agrees with all the narrower
ones (the method of Lepski (1991)), and its distance from that one gives its bias. A jump or an atom that lies
too near for the counts to show it is kept out of the windows, where the model's times say that one may be.
"""

import contextlib
import itertools
import math

import numpy as np

from sojourn.compiler.ir.distributions import Density, Law
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.operators import modulo
from sojourn.compiler.ir.terms import TIME
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.grammar.base.source import Span
from sojourn.runtime.measures.requests import DensityRequest, LengthRequest
from sojourn.runtime.simulation.intervals import RULE_OF_THREE
from sojourn.runtime.simulation.tallying import Sample, Tangent, windows_of
from sojourn.runtime.simulation.unseen import ranges

_FEWEST_LENGTHS = 64
"""Fewer cannot show how they lie within a window, which is then no wider than the quickest step."""
_AGREEING = 1.25
"""Two estimates agree within this many times their errors. Chance alone seldom parts any so far."""
_BIAS_SHARE = 2 / 3
"""A bias of order h^2 is a third of the change from h to 2 h. Twice as much is allowed."""
_MOST_CORNERS = 8
"""Of the times at which a law jumps or has a kink, so many are combined."""
_SAME_TIME = 1e-12
"""A corner this close after t, relatively, is at t but for rounding."""
_STEEP = 1.01
"""A density is unbounded at 0 if it is this many times as high on average within a far shorter time."""
_SHORT = 1e-9
"""As a share of a law's mean."""


def with_window(instance: Instance, request: DensityRequest) -> DensityRequest:
    """The widest window is as long as t or as the model's quickest step, and ends before the next corner."""
    step = _quickest_step(instance)
    window = min(max(request.at, step), _next_corner(instance, request.at) - request.at)
    if request.duration.duration.kind == "passage":
        window = _before_switch(instance, request, window)
    return request._replace(window=window, step=step)


def _before_switch(instance: Instance, request: DensityRequest, window: float) -> float:
    """The window, cut at the next switch on `time`. A passage begins at 0, so its density may jump there."""
    condition = request.duration.condition
    assert condition
    if not (instance.flat.reads_time or condition.term.uses & TIME):
        return window
    from sojourn.compiler.varying.switches import cuts_of

    period = instance.period or math.inf
    phase = modulo(request.at, period) if instance.period else request.at
    end = min(phase + window, period)
    bounds = list(zip(instance.low, instance.high, strict=True))
    sources = (instance.flat.dynamic_terms(), instance.constants), ([condition.term], condition.constants)
    for terms, constants in sources:
        # Switches that cannot be listed depend on the state, and so are spread over time.
        with contextlib.suppress(NotCovered):
            switches, _ = cuts_of([each for each in terms if each.uses & TIME], [], constants, bounds, end)
            end = float(switches[switches > phase * (1 + _SAME_TIME)].min(initial=end))
    return end - phase


def refusal(instance: Instance, request: DensityRequest, span: Span) -> SolveError | None:
    """Why no window can give this density, if none can. An unbounded one recurs after each constant time."""
    just_before = request.at * (1 - 2 * _SAME_TIME)
    is_at_corner = request.at == 0 or _next_corner(instance, just_before) <= request.at * (1 + _SAME_TIME)
    if is_at_corner and any(map(_is_unbounded, instance.laws.values())):
        message = "a time of this model has an unbounded density, so this one may be infinite"
        return SolveError.at(span, message, "ask for it at a later time")
    return None


def tangent_of(request: DensityRequest, sample: Sample) -> Tangent:
    """The estimate as a combination of two windows, with its bias."""
    windows = windows_of(request)
    tangents = [_extrapolated(sample, *pair) for pair in itertools.pairwise(windows)]
    values = np.array([each.value for each in tangents])
    errors = np.array([_error(sample, each) for each in tangents])
    widest = len(tangents) - 2
    while widest > 0:
        gaps = np.abs(values[widest:] - values[widest - 1])
        if (gaps > _AGREEING * (errors[widest:] + errors[widest - 1])).any():
            break
        widest -= 1
    if sample.earned(windows[widest + 2]).sum() < _FEWEST_LENGTHS:
        too_wide = sum(request.window / 2**i > request.step for i in range(1, len(tangents) - 1))
        widest = max(widest, too_wide)
    chosen = tangents[widest + 1]
    return chosen._replace(bias=_BIAS_SHARE * abs(chosen.value - tangents[widest].value))


def _error(sample: Sample, tangent: Tangent) -> float:
    """With the rule of three, so that a window that is empty speaks against a peak in the wider ones."""
    unseen = RULE_OF_THREE * max(tangent.slopes.values()) / sample.extent
    return math.hypot(sample.interval(tangent).error, unseen)


def _extrapolated(sample: Sample, wide: LengthRequest, narrow: LengthRequest) -> Tangent:
    assert wide.between
    width = wide.between[1] - wide.between[0]
    value = (4 * sample.mean(narrow) - sample.mean(wide)) / width
    return Tangent(value, {narrow: 4 / width, wide: -1 / width})


def _quickest_step(instance: Instance) -> float:
    """The least of the time between events near the start, a phase's mean, and a law's standard deviation."""
    start = np.array(instance.initial, float)
    rates = [ranges.highest_rate(instance, tuple(range(len(instance.flat.events))), (start, start))]
    for law in instance.laws.values():
        if law.phases:
            rates.append(float((law.phases.moves.sum(axis=1) + law.phases.ends).max()))
        if law.mean * law.scv > 0:
            rates.append(1 / (law.mean * math.sqrt(law.scv)))
    return 1 / max((rate for rate in rates if 0 < rate < math.inf), default=1.0)


def _next_corner(instance: Instance, time: float) -> float:
    """The first later time that is a multiple of one of the laws' corners, plus or minus another or none."""
    corners: dict[float, None] = {}
    for event, law in instance.laws.items():
        rate = instance.flat.events[event].rate
        speed = instance.constants.or_nan(rate) if rate and rate.is_constant else 1.0
        own = (*law.support, *law.kinks) if isinstance(law, Density) else law.atoms
        corners |= {each / speed: None for each in own if 0 < each < math.inf and speed > 0}
    units = list(corners)[:_MOST_CORNERS]
    after = time * (1 + _SAME_TIME)
    shifts = [0.0, *units, *(-each for each in units)]
    later = [shift + unit * (math.floor((after - shift) / unit) + 1) for unit in units for shift in shifts]
    return min((each for each in later if each > after + _SAME_TIME * min(units)), default=math.inf)


def _is_unbounded(law: Law) -> bool:
    if not isinstance(law, Density) or law.mean == math.inf:
        return False
    short = _SHORT * law.mean
    return law.chance_within(_SHORT * short) > _STEEP * _SHORT * law.chance_within(short)
