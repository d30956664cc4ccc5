"""How far the slots of a model must be counted, so that `time` can be a variable like any other."""

import bisect
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from sojourn.compiler.analysis.intervals import Interval, bounds_of
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.operators import whole
from sojourn.compiler.ir.simplify import rewritten, tidied
from sojourn.compiler.ir.terms import COMPARISONS, TIME, Term, apply, compute, substituted, walk

_LATEST = 2**40
"""No more slots than this could be listed or simulated."""


class Counter(NamedTuple):
    """The variable that stands for `time`. It rises to `last`, and then goes round its highest values."""

    last: float = math.inf
    cycle: float = 1.0
    """How many those are. With 0 the model stands still from then on, so that no later fault is met."""
    is_measured: bool = False
    """Whether a measure reads it, so that it must go on even where nothing else can happen."""

    @property
    def first_repeated(self) -> float:
        """The value that follows `last`."""
        return self.last + 1 - self.cycle


def counter_for(
    instance: Instance, measured: Sequence[tuple[Term, Evaluator]] = (), horizon: float = math.inf
) -> Counter | None:
    """None if neither the model nor a `measured` term reads `time`. No measure looks past the `horizon`."""
    flat = instance.flat
    own = [*flat.dynamic_terms(), *(term for queue in flat.queues for term in queue.terms())]
    bound = [*((term, instance.constants) for term in own), *measured]
    readers = [_Reader(instance, term, constants) for term, constants in bound if term.uses & TIME]
    if not readers:
        return None
    is_measured = any(term.uses & TIME for term, _ in measured)
    if instance.period:
        return Counter(instance.period - 1, instance.period, is_measured)

    def repeats_from(start: int) -> bool:
        return all(reader.repeats_from(start) for reader in readers)

    cycle = math.lcm(*(modulus for reader in readers for modulus in reader.moduli))
    latest = int(min(horizon, _LATEST)) - cycle + 1
    if latest < 0 or not repeats_from(latest):
        return Counter(horizon, float(horizon == math.inf), is_measured)
    return Counter(bisect.bisect_left(range(latest), True, key=repeats_from) + cycle - 1, cycle, is_measured)


class _Reader:
    """A term that reads `time`. Each remainder such as `time % 7` in it counts as one more variable."""

    def __init__(self, instance: Instance, term: Term, constants: Evaluator) -> None:
        self._constants = constants
        self._ranges = list(zip(instance.low, instance.high, strict=True))
        self.moduli: list[int] = []
        self._term = rewritten(term, self._as_variable)

    def _as_variable(self, part: Term, _: list[Term]) -> Term | None:
        if not (part.op == "mod" and part.uses & TIME and part.args[1].is_constant):
            return None
        modulus = whole(self._constants.or_nan(part.args[1]))
        steps = walk(part.args[:1], lambda each: not each.uses & TIME)
        is_shifted = all(each.op in ("time", "add", "sub") for each in steps if each.uses & TIME)
        if not (is_shifted and modulus >= 1):
            return None
        self.moduli.append(int(modulus))
        self._ranges.append((0.0, modulus))
        return Term("var", kind=part.kind, value=len(self._ranges) - 1)

    def repeats_from(self, start: int) -> bool:
        """Whether interval arithmetic shows that, from `start` on, only the remainders make a difference."""
        return not tidied(self._term, functools.partial(self._decided, start)).uses & TIME

    def _decided(self, start: int, part: Term) -> float | None:
        """The one value that it has from then on, in every state."""
        if part.op in COMPARISONS:
            return _verdict(part, *self._bounds(start, apply("sub", *part.args)))
        if part.op in ("and", "or"):
            decisive = float(part.op == "or")
            verdicts = {self._decided(start, arg) for arg in part.args}
            if decisive in verdicts:
                return decisive
            return None if None in verdicts else 1 - decisive
        if part.op == "not":
            verdict = self._decided(start, part.args[0])
            return None if verdict is None else 1 - verdict
        low, high = self._bounds(start, part)
        return low if low == high else None

    def _bounds(self, start: int, part: Term) -> Interval:
        ranges = [*self._ranges, (float(start), math.inf)]
        later = Term("var", kind="int", value=len(self._ranges))
        return bounds_of(substituted(part, "time", later), self._constants.or_nan, ranges.__getitem__)


def _verdict(comparison: Term, low: float, high: float) -> float | None:
    """Its value, if that is the same for each difference of its sides from `low` to `high`."""
    gaps = [low, high, *([0.0] if low < 0 < high else [])]
    verdicts = {compute(comparison.op, [gap, 0.0]) for gap in gaps}
    return verdicts.pop() if len(verdicts) == 1 else None
