"""Where the cut-offs of unbounded variables stand, and how they grow."""

import math
from dataclasses import replace

import numpy as np

from sojourn.compiler.analysis.asymptotics import turning_points
from sojourn.compiler.ir.terms import apply, constant
from sojourn.compiler.markov.frozen import model_moduli
from sojourn.grammar.base import limits
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import TooLarge
from sojourn.runtime.exact.chain import Cuts, TruncatedChain
from sojourn.runtime.exact.unbounded.beyond.exits import spread_over, states_of
from sojourn.runtime.measures.requests import Request

_MOST_STATES = 4_500_000
"""Cut-offs stop growing here, unless --max-states was given."""
LARGE = 50_000
"""With more states than this, a cut-off moves only as far as it must."""
_LARGE_UNDER_CLOCKS = 1000
"""The same where a general clock runs, since its life is followed from every state."""
_PAST_A_THRESHOLD = 16
"""Levels by which a cut-off clears a threshold, so that the model's new form shows inside it."""
_PAST_A_THRESHOLD_IF_LOW = 2
"""The same where the variables are so many that the first cut-offs are low."""
_NEAR_THE_START = 8
"""While one variable's thresholds are sought, the others are held within so many levels of their start."""
_STRIDE_TOGETHER = 1.5
"""The factor by which several cut-offs grow at once."""
_MOST_GROWTH_TOGETHER = 4.0
"""For very many variables: the factor by which the states grow in a round, if that is less."""
SHORTEST_STRIDE = 1.1
"""Two cut-offs that are closer than this factor would agree whether or not they are high enough."""
_SPARE_ROOM = 0.99
"""The states at a higher cut-off are only estimated, so it is aimed this far short of the limit."""
FIRST_STEPS = 256.0
"""The exponential moves that a general time may span in the first round."""
_CLIMBS_TO_A_RANGE = 24
"""A general time is followed while the level is expected to climb less than one such part of its range."""


def most_states(chain: TruncatedChain) -> int:
    """The size at which cut-offs stop growing."""
    return _MOST_STATES if chain.options.max_states == limits.STATES else chain.options.max_states


def highest_cut(chain: TruncatedChain, variable: int) -> float:
    """About how far one cut-off can move before the model is past the limit on states."""
    # The levels just below a cut-off may be empty, if only long jumps get there.
    states_a_level = chain.space.size / (np.ptp(chain.space.column(variable)) + 1)
    return float(chain.instance.low[variable] + most_states(chain) / max(states_a_level, 1.0))


def states_at(chain: TruncatedChain, cuts: Cuts) -> float:
    """About how many states other cut-offs would give, if each new level is as full as the present ones."""
    low = chain.instance.low
    return chain.space.size * math.prod((cuts[v] - low[v]) / chain.height(v) for v in cuts)


