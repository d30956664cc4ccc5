"""Copies of a flat model in which the terms that read `time` are something else."""

from collections.abc import Callable
from dataclasses import replace

from sojourn.compiler.ir.model import Draw, Event, Flat, Outcome, Queue
from sojourn.compiler.ir.simplify import rewritten
from sojourn.compiler.ir.terms import TIME, Term

Change = Callable[[Term], Term]


def with_terms(flat: Flat, change: Change) -> Flat:
    """A copy in which each term of an event, a policy or a queue that reads `time` is changed."""

    def changed(term: Term) -> Term:
        return change(term) if term.uses & TIME else term

    return replace(
        flat,
        policies=[replace(each, on=changed(each.on), off=changed(each.off)) for each in flat.policies],
        events=[_event_with(event, changed) for event in flat.events],
        queues=[_queue_with(queue, changed) for queue in flat.queues],
    )


def _queue_with(queue: Queue, changed: Change) -> Queue:
    takes = {
        event: replace(clause, first=changed(clause.first), last=changed(clause.last))
        for event, clause in queue.takes.items()
    }
    joins = {event: replace(clause, place=changed(clause.place)) for event, clause in queue.joins.items()}
    return replace(queue, takes=takes, joins=joins)


def _event_with(event: Event, changed: Change) -> Event:
    return replace(
        event,
        guard=changed(event.guard),
        rate=event.rate and changed(event.rate),
        clock=event.clock and replace(event.clock, copies=changed(event.clock.copies)),
        outcomes=tuple(_outcome_with(outcome, changed) for outcome in event.outcomes),
    )


def _outcome_with(outcome: Outcome, changed: Change) -> Outcome:
    """A draw is known by its identity, so whatever reads one must read its copy."""
    copies: dict[Draw, Draw] = {}

    def copy_of(draw: Draw) -> Draw:
        if draw not in copies:
            copies[draw] = replace(draw, args=tuple(redrawn(changed(arg)) for arg in draw.args))
        return copies[draw]

    def relinked(part: Term, _: list[Term]) -> Term | None:
        return Term("draw", (), part.kind, part.span, copy_of(part.value)) if part.op == "draw" else None

    def redrawn(term: Term) -> Term:
        return rewritten(term, relinked) if outcome.draws else term

    return replace(
        outcome,
        chance=changed(outcome.chance),
        updates=tuple(replace(update, value=redrawn(update.value)) for update in outcome.updates),
        draws=tuple(map(copy_of, outcome.draws)),
        checks=tuple(map(redrawn, outcome.checks)),
    )
