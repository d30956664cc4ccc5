"""`freq`, `count`, `total` and `time_to`: what a path earns, per unit time or up to an end."""

import math

from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.terms import TIME
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.quantities import Quantity, Steps
from sojourn.runtime.measures.requests import BoundQuery, Request


def frequency(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """The long-run rate of a reward of 1 for each firing."""
    [rate] = yield [Request("steady", events=query.query.events)]
    return rate


def total(query: BoundQuery, is_sampled: bool) -> Steps[Quantity]:
    """The expected integral of x, or number of firings, up to the time or the target, whichever is first."""
    [earned] = yield [Request("total", query.x, query.query.events, query.target, time=query.time)]
    return earned


def unless_fading(call: Query, answer: Estimate | SojournError) -> Estimate | SojournError:
    """A total is infinite by rule if its target may be missed. A reward that reads `time` may belie that."""
    reads_time = call.kind == "total" and call.x is not None and call.x.uses & TIME
    if not (reads_time and isinstance(answer, Estimate) and abs(answer.value) == math.inf):
        return answer
    message = (
        "`until` may never hold or comes very late, and the reward reads `time`, so this may be infinite"
    )
    return SolveError.at(
        call.span, message, "for a reward that dies out, as a discounted one does, use a late `by`"
    )