def pass_thresholds(chain: TruncatedChain, requests: list[Request]) -> None:
    """Move the cut-offs past the levels at which an event or a measure changes its form, if that is cheap.

    Those that stay outside are probed instead.
    """
    directions = dict.fromkeys([*((variable,) for variable in chain.cuts), tuple(chain.cuts)])
    cheap = min(_LARGE_UNDER_CLOCKS if chain.process.clocks else LARGE, most_states(chain) // 4)
    margin = _PAST_A_THRESHOLD_IF_LOW if chain.started_low else _PAST_A_THRESHOLD
    # Phases that only appear past a first threshold may bring thresholds of their own.
    for _ in range(2):
        cuts = dict(chain.cuts)
        samples = _samples_near_the_start(chain)
        for variables in directions:
            above = min(chain.cuts[v] for v in variables) - margin
            for level in _thresholds(chain, requests, samples, variables, above).tolist():
                moved = cuts | {v: max(cuts[v], int(level) + margin) for v in variables}
                if states_at(chain, moved) <= cheap:
                    cuts = moved
        if cuts == chain.cuts:
            return
        chain.recut(cuts)


def next_threshold(chain: TruncatedChain, request: Request, variable: int) -> float:
    """The first level past a cut-off at which an event or the request changes its form, or infinity."""
    samples = _samples_near_the_start(chain)
    cut = chain.cuts[variable]
    alone = _thresholds(chain, [request], samples, (variable,), cut)
    together = _thresholds(chain, [request], samples, tuple(chain.cuts), cut)
    return float(np.append(alone, together).min(initial=np.inf))


def model_thresholds(chain: TruncatedChain, variable: int) -> list[int]:
    """The levels above the start, within the cut-off or past it, at which an event changes its form.

    A remainder may do so at any level, but has taken all its values one period above the start.
    """
    instance = chain.instance
    start = instance.initial[variable]
    periods = [abs(instance.constants.or_nan(each)) for each in model_moduli(instance.flat, (variable,))]
    levels = _thresholds(chain, [], _samples_near_the_start(chain), (variable,), start)
    ends = [start + period for period in periods if math.isfinite(period)]
    return sorted({int(level) for level in (*levels.tolist(), *ends)})


def _samples_near_the_start(chain: TruncatedChain) -> Floats:
    space = chain.space
    numbers = np.flatnonzero(space.settled | space.vanishing)
    samples = states_of(space, numbers[spread_over(len(numbers))])
    for variable in chain.cuts:
        highest = chain.instance.initial[variable] + _NEAR_THE_START
        samples[:, variable] = np.minimum(samples[:, variable], highest)
    return samples


def _thresholds(
    chain: TruncatedChain, requests: list[Request], samples: Floats, variables: tuple[int, ...], above: float
) -> Floats:
    """The levels at which a comparison in the model or in a request changes sides, as `variables` rise."""
    instance = chain.instance
    bounds = [bound for request in requests for bound in request.bounds()]
    for request in requests:
        if request.kind == "values" and request.x:
            passes = apply("lt", constant(request.compared_with), request.x.term)
            bounds.append(replace(request.x, term=passes))
    groups = [
        (instance.flat.dynamic_terms(), instance.constants),
        *(([bound.term], bound.constants) for bound in dict.fromkeys(bounds)),
    ]
    return np.concatenate([turning_points(*group, samples, variables, above) for group in groups])


def stride_together(chain: TruncatedChain, count: int) -> float:
    """The factor by which so many ranges are stretched at once."""
    if chain.started_low:
        return min(_STRIDE_TOGETHER, float(_MOST_GROWTH_TOGETHER ** (1 / count)))
    return _STRIDE_TOGETHER


def grown(chain: TruncatedChain, factors: dict[int, float]) -> Cuts:
    """The cut-offs with these variables' ranges stretched, by less if the limit on states is near."""
    if len(factors) > 1:
        factors = dict.fromkeys(factors, stride_together(chain, len(factors)))
    longest = _SPARE_ROOM * _room(chain, len(factors))
    cuts = dict(chain.cuts)
    for variable, factor in factors.items():
        stretched = int(chain.instance.low[variable] + min(factor, longest) * chain.height(variable))
        cuts[variable] = max(stretched, cuts[variable] + 1)
    return cuts


def grow(chain: TruncatedChain, factors: dict[int, float]) -> None:
    """Move the chain to the cut-offs of `grown`, or refuse if there is no room for them."""
    if not factors:
        return
    if _room(chain, len(factors)) < SHORTEST_STRIDE:
        reached = chain.describe(factors)
        message = f"the answer has not settled with {reached}, which is as far as the limit on states allows"
        raise TooLarge.at(None, message, "to go further, raise --max-states")
    chain.recut(grown(chain, factors))


def _room(chain: TruncatedChain, count: int) -> float:
    """The factor by which so many ranges can all be stretched within the limit on states."""
    return float((most_states(chain) / chain.space.size) ** (1 / count))


def steps_within_cut(chain: TruncatedChain, round_number: float) -> float:
    """How many exponential moves a general time may span and still be followed in full."""
    process = chain.process
    steps = FIRST_STEPS * 4**round_number
    if process.clocks and process.space.beyond is not None:
        graph = process.graph
        fastest = graph.exit_rates().max()
        for variable in chain.cuts:
            levels = process.space.column(variable)[process.states]
            rises = np.maximum(levels[graph.targets] - levels[graph.sources()], 0)
            if climb := graph.row_sums(graph.weights * rises).max():
                steps = min(steps, chain.height(variable) * fastest / (_CLIMBS_TO_A_RANGE * climb))
    return float(steps)
