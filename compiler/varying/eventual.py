"""What terms come to once time has passed their last branch, as `min(floor(time), 23)` comes to 23.

A rounding or a wave in a branch that is not taken switches for ever, and to no effect.
"""

import math
from collections.abc import Callable, Sequence

from sojourn.compiler.analysis.intervals import Interval
from sojourn.compiler.ir.simplify import rewritten
from sojourn.compiler.ir.terms import (
    COMPARISONS,
    FALSE,
    RESTLESS,
    TIME,
    TRUE,
    Term,
    apply,
    constant,
    substituted,
    walk,
)

Bounds = Callable[[Term], Interval]

_TRIED = [math.pi * 4.0**power for power in range(-10, 30)]
"""Times from which the branches may be decided. No switch is likely to lie at one of them."""
_MARGIN = 1e-9
"""By which, relatively, two ranges must be apart, so that round-off has no say in their order."""


def calming_time(terms: Sequence[Term], bounds: Bounds, end: float) -> float | None:
    """A time before the end, from which the terms need as few of their roundings and waves as they ever will.

    None if they need all.
    """

    def needed(time: float) -> int:
        return _restless([eventual(term, bounds, time) for term in terms])

    times = [time for time in _TRIED if time < end]
    if not times or not _restless(terms) or (fewest := needed(times[-1])) >= _restless(terms):
        return None
    return next(time for time in times if needed(time) == fewest)


def _restless(terms: Sequence[Term]) -> int:
    """Each term is counted by itself, since copies share no parts."""
    parts = (part for term in terms for part in walk([term], lambda each: not each.uses & TIME))
    return sum(part.op in RESTLESS and bool(part.uses & TIME) for part in parts)


def eventual(term: Term, bounds: Bounds, begin: float) -> Term:
    """The term from a time on, without the branches that intervals show not to be taken."""
    later = apply("add", constant(begin), Term("time"))

    def is_below(a: Term, b: Term) -> bool:
        high, low = bounds(substituted(a, "time", later))[1], bounds(substituted(b, "time", later))[0]
        return low - high > _MARGIN * max(abs(low), abs(high))

    def replace(part: Term, args: list[Term]) -> Term | None:
        if not part.uses & TIME:
            return part
        if part.op in COMPARISONS and is_below(*args):
            return FALSE if part.op == "eq" else TRUE
        if part.op in COMPARISONS and is_below(*reversed(args)):
            return TRUE if part.op == "ne" else FALSE
        if part.op == "min":
            return apply("min", *(a for a in args if not any(is_below(b, a) for b in args)))
        if part.op == "max":
            return apply("max", *(a for a in args if not any(is_below(a, b) for b in args)))
        if part.op in ("and", "mul") and FALSE in args:
            return FALSE
        return TRUE if part.op == "or" and TRUE in args else None

    return rewritten(term, replace)
