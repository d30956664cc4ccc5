"""How far the slots of a model must be counted, so that `time` can be a variable like any other."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

from sojourn.compiler.analysis.intervals import Interval, bounds_of
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.simplify import tidied
from sojourn.compiler.ir.terms import COMPARISONS, TIME, Term, apply, compute, substituted

_LATEST = 2**40
"""No more slots than this could be listed or simulated."""


class Counter(NamedTuple):
    """The variable that stands for `time`. With a period it goes round, and has no `last`."""

    last: float = math.inf
    """Its highest value, at which it stays."""
    is_horizon: bool = False
    """Whether the model stands still from then on, so that no later fault is met."""
    is_measured: bool = False
    """Whether a measure reads it, so that it must go on even where nothing else can happen."""


def counter_for(
    instance: Instance, measured: Sequence[tuple[Term, Evaluator]] = (), horizon: float = math.inf
) -> Counter | None:
    """None if neither the model nor a `measured` term reads `time`. No measure looks past the `horizon`."""
    flat = instance.flat
    own = [*flat.dynamic_terms(), *(term for queue in flat.queues for term in queue.terms())]
    readers = [
        each for each in (*((term, instance.constants) for term in own), *measured) if each[0].uses & TIME
    ]
    if not readers:
        return None
    counter = Counter(is_measured=any(term.uses & TIME for term, _ in measured))
    if instance.period:
        return counter

    def is_past_all_changes(start: int) -> bool:
        return not any(_changes_after(start, instance, *reader) for reader in readers)

    latest = int(min(horizon, _LATEST))
    if not is_past_all_changes(latest):
        return counter._replace(last=horizon, is_horizon=horizon < math.inf)
    return counter._replace(last=bisect.bisect_left(range(latest), True, key=is_past_all_changes))


def _changes_after(start: int, instance: Instance, term: Term, constants: Evaluator) -> bool:
    """False if interval arithmetic shows that, in every state, the term has one value from `start` on."""
    ranges = [*zip(instance.low, instance.high, strict=True), (float(start), math.inf)]
    later = Term("var", kind="int", value=len(ranges) - 1)

    def bounds(part: Term) -> Interval:
        return bounds_of(substituted(part, "time", later), constants.or_nan, ranges.__getitem__)

    def decide(part: Term) -> float | None:
        if part.op in COMPARISONS:
            return _verdict(part, *bounds(apply("sub", *part.args)))
        if part.op in ("and", "or"):
            decisive = float(part.op == "or")
            verdicts = set(map(decide, part.args))
            if decisive in verdicts:
                return decisive
            return None if None in verdicts else 1 - decisive
        if part.op == "not":
            verdict = decide(part.args[0])
            return None if verdict is None else 1 - verdict
        low, high = bounds(part)
        return low if low == high else None

    return bool(tidied(term, decide).uses & TIME)


def _verdict(comparison: Term, low: float, high: float) -> float | None:
    """Its value, if that is the same for each difference of its sides from `low` to `high`."""
    gaps = [low, high, *([0.0] if low < 0 < high else [])]
    verdicts = {compute(comparison.op, [gap, 0.0]) for gap in gaps}
    return verdicts.pop() if len(verdicts) == 1 else None
