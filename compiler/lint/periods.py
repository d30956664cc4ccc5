"""Periods that do nothing, and times of day that never come."""

import functools
import math
from collections.abc import Iterator, Sequence

from sojourn.compiler.ir.evaluation import number_text
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query, queries_of
from sojourn.compiler.ir.model import Flat
from sojourn.compiler.ir.operators import at_most, less
from sojourn.compiler.ir.terms import TIME, Term, walk
from sojourn.grammar.base.diagnostics import Diagnostic, Topic, warning


def period_warnings(instance: Instance, queries: Sequence[Query]) -> Iterator[Diagnostic]:
    """For a model with a period."""
    flat, period = instance.flat, instance.period
    assert flat.period and period
    if not flat.reads_time and not _measures_read_time(flat) and not any(q.reads_time for q in queries):
        yield warning(flat.period.span, "nothing reads `time`, so the period has no effect")
    for comparison, threshold in _thresholds(flat, tuple(queries)):
        value = instance.constants.or_nan(threshold)
        # `time < T` for the end of the last shift is usual, and means what it says.
        is_past = at_most(period, value) if comparison.args[1].op == "time" else less(period, value)
        if is_past == 1 or (comparison.op == "eq" and math.isclose(value, period)):
            message = (
                f"`time` never gets to {number_text(value)}, "
                f"since it starts again from 0 as it reaches {number_text(period)}"
            )
            fix = "the turn of the period is `time == 0`"
            yield warning(comparison.span, message, fix, topic=Topic("period"))


@functools.lru_cache(maxsize=16)
def _measures_read_time(flat: Flat) -> bool:
    return any(query.reads_time for query in queries_of(flat.measures.values()))


@functools.lru_cache(maxsize=64)
def _thresholds(flat: Flat, queries: tuple[Query, ...]) -> list[tuple[Term, Term]]:
    """Each comparison of `time` itself with a constant, and that constant."""
    roots = [*flat.dynamic_terms(), *(term for query in queries for term in query.state_terms())]
    return [
        (part, other)
        for part in walk(roots, lambda part: not part.uses & TIME)
        if part.op in ("lt", "le", "eq")
        for side, other in (part.args, part.args[::-1])
        if side.op == "time" and other.is_constant
    ]
