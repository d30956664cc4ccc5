"""Periods that do nothing, and conditions on `time` that never hold, or never for long."""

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


def time_warnings(instance: Instance, queries: Sequence[Query]) -> list[Diagnostic]:
    """One for each place, since the members of a family share theirs."""
    warnings = [*_empty_windows(instance, queries), *_moments_too_short(instance.flat)]
    if instance.period:
        warnings += _period_warnings(instance, queries)
    return list({each.span: each for each in warnings}.values())


def _empty_windows(instance: Instance, queries: Sequence[Query]) -> Iterator[Diagnostic]:
    """Such as `22 <= time < 6` for a night. One that is empty as a shift of no length is may be meant."""
    for part in _parts(instance.flat, tuple(queries)):
        if part.op != "and":
            continue
        sides = [each.args for each in part.args if each.op in ("lt", "le")]
        begins = [instance.constants.or_nan(a) for a, b in sides if b.op == "time" and a.is_constant]
        ends = [instance.constants.or_nan(b) for a, b in sides if a.op == "time" and b.is_constant]
        if begins and ends and less(min(ends), max(begins)) == 1:
            begin, end = number_text(max(begins)), number_text(min(ends))
            message = f"this never holds: no time is both past {begin} and before {end}"
            fix = f"for a window across the turn of the period, write `time >= {begin} or time < {end}`"
            yield warning(part.span, message, fix, topic=Topic("time"))


def _moments_too_short(flat: Flat) -> Iterator[Diagnostic]:
    for event in flat.events if not flat.is_discrete else ():
        needed = walk([event.guard], lambda part: part.op != "and")
        for part in needed if event.rate else ():
            if part.op == "eq" and any(side.op == "time" for side in part.args):
                message = f"this holds for a moment only, so `{event.name}` has no time to fire"
                yield warning(part.span, message, "to fire at that moment, make it `instant`")


def _period_warnings(instance: Instance, queries: Sequence[Query]) -> Iterator[Diagnostic]:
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
            yield warning(comparison.span, message, fix, topic=Topic("time"))


@functools.lru_cache(maxsize=16)
def _measures_read_time(flat: Flat) -> bool:
    return any(query.reads_time for query in queries_of(flat.measures.values()))


@functools.lru_cache(maxsize=64)
def _parts(flat: Flat, queries: tuple[Query, ...]) -> list[Term]:
    """All that read `time`, in the model and in the queries."""
    roots = [*flat.dynamic_terms(), *(term for query in queries for term in query.state_terms())]
    return [part for part in walk(roots, lambda part: not part.uses & TIME) if part.uses & TIME]


def _thresholds(flat: Flat, queries: tuple[Query, ...]) -> list[tuple[Term, Term]]:
    """Each comparison of `time` itself with a constant, and that constant."""
    return [
        (part, other)
        for part in _parts(flat, queries)
        if part.op in ("lt", "le", "eq")
        for side, other in (part.args, part.args[::-1])
        if side.op == "time" and other.is_constant
    ]
