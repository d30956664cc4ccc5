"""`quantile`: the least v with P(x <= v) >= p.

A sample has its empirical distribution function to invert. A numerical method is asked for the chances
P(x <= v) at chosen points: by a many-way bisection if x takes separate values, and by `Bracket` otherwise.
"""

import functools
import math

from sojourn.compiler.ir.terms import apply, constant
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.bracketing import Bracket
from sojourn.runtime.measures.functions.given import where
from sojourn.runtime.measures.functions.levels import IN_THE_ERROR, Comparison, compared, first_of, probe_at
from sojourn.runtime.measures.functions.mean import expectations, request_for, require_chance, require_firings
from sojourn.runtime.measures.quantities import Quantity, Steps
from sojourn.runtime.measures.requests import BoundQuery, QuantileRequest, Request

_FAR = 2.0**30
"""If x can be this many times its highest known value, it is taken to have no top."""
_LARGEST = 1e300
"""A search that passes this is about to overflow, and the quantile is infinite."""
_UNDERFLOW = 1e-200
"""A chance of 0 with a positive error below this is one that underflowed, not one that is impossible."""
_INFINITE = "this quantile is infinite"
_UNDECIDED = "a probability lies within its error of the quantile's level"


def quantile(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """The generalised inverse of the distribution function of x."""
    if is_sampled:
        return (yield from _of_sample(query))
    values = yield from _values(query)
    if query.level == 1:
        yield from _refuse_if_endless(query, 1.0 if values is None else float(values[-1]))
    if values is None:
        return Quantity((yield from _of_continuous(query)))
    return Quantity((yield from _of_discrete(query, values)))


def _of_sample(query: BoundQuery) -> Steps[Quantity]:
    assert query.x
    events = query.query.events
    request = QuantileRequest(query.x, events, query.time, query.level, query.given)
    if query.given:
        value, chance = yield [request, request_for(query, query.given.term)]
        require_chance(query.given.term, chance, is_sampled=True)
    elif events is None:
        [value] = yield [request]
    else:
        value, frequency = yield [request, Request("steady", events=events)]
        require_firings(query, frequency, is_sampled=True)
    return value


def _values(query: BoundQuery, up_to: float = 0.0) -> Steps[Floats | None]:
    """The values that x takes, rising; None if they fill an interval. `given` may add a 0."""
    x = query.reward(where(query.given.term, query.operand)) if query.given else query.x
    [listing] = yield [Request("values", x, query.query.events, compared_with=up_to)]
    return listing.estimate.values


def _of_discrete(query: BoundQuery, known: Floats) -> Steps[Estimate]:
    """The error reaches from the first value that may be the quantile to the first that is surely enough."""
    compare = functools.partial(_compare, query)
    high, comparison = yield from _upper_bound(query, known)
    # Asking about `high` may have moved a cut-off, and so have brought new values.
    values = yield from _values(query, high)
    assert values is not None
    candidates = values[values <= high]
    least, comparison = yield from first_of(compare, candidates, comparison, lambda each: each.may_be_enough)
    while least == values[0] and (yield from _may_lie_below(query, least)):
        values = yield from _values_below(query, values)
        candidates = values[values <= least]
        high = least
        least, comparison = yield from first_of(
            compare, candidates, comparison, lambda each: each.may_be_enough
        )
    if least == candidates[-1] < high:
        # Values that a cut-off hides could lie between the two.
        [comparison] = yield from _compare(query, [least])
    most = least
    if not comparison.is_enough:
        later = values[values > least]
        [last] = yield from _compare(query, later[-1:].tolist() or [least])
        if not last.is_enough:
            raise SolveError.at(query.query.span, IN_THE_ERROR)
        most, _ = yield from first_of(compare, later, last, lambda each: each.is_enough)
    note = "; ".join(filter(None, [comparison.tail.note, _UNDECIDED if most > least else ""]))
    return comparison.tail._replace(value=least, error=most - least, note=note, earns=False)


def _may_lie_below(query: BoundQuery, value: float) -> Steps[bool]:
    """Where x falls as a variable rises, a cut-off hides its lowest values."""
    x, level = query.operand, query.level
    term = apply("le", constant(value), x) if level > 0.5 else apply("lt", x, constant(value))
    [tail] = yield from expectations(query, [term], is_sampled=False, compared_with=min(level, 1 - level))
    return compared(tail.estimate, level).is_enough


def _values_below(query: BoundQuery, known: Floats) -> Steps[Floats]:
    """The values again, once a cut-off has moved past some lower ones."""
    lowest = float(known[0])
    for bound in (2 * lowest - float(known[-1]), lowest - abs(lowest) / 2, lowest):
        values = yield from _values(query, bound)
        if values is not None and values[0] < lowest:
            return values
    raise NotCovered.at(query.query.span, "this quantile lies among values that a cut-off hides")


def _upper_bound(query: BoundQuery, values: Floats) -> Steps[tuple[float, Comparison]]:
    """A point that may be enough. A low value is tried first, since the top one would move a cut-off."""
    high = float(values[len(values) // 3])
    while True:
        [comparison] = yield from _compare(query, [high])
        if comparison.may_be_enough:
            return high, comparison
        high = max(2 * abs(high) + 1, float(values[-1]))
        if high > _LARGEST:
            raise SolveError.at(query.query.span, _INFINITE)


def _refuse_if_endless(query: BoundQuery, top: float) -> Steps[None]:
    """The greatest value of x is sought only if a far higher one than any seen so far is impossible."""
    far = apply("lt", constant(max(_FAR, _FAR * top)), query.operand)
    [tail] = yield from expectations(query, [far], is_sampled=False, compared_with=1.0)
    if tail.value or 0 < tail.error < _UNDERFLOW:
        raise SolveError.at(
            query.query.span,
            "this value has no top within reach, so its quantile at 1 may be infinite",
            "ask for a probability below 1",
        )


def _of_continuous(query: BoundQuery) -> Steps[Estimate]:
    bracket = Bracket()
    while (x := bracket.next_point()) is not None:
        [comparison] = yield from _compare(query, [x], is_continuous=True)
        bracket.add(probe_at(x, comparison, query.level))
    if bracket.value == math.inf or (bracket.low.x == -math.inf and bracket.value == bracket.high.x):
        raise SolveError.at(query.query.span, _INFINITE)
    if bracket.error == math.inf:
        raise SolveError.at(query.query.span, IN_THE_ERROR)
    return comparison.tail._replace(value=bracket.value, error=bracket.error, earns=False)


def _compare(query: BoundQuery, points: list[float], is_continuous: bool = False) -> Steps[list[Comparison]]:
    """One round of requests, each for the smaller tail, which is the one that keeps its digits."""
    x, level = query.operand, query.level
    terms = [apply("lt", constant(p), x) if level > 0.5 else apply("le", x, constant(p)) for p in points]
    size = min(level, 1 - level)
    # A sliver below the top of an interval has few digits, and the level 1 asks only whether it is empty.
    tails = yield from expectations(
        query, terms, is_sampled=False, compared_with=size or float(is_continuous)
    )
    return [compared(tail.estimate, level) for tail in tails]
