"""The flat model: scalar variables and events over terms. Every engine starts from it.

It holds no parameter values, so one flat model serves all points of a sweep that agree on family sizes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from sojourn.compiler.ir.draws import DrawLaw
from sojourn.compiler.ir.terms import TIME, Kind, Term, constants_in
from sojourn.grammar.base.source import Span


@dataclass(frozen=True, eq=False)
class Row:
    """A list or a family: values indexed from `first`."""

    items: tuple[Term | Row, ...]
    first: int = 1


Value = Term | Row


def leaves(value: Value) -> list[Term]:
    """The terms of a value in order, through all its levels of list."""
    if isinstance(value, Term):
        return [value]
    terms = []
    pending: list[Value] = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, Term):
            terms.append(item)
        else:
            pending += reversed(item.items)
    return terms


@dataclass(frozen=True, eq=False)
class Variable:
    """A state, or a policy's switch. Named states hold their symbol's position in `Flat.symbols`."""

    label: str
    kind: Kind
    low: Term
    high: Term
    initial: Term
    span: Span


@dataclass(frozen=True, eq=False)
class Policy:
    """The conditions that switch a policy's variable on and off."""

    variable: int
    on: Term
    off: Term


@dataclass(frozen=True, eq=False)
class Draw:
    """One random size in an update."""

    law: DrawLaw
    args: tuple[Term, ...]
    """With its lists written out end to end."""
    span: Span


@dataclass(frozen=True, eq=False)
class Update:
    """One variable's change in an outcome."""

    variable: int
    value: Term
    """The new value, over the old state."""
    span: Span


@dataclass(frozen=True, eq=False)
class Outcome:
    """One thing that may happen when an event fires. Its updates all read the state as it was before."""

    chance: Term
    updates: tuple[Update, ...]
    draws: tuple[Draw, ...]
    checks: tuple[Term, ...]
    """Indexed targets of the updates, which are undefined if the index is out of range."""
    span: Span
    restarts: tuple[int, ...] = ()
    """The `after` events, by position, whose clocks it draws afresh: every copy, running or paused."""


@dataclass(frozen=True, eq=False)
class Clock:
    """The time of an `after` event; `Instance.laws` holds it as a distribution."""

    law: str
    """Its key in `FORMS`."""
    args: tuple[Value, ...]
    copies: Term
    resume: bool
    span: Span
    is_implied: bool = False
    """Whether it stands for `rate r scv c`, so that the spec calls its speed a rate."""


@dataclass(frozen=True, eq=False)
class Event:
    """One event, or one member of a family of them."""

    name: str
    """As it is declared, and so the same for a whole family."""
    label: str
    """The name with the member's indices."""
    guard: Term
    rate: Term | None
    """The rate, or the speed of the clock if there is one. None for an instant event.

    In discrete time it is the chance of firing at the event's turn, or 1 if there is a clock.
    """
    clock: Clock | None
    outcomes: tuple[Outcome, ...]
    span: Span

    def terms(self) -> list[Term]:
        """Every term of the event that may depend on the state."""
        terms = [self.guard]
        if self.rate:
            terms.append(self.rate)
        if self.clock:
            terms.append(self.clock.copies)
        for outcome in self.outcomes:
            terms += [outcome.chance, *outcome.checks, *(update.value for update in outcome.updates)]
            terms += [arg for draw in outcome.draws for arg in draw.args]
        return terms


@dataclass(frozen=True, eq=False)
class Takes:
    """The clause `e takes first..last`, for one event. Its terms read the state before the firing."""

    first: Term
    last: Term
    span: Span
    owns_clocks: bool = False
    """Whether the event is written with `copies`, so that its clocks belong to the jobs at these places."""


@dataclass(frozen=True, eq=False)
class Joins:
    """The clause `e joins at place`, for one event. Its term reads the state before the firing."""

    place: Term
    span: Span


@dataclass(frozen=True, eq=False)
class Queue:
    """Jobs in a line, at places from 1. Without a clause, they join at the back and leave from the front."""

    label: str
    count: Term
    """How many jobs there are. Each unit by which a firing changes it is a job that joins or leaves."""
    takes: Mapping[int, Takes]
    """By the event's position, as is `joins`."""
    joins: Mapping[int, Joins]
    span: Span

    @property
    def owns_clocks(self) -> bool:
        """Only then does the queue change how the model behaves."""
        return any(clause.owns_clocks for clause in self.takes.values())

    def terms(self) -> list[Term]:
        """Every term of the queue that may depend on the state."""
        ends = [end for clause in self.takes.values() for end in (clause.first, clause.last)]
        return [self.count, *ends, *(clause.place for clause in self.joins.values())]


@dataclass(eq=False)
class Flat:
    """A whole model. Variables, events and queues are referred to by their positions in these lists."""

    symbols: tuple[str, ...]
    parameters: dict[str, Value] = field(default_factory=dict)
    requirements: list[tuple[Term, str, Span]] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    policies: list[Policy] = field(default_factory=list)
    thresholds: dict[str, Term] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    queues: list[Queue] = field(default_factory=list)
    measures: dict[str, Term] = field(default_factory=dict)
    coefficients: dict[str, Term] = field(default_factory=dict)
    """`drift` and `variance`, where the spec writes them directly."""
    method_settings: dict[str, Term] = field(default_factory=dict)
    period: Term | None = None
    """After which `time` starts again from 0."""
    is_discrete: bool = False
    """Whether time passes in slots, in each of which the timed events take turns."""

    def dynamic_terms(self) -> list[Term]:
        """Every term that says how the state moves."""
        switches = [term for policy in self.policies for term in (policy.on, policy.off)]
        return [
            *switches,
            *(term for event in self.events for term in event.terms()),
            *(term for queue in self.queues if queue.owns_clocks for term in queue.terms()),
            *self.coefficients.values(),
        ]

    @cached_property
    def reads_time(self) -> bool:
        """Whether the way in which the state moves depends on `time`."""
        return any(term.uses & TIME for term in self.dynamic_terms())

    @cached_property
    def dynamic_constants(self) -> list[Term]:
        """Every place where parameters enter the process, as opposed to the measures."""
        ranges = [term for each in self.variables for term in (each.low, each.high, each.initial)]
        times = [
            leaf for event in self.events if event.clock for arg in event.clock.args for leaf in leaves(arg)
        ]
        lines = [term for queue in self.queues for term in queue.terms()]
        settings = [*self.method_settings.values(), *filter(None, [self.period])]
        return constants_in([*self.dynamic_terms(), *ranges, *times, *lines, *settings])
