"""A measure's own arithmetic over the answers to its measure functions, with the error carried through."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn.compiler.evaluation import Evaluator
from sojourn.compiler.flat import Query
from sojourn.compiler.terms import QUERY, Term, walk
from sojourn.grammar.diagnostics import SojournError, SolveError
from sojourn.runtime.linear.vector import EPSILON
from sojourn.runtime.requests import Estimate
from sojourn.runtime.results import Measure

Answer = tuple[str, Estimate | SojournError]
"""The method that was used, and what it gave."""


@functools.lru_cache(maxsize=4096)
def queries_in(term: Term) -> tuple[Query, ...]:
    return tuple(
        part.value for part in walk([term], lambda part: not part.uses & QUERY) if part.op == "query"
    )


def combine(
    term: Term, constants: Evaluator, answer: Callable[[Query], Answer], default_method: str
) -> Measure:
    used: dict[Query, Estimate] = {}
    methods: dict[str, None] = {}

    def look_up(leaf: Term) -> float:
        method, reply = answer(leaf.value)
        methods[method] = None
        if isinstance(reply, SojournError):
            raise reply
        used[leaf.value] = reply
        return float(reply.value)

    try:
        value = look_up(term) if term.op == "query" else constants.given(look_up)(term)
        error = used[term.value].error if term.op == "query" else _error(term, constants, answer, used, value)
        if math.isnan(value + error) or (math.isinf(value) and math.isinf(error)):
            raise SolveError.at(term.span, "the solver lost this value to overflow or underflow")
    except SojournError as failure:
        return Measure(None, None, next(iter(methods), default_method), failure=failure.with_traceback(None))
    method = "simulate" if "simulate" in methods else next(iter(methods), default_method)
    algorithm = "; ".join({each.algorithm: None for each in used.values()}) or "arithmetic"
    note = "; ".join({each.note: None for each in used.values() if each.note})
    return Measure(value + 0.0, float(error), method, algorithm, note)


def _error(
    term: Term,
    constants: Evaluator,
    answer: Callable[[Query], Answer],
    used: dict[Query, Estimate],
    value: float,
) -> float:
    """Numerical errors add up. Simulation's add as vectors over the runs, which keeps their correlation."""
    if math.isinf(value):
        return 0.0

    def moved(query: Query, by: float) -> float:
        def leaf(each: Term) -> float:
            reply = answer(each.value)[1]
            return (
                math.nan
                if isinstance(reply, SojournError)
                else float(reply.value + by * (each.value is query))
            )

        return constants.given(leaf).or_nan(term)

    error, spreads = 4 * EPSILON * abs(value), dict[str, Any]()
    for query, estimate in used.items():
        if not estimate.error:
            continue
        # An error below the last digit would vanish when added, so it is magnified and scaled back.
        step = max(estimate.error, 1e-13 * abs(estimate.value))
        up, down = [(moved(query, side * step) - value) * estimate.error / step for side in (1, -1)]
        changes = [change for change in (up, -down) if not math.isnan(change)] or [math.inf]
        change = max(changes, key=abs)
        if estimate.spread and math.isfinite(change):
            group, deviations = estimate.spread
            spreads[group] = spreads.get(group, 0) + deviations * (change / estimate.error)
        else:
            error += abs(change)
    return error + math.hypot(*(float(np.linalg.norm(each)) for each in spreads.values()))
