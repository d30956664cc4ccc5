"""`mean`, `prob`, `var`, `quantile` and `density` of a duration, by a method that samples.

Each is a ratio W[f(T); given] / W[given], with W as in `DurationRequest`. For a stay or a spell that is a
Palm expectation, like what `seen_by` gives.
"""

import functools
import math
from collections.abc import Sequence

from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.terms import ONE, Term, walk
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.measures.functions.durations import scale_of
from sojourn.runtime.measures.functions.given import where
from sojourn.runtime.measures.functions.mean import require_chance
from sojourn.runtime.measures.piecewise import Piece, pieces_of
from sojourn.runtime.measures.quantities import Quantity, Steps, derived, ratio
from sojourn.runtime.measures.requests import (
    BoundLength,
    BoundQuery,
    BoundTerm,
    DensityRequest,
    LengthQuantileRequest,
    LengthRequest,
    NeverSeen,
    SampledRequest,
)

_SHORT, _LONG = 1e-20, 1e100
"""Lengths at which a function shows how it behaves at the two ends."""
_POLE = 1e6
"""From `_SHORT` to its square, a logarithm doubles, and any power past -0.3 grows by this factor."""


def mean(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """E[x], for any function x of the length."""
    _refuse_if_unbounded(query)
    request = _request(query.length)
    [value] = yield from _means(query.length, [request], request.time)
    return value


def variance(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """E[x^2] - E[x]^2."""
    _refuse_if_unbounded(query)
    request = _request(query.length)
    first, second = yield from _means(query.length, [request, request._replace(power=2)], request.time)
    if second.value == math.inf:
        return second
    return derived(max(0.0, second.value - first.value**2), (second, 1.0), (first, -2 * first.value))


def quantile(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """The generalised inverse of the empirical distribution function of x."""
    [value] = yield [LengthQuantileRequest(_request(query.length), query.level)]
    return value


def density(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """Of x = b + a T with a > 0, which is that of T at (t - b) / a, over a."""
    of = query.length
    offset, scale = scale_of(query)
    if query.time is None or query.time < offset:
        time = _horizon(of.duration.duration, [])
        [whole] = yield from _means(of, [LengthRequest(of.duration, time=time)], time)
        return derived(0.0, (whole, 0.0))
    [value] = yield from _means(of, [DensityRequest(of.duration, (query.time - offset) / scale)], None)
    return derived(max(0.0, value.value) / scale, (value, 1 / scale))


@functools.lru_cache(maxsize=4096)
def pieces_counted(x: BoundTerm | None, given: BoundTerm | None) -> list[Piece] | None:
    """Those of x where `given` holds, and 0 elsewhere; None if that is no piecewise polynomial."""
    bound = x or given
    if bound is None:
        return [Piece(0.0, 1.0, (1.0,)), Piece(math.inf, 1.0, (1.0,))]
    term: Term = x.term if x else ONE
    try:
        return pieces_of(where(given.term, term) if given else term, bound.constants)
    except SojournError:
        return None


def none_seen(duration: Duration) -> NeverSeen:
    """The refusal of a duration of which the runs held none that is kept."""
    if duration.kind == "passage":
        return NeverSeen.at(duration.span, "no event of `ended_by` was seen to end this passage")
    if duration.begun_by is not None or duration.ended_by is not None:
        message = f"in the long run, no {duration.kind} was seen to be begun and ended as this one asks"
        return NeverSeen.at(duration.span, message, "check the events of `begun_by` and `ended_by`")
    if duration.kind == "spell":
        message = "no such spell was seen to begin and end in the long run"
        return NeverSeen.at(duration.span, message, "for a time from the start, use `passage`")
    return NeverSeen.at(
        duration.span, "no job was seen to join this queue in the long run, so it has no stay"
    )


def _refuse_if_unbounded(query: BoundQuery) -> None:
    """No sample shows that a mean is finite if the function has a pole at 0 or outgrows every power."""
    of = query.length
    term = where(of.given.term, of.x.term) if of.given else of.x.term

    def size(length: float) -> float:
        return abs(of.x.constants.given(lambda leaf: length).or_nan(term))

    if size(_SHORT) > 0 and not size(_SHORT * _SHORT) <= _POLE * size(_SHORT):
        cause, fix = "near a length of 0", "bound it, as with `given = T > c`"
    elif not size(_LONG) < math.inf and any(map(_is_exponential, walk([term]))):
        cause, fix = "faster than any power", "bound it, as with `min(T, c)`"
    else:
        return
    message = f"this function of a duration grows {cause}, so its mean may be infinite"
    raise SolveError.at(query.query.span, message, fix)


def _is_exponential(term: Term) -> bool:
    return term.op in ("exp", "pow") and not term.args[-1].is_constant


def _request(of: BoundLength) -> LengthRequest:
    shapes = [pieces_counted(of.x, of.given), pieces_counted(None, of.given)]
    return LengthRequest(of.duration, of.x, of.given, _horizon(of.duration.duration, shapes))


def _horizon(duration: Duration, shapes: list[list[Piece] | None]) -> float | None:
    """The time from which all these functions of a passage are constant, so that its paths may stop there."""
    if not duration.keeps_endless:
        return None
    horizon = 0.0
    for pieces in shapes:
        if pieces is None:
            return None
        *_, last, endless = pieces
        if len(last.after) > 1 or not (math.isnan(endless.at_start) or endless.at_start == last.after[0]):
            return None
        horizon = max(horizon, last.start)
    return horizon


def _means(of: BoundLength, requests: Sequence[SampledRequest], time: float | None) -> Steps[list[Quantity]]:
    """The requests' values, each over W[given]. That is 1 if it counts every passage."""
    if of.duration.duration.keeps_endless and not of.given:
        return (yield requests)
    whole = LengthRequest(of.duration, time=time)
    kept, weight, *sums = yield [whole, whole._replace(given=of.given), *requests]
    if kept.value == 0:
        raise none_seen(of.duration.duration)
    if of.given:
        require_chance(of.given.term, weight, is_sampled=True)
    return [each if math.isinf(each.value) else ratio(each, weight) for each in sums]
