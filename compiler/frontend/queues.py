"""Lowers one queue: its count, and its clauses event by event."""

from collections.abc import Sequence
from typing import TypeVar, assert_never

from sojourn.compiler.frontend.context import MOMENT, restricted
from sojourn.compiler.frontend.expressions import Lowering, Scope
from sojourn.compiler.ir.model import Joins, Queue, Takes
from sojourn.compiler.ir.terms import PARAM, STATE, Term, walk
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.spec import syntax as s

_Clause = TypeVar("_Clause", Takes, Joins)


class QueueLowering:
    """Lowers the queues of a model in turn. `events` has each event's declaration and label, by position."""

    def __init__(self, lowering: Lowering, events: Sequence[tuple[s.Event, str]]) -> None:
        self._lowering = lowering
        self._events = events
        self._owners: dict[int, str] = {}
        """For an event whose clocks belong to jobs, the label of their queue."""

    def queue(self, written: s.Queue, label: str, scope: Scope) -> Queue:
        """One member of a family, whose indices are in `scope`."""
        count = self._number(written.count, scope, "a queue's count", PARAM | STATE)
        takes: dict[int, Takes] = {}
        joins: dict[int, Joins] = {}
        for clause in written.clauses:
            events = self._lowering.declarations.event_positions(clause.events, scope)
            self._lowering.spend(len(events), clause.span)
            match clause:
                case s.Takes():
                    first, last = (self._number(end, scope, "a place") for end in (clause.first, clause.last))
                    for event in events:
                        lowered = Takes(first, last, clause.span, self._has_copies(event))
                        self._add(takes, event, lowered, "takes")
                case s.Joins():
                    place = self._number(clause.place, scope, "a place")
                    for event in events:
                        self._add(joins, event, Joins(place, clause.span), "joins at")
                case _:
                    assert_never(clause)
        self._claim_clocks(takes, label)
        return Queue(label, count, takes, joins, written.span)

    def _number(self, expr: s.Expr, scope: Scope, place: str, allowed: int = MOMENT) -> Term:
        term = restricted(self._lowering.number(expr, scope), expr, allowed, place)
        if any(part.op == "var" and part.kind == "real" for part in walk([term])):
            fix = "jobs are counted by a whole number, as in `state n: 0..inf`"
            raise SpecError.at(expr.span, f"{place} cannot depend on a real state", fix)
        return term

    def _has_copies(self, event: int) -> bool:
        timing = self._events[event][0].timing
        return isinstance(timing, s.After) and timing.copies is not None

    def _add(self, clauses: dict[int, _Clause], event: int, clause: _Clause, words: str) -> None:
        if event in clauses:
            message = f"`{self._events[event][1]}` already has a `{words}` in this queue"
            raise SpecError.at(clause.span, message, "keep one; a place can be `if c then a else b`")
        clauses[event] = clause

    def _claim_clocks(self, takes: dict[int, Takes], label: str) -> None:
        for event, clause in takes.items():
            if clause.owns_clocks and self._owners.setdefault(event, label) != label:
                raise SpecError.at(
                    clause.span,
                    f"the clocks of `{self._events[event][1]}` already belong to the jobs of "
                    f"`{self._owners[event]}`",
                    "an event with `copies` can have a `takes` in one queue only",
                )
