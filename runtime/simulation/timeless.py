"""A model without `time` that can do all that one with it can, and more. Only its graph means anything."""

from dataclasses import replace

from sojourn.compiler.codegen.events import enabled_rate
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event
from sojourn.compiler.ir.terms import FALSE, ONE, TIME, TRUE, ZERO, Term, apply, constant
from sojourn.grammar.base.recursion import deep


def timeless(instance: Instance) -> Instance | None:
    """None if a policy or a draw reads `time`.

    An instant event that reads it may or may not fire, and so may those that it has priority over.
    """
    flat = instance.flat
    if not flat.reads_time:
        return instance
    draws = [draw for event in flat.events for outcome in event.outcomes for draw in outcome.draws]
    fixed = [
        *(arg for draw in draws for arg in draw.args),
        *(t for p in flat.policies for t in (p.on, p.off)),
    ]
    if any(term.uses & TIME for term in fixed):
        return None
    events = []
    is_certain = True
    for event in flat.events:
        is_certain = is_certain and not (event.rate is None and event.guard.uses & TIME)
        events.append(_relaxed(event, is_instant=is_certain and event.rate is None))
    return Instance(replace(flat, events=events, queues=[]), instance.constants)


def _relaxed(event: Event, is_instant: bool) -> Event:
    outcomes = [replace(each, restarts=()) for each in event.outcomes]
    if any(each.chance.uses & TIME for each in outcomes):
        outcomes = [replace(each, chance=constant(1 / len(outcomes))) for each in outcomes]
    guard = may_be_positive(enabled_rate(event) if event.rate else event.guard)
    return replace(event, guard=guard, rate=None if is_instant else ONE, clock=None, outcomes=tuple(outcomes))


@deep
def may_be_positive(term: Term) -> Term:
    """A condition on the state alone that holds if the term is positive, or true, at any time."""
    if not term.uses & TIME:
        return apply("lt", ZERO, term)
    match term.op:
        case "and" | "min":
            return apply("and", *map(may_be_positive, term.args))
        case "or" | "max" | "add":
            return apply("or", *map(may_be_positive, term.args))
        case "mul" | "div":
            factors = term.args if term.op == "mul" else term.args[:1]
            return apply("and", TRUE, *(_may_be_nonzero(each) for each in factors))
        case "if":
            condition, then, otherwise = term.args
            if not condition.uses & TIME:
                return apply("if", condition, may_be_positive(then), may_be_positive(otherwise))
            taken = apply("if", may_be_positive(condition), may_be_positive(then), FALSE)
            return apply("or", taken, may_be_positive(otherwise))
        case _:
            return TRUE


def _may_be_nonzero(term: Term) -> Term:
    return TRUE if term.uses & TIME else apply("ne", term, ZERO)
