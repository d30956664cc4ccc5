"""The random quantity whose law is wanted, and the measures that can be asked of it."""

from dataclasses import dataclass
from functools import cached_property

from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import OfDuration, Query, QueryKind
from sojourn.compiler.ir.parameters import python_number
from sojourn.compiler.ir.terms import Term, apply, constant, substituted, walk
from sojourn.grammar.base.source import Span


@dataclass(frozen=True)
class Subject:
    """X: a term over the state, at `time` or in the long run, or a term over the length of one duration."""

    instance: Instance
    x: Term
    span: Span
    time: Term | None = None

    @cached_property
    def length(self) -> Term | None:
        """The length of the duration that X reads, if it reads one."""
        return next((part for part in walk([self.x]) if part.op == "duration"), None)

    @property
    def duration(self) -> Duration | None:
        """The one whose `length` X reads."""
        return self.length.value if self.length else None

    @property
    def is_numeric(self) -> bool:
        """Whether X is a number, rather than a condition or a name."""
        return self.x.kind in ("int", "real")

    @property
    def constants(self) -> list[Term]:
        """The largest parts of X that the parameters alone fix."""
        return [part for part in walk([self.x], lambda each: each.is_constant) if part.is_constant]

    def shown(self, value: float) -> bool | int | float | str:
        """A value of X as the spec would write it."""
        if self.x.kind == "name":
            return self.instance.flat.symbols[int(value)]
        return python_number(value, self.x.kind)

    def of_length(self, length: float) -> float:
        """The value of X for a duration of this length; NaN if it has none."""
        return self.instance.constants.or_nan(substituted(self.x, "duration", constant(length)))

    def equals(self, value: float) -> Term:
        """The condition X = value."""
        return apply("eq", self.x, constant(value))

    def lies_within(self, low: float, high: float) -> Term:
        """The condition low <= X <= high."""
        if low == high:
            return self.equals(low)
        return apply("and", apply("le", constant(low), self.x), self.at_most(high))

    def at_most(self, value: float) -> Term:
        """The condition X <= value."""
        return apply("le", self.x, constant(value))

    def is_below(self, value: float) -> Term:
        """The condition X < value."""
        return apply("lt", self.x, constant(value))

    def exceeds(self, value: float) -> Term:
        """The condition X > value."""
        return apply("lt", constant(value), self.x)

    def between(self, low: float, high: float) -> Term:
        """The condition low < X <= high."""
        return apply("and", self.exceeds(low), self.at_most(high))

    def chance(self, condition: Term) -> Term:
        """The measure P(condition), for a condition on what X reads."""
        return self._call("mean", condition)

    def mean(self) -> Term:
        """The measure E[X]."""
        return self._call("mean", self.x)

    def deviation(self) -> Term:
        """The measure that is the standard deviation of X."""
        return apply("sqrt", self._call("var", self.x), span=self.span)

    def quantile(self, level: float, given: Term | None = None) -> Term:
        """The measure that is the least v with P(X <= v | given) >= level."""
        return self._call("quantile", self.x, given, constant(level))

    def density(self, value: float) -> Term:
        """The measure that is the density of X, which must read a duration."""
        assert self.duration
        # `at` cannot be negative, so X is shifted to put such a value at 0.
        x = self.x if value >= 0 else apply("sub", self.x, constant(value))
        time = constant(max(value, 0.0))
        return Term(
            "query", value=Query("density", self.span, time=time, of_duration=OfDuration(self.duration, x))
        )

    def _call(self, kind: QueryKind, x: Term, given: Term | None = None, level: Term | None = None) -> Term:
        if self.duration:
            query = Query(kind, self.span, level=level, of_duration=OfDuration(self.duration, x, given))
        else:
            query = Query(kind, self.span, x, time=self.time, level=level, given=given)
        return Term("query", span=self.span, value=query)
