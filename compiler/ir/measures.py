"""The table of measure functions, and one call of one.

A row says all that the compiler and the planner need to know of a function. What the function computes is
its definition, in `runtime/measures/functions/`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.signature import Signature
from sojourn.compiler.ir.terms import DURATION, ONE, PARAM, QUERY, STATE, TIME, Term, constants_in, walk
from sojourn.grammar.base.source import Span

QueryKind = Literal[
    "mean", "var", "quantile", "density", "freq", "count", "total", "reach", "survive", "slope"
]
"""The functions that have a meaning of their own. Any other is short for one of these."""

Field = Literal["x", "others", "given", "target", "avoid", "events", "time", "start", "level", "parameter"]
"""The fields of `Query` that an argument can fill."""


class Argument(NamedTuple):
    """An argument of a measure function: its name in a spec, what it must be, and where it goes."""

    name: str
    takes: Literal["number", "condition", "events"]
    field: Field

    @property
    def reads_state(self) -> bool:
        """Whether it may depend on the state, rather than on parameters alone."""
        return self.field in ("x", "others", "given", "target", "avoid")


_NUMBER = Argument("x", "number", "x")
_DURATION = Argument("T", "number", "x")
_CONDITION = Argument("c", "condition", "x")
_TARGET = Argument("c", "condition", "target")
_UNTIL = Argument("until", "condition", "target")
_AVOID = Argument("avoid", "condition", "avoid")
_GIVEN = Argument("given", "condition", "given")
_EVENTS = Argument("e", "events", "events")
_SEEN_BY = Argument("seen_by", "events", "events")
_AT = Argument("at", "number", "time")
_BY = Argument("by", "number", "time")
_FROM = Argument("from", "number", "start")
_LEVEL = Argument("p", "number", "level")
_MEASURE = Argument("m", "number", "x")
_PARAMETER = Argument("p", "number", "parameter")
_OF_A_MOMENT = (_AT, _SEEN_BY, _GIVEN)


@dataclass(frozen=True)
class MeasureFunction:
    """A row of the table."""

    kind: QueryKind
    """What a call is lowered to."""
    looks_at: Literal["moment", "sum", "passage", "inherited"]
    """What part of a path its value depends on.

    - moment: the state at one time, which is the long run unless a time is given
    - sum: all of it up to an end, which must be a finite time or a target
    - passage: all of it until a condition holds, which may be never
    - inherited: whatever the measure that it is applied to looks at
    """
    required: tuple[Argument, ...]
    optional: tuple[Argument, ...] = ()
    implied_x: Term | None = None
    """The `x` of a call that has no argument for it."""
    is_linear: bool = False
    """Whether f(x + y) = f(x) + f(y), so that the complement of f(c) is f(not c)."""
    opposite: QueryKind | None = None
    """The function that adds up to 1 with this one, on the same arguments."""
    is_smooth: bool = True
    """Whether its value is an analytic function of its requests, so that it has an exact slope."""
    subject: Literal["state", "duration", "either"] = "state"
    """What its `x` and `given` are expressions of."""
    optional_in_order: int = 0
    """As in `Signature`."""

    @property
    def arguments(self) -> dict[str, Argument]:
        """All its arguments, by name."""
        return {each.name: each for each in (*self.required, *self.optional)}

    @property
    def signature(self) -> Signature:
        """The names alone, for matching against a call."""
        return Signature(
            tuple(each.name for each in self.required),
            tuple(each.name for each in self.optional),
            optional_in_order=self.optional_in_order,
        )

    def may_use(self, argument: Argument) -> int:
        """What one of its arguments may depend on, as in `Term.uses`."""
        if self.subject != "state" and argument.field in ("x", "given"):
            return PARAM | STATE | TIME | DURATION
        return PARAM | STATE | TIME if argument.reads_state else PARAM


MEASURE_TABLE: dict[str, MeasureFunction] = {
    "mean": MeasureFunction("mean", "moment", (_NUMBER,), _OF_A_MOMENT, is_linear=True, subject="either"),
    "var": MeasureFunction("var", "moment", (_NUMBER,), _OF_A_MOMENT, subject="either"),
    "prob": MeasureFunction("mean", "moment", (_CONDITION,), _OF_A_MOMENT, is_linear=True, subject="either"),
    "quantile": MeasureFunction(
        "quantile", "moment", (_NUMBER, _LEVEL), _OF_A_MOMENT, is_smooth=False, subject="either"
    ),
    "density": MeasureFunction("density", "moment", (_DURATION, _AT), subject="duration"),
    "freq": MeasureFunction("freq", "moment", (_EVENTS,)),
    "count": MeasureFunction("count", "sum", (_EVENTS,), (_BY, _UNTIL), optional_in_order=1),
    "total": MeasureFunction("total", "sum", (_NUMBER,), (_BY, _UNTIL), is_linear=True),
    "time_to": MeasureFunction("total", "sum", (_TARGET,), implied_x=ONE),
    "reach": MeasureFunction("reach", "passage", (_TARGET,), (_BY, _AVOID, _FROM), opposite="survive"),
    "survive": MeasureFunction("survive", "passage", (_TARGET,), (_BY, _AVOID, _FROM), opposite="reach"),
    "slope": MeasureFunction("slope", "inherited", (_MEASURE, _PARAMETER), is_smooth=False),
}


class OfDuration(NamedTuple):
    """What a function of a duration has in place of `x` and `given`. Both terms are over its length alone."""

    duration: Duration
    x: Term
    given: Term | None = None


@dataclass(frozen=True, eq=False)
class Query:
    """One call of a measure function. `prob(c)` is a `mean`; `time_to(c)` is a `total` of 1 until `c`."""

    kind: QueryKind
    span: Span
    x: Term | None = None
    """What is averaged or integrated; for `slope`, the `query` term to differentiate."""
    target: Term | None = None
    """The condition of `until`, `reach` and `survive`."""
    avoid: Term | None = None
    events: tuple[int, ...] | None = None
    """Those of `freq`, `count` and `seen_by`, as positions in `Flat.events`."""
    time: Term | None = None
    """`at` or `by`."""
    start: Term | None = None
    """`from`: the target counts only from this time on, while `avoid` counts throughout."""
    level: Term | None = None
    """The probability of `quantile`."""
    parameter: Term | None = None
    """The `param` term of `slope`."""
    others: tuple[Term, ...] = ()
    """The further terms over the state of a function that takes several, in the order of its row."""
    given: Term | None = None
    """The distribution of the state is conditional on this."""
    of_duration: OfDuration | None = None
    """If set, `x` and `given` are None, and `time` is None but for the `at` of `density`."""

    @property
    def duration(self) -> Duration | None:
        """The one that it is a function of, if any."""
        return self.of_duration.duration if self.of_duration else None

    @property
    def function(self) -> MeasureFunction:
        """The row of its kind."""
        return MEASURE_TABLE[self.kind]

    @property
    def is_long_run(self) -> bool:
        """Whether it is about the limit as time grows, rather than about paths from the start."""
        if self.duration:
            return self.duration.is_long_run
        return self.time is None and self.function.looks_at == "moment"

    @property
    def end(self) -> Term | None:
        """The condition at which a path from the start is stopped: the target, or that of a `passage`."""
        duration = self.duration
        return duration.condition if duration and duration.kind == "passage" else self.target

    def state_terms(self) -> list[Term]:
        """Its arguments that may read the state."""
        ending = self.duration.condition if self.duration else None
        return [term for term in (self.x, self.given, self.target, self.avoid, ending, *self.others) if term]

    @cached_property
    def reads_time(self) -> bool:
        """Whether one of `state_terms` depends on `time`."""
        return any(term.uses & TIME for term in self.state_terms())

    def with_state_terms(self, rewrite: Callable[[Term], Term]) -> "Query":
        """A copy in which each of `state_terms` is rewritten, but a duration's, which several calls share."""
        return replace(
            self,
            x=self.x and rewrite(self.x),
            given=self.given and rewrite(self.given),
            target=self.target and rewrite(self.target),
            avoid=self.avoid and rewrite(self.avoid),
            others=tuple(map(rewrite, self.others)),
        )

    @cached_property
    def constants(self) -> list[Term]:
        """Where parameters enter the terms over the state."""
        return constants_in(self.state_terms())


def horizon_of(queries: Iterable[Query], constants: Evaluator) -> float:
    """The latest time that any of the queries looks at. With none, there is no end."""
    ends = [constants.or_nan(each.time) if each.time and not each.duration else math.inf for each in queries]
    return max((end for end in ends if end >= 0), default=math.inf)


def underlying(queries: Iterable[Query]) -> list[Query]:
    """The measure functions, with each slope replaced by what it is taken of."""
    plain = []
    for query in queries:
        while query.kind == "slope" and query.x:
            query = query.x.value
        plain.append(query)
    return list(dict.fromkeys(plain))


def queries_of(measures: Iterable[Term]) -> list[Query]:
    """The `underlying` measure functions of some measures."""
    parts = walk(measures, lambda part: not part.uses & QUERY)
    return underlying(part.value for part in parts if part.op == "query")
