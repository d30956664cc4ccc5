"""`mean` and `prob`, and the expectations on which the other functions of a distribution are built."""

import math

from sojourn.compiler.ir.terms import Term
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.measures.functions.given import no_chance, where
from sojourn.runtime.measures.quantities import Quantity, Steps, ratio
from sojourn.runtime.measures.requests import BoundQuery, NeverSeen, Request, RequestKind


def mean(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """E[x]."""
    [value] = yield from expectations(query, [query.operand], is_sampled)
    return value


def expectations(
    query: BoundQuery, terms: list[Term], is_sampled: bool, compared_with: float = 0.0
) -> Steps[list[Quantity]]:
    """The means of terms under the query's distribution: in the long run, at a time, or seen by events.

    What events see is the Palm expectation: the rate at which their firings earn x, over the rate at which
    they fire (Baccelli and Brémaud (2003), chapter 1).
    """
    if query.given:
        return (yield from _conditional(query, query.given.term, terms, is_sampled, compared_with))
    events = query.query.events
    if events is None:
        return (yield [request_for(query, term, compared_with) for term in terms])
    asked = [request_for(query, term) for term in terms]
    *earnings, frequency = yield [*asked, Request("steady", events=events)]
    require_firings(query, frequency, is_sampled)
    return [ratio(each, frequency) for each in earnings]


def _conditional(
    query: BoundQuery, condition: Term, terms: list[Term], is_sampled: bool, compared_with: float
) -> Steps[list[Quantity]]:
    """The rate of the events of `seen_by`, if there are any, cancels from the quotient."""
    chance_asked = request_for(query, condition)
    if compared_with:
        [chance] = yield [chance_asked]
        compared_with *= abs(chance.value)
    asked = [request_for(query, where(condition, term), compared_with) for term in terms]
    *parts, chance = yield [*asked, chance_asked]
    require_chance(condition, chance, is_sampled)
    return [part if part.value in (math.inf, -math.inf) else ratio(part, chance) for part in parts]


def request_for(query: BoundQuery, term: Term, compared_with: float = 0.0) -> Request:
    """The mean of a term or, with `seen_by`, the rate at which the firings earn it."""
    kind: RequestKind = "steady" if query.time is None else "at"
    return Request(kind, query.reward(term), query.query.events, time=query.time, compared_with=compared_with)


def require_chance(condition: Term, chance: Quantity, is_sampled: bool) -> None:
    """Refuse a `given` that may never hold. While a slope is taken, the error is not that of the value."""
    if is_sampled and chance.value == 0:
        raise NeverSeen.at(condition.span, "this `given` was not seen to hold")
    is_bound = not (is_sampled or isinstance(chance.value, complex))
    if chance.value == 0 or (is_bound and chance.value <= chance.error):
        raise no_chance(condition, chance)


def require_firings(query: BoundQuery, frequency: Quantity, is_sampled: bool) -> None:
    """Refuse the view of events that never fire."""
    if frequency.value != 0:
        return
    if is_sampled:
        raise NeverSeen.at(query.query.span, "the event of `seen_by` was not seen to fire in the long run")
    raise SolveError.at(query.query.span, "the event of `seen_by` does not fire in the long run")
