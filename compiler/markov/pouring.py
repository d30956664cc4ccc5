"""Rewrites geometric batches so that they arrive one unit at a time.

A batch of mean m gives each state some 70 m edges. But a geometric size has no memory: after each unit, the
batch is over with the same chance. So the model gets a variable that says which batch is being poured, and an
event that adds the next unit while all else waits. Watched only between batches, it is the model as written.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

from sojourn.compiler.codegen.events import enabled_copies
from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Draw, Event, Flat, Outcome, Queue, Update, Variable
from sojourn.compiler.ir.terms import ONE, ZERO, Term, apply, constant, walk
from sojourn.compiler.markov.steps import increment
from sojourn.grammar.base.recursion import deep


class Poured(NamedTuple):
    """A model whose geometric batches arrive unit by unit."""

    flat: Flat
    between: Term
    """The condition that no batch is being poured."""
    chances: list[Term]
    """For each batch, that of its end after a unit."""


def poured(instance: Instance, pace: float) -> Poured | None:
    """The model with its batches poured, each in a mean time of 1 / `pace`. None if it has no such batch."""
    phased = tuple(event for event, law in instance.laws.items() if not isinstance(law, Exponential))
    if any(instance.laws[event].phases is None for event in phased):
        return None
    if any(_may_lose_clocks(queue, phased) for queue in instance.flat.queues):
        return None
    rewrite = _poured(instance.flat, tuple(instance.unbounded), phased, pace)
    if rewrite and all(0 < instance.constants.or_nan(chance) <= 1 for chance in rewrite.chances):
        return rewrite
    return None


def _may_lose_clocks(queue: Queue, phased: tuple[int, ...]) -> bool:
    """Whether single units could push a job out of the range of its clock, where the whole batch does not."""
    owning = [clause for event, clause in queue.takes.items() if clause.owns_clocks and event in phased]
    return any(queue.joins or not clause.first.is_constant for clause in owning)


@functools.lru_cache(maxsize=64)
def _poured(flat: Flat, unbounded: tuple[int, ...], phased: tuple[int, ...], pace: float) -> Poured | None:
    marker = Term("var", kind="int", value=len(flat.variables))
    between = apply("eq", marker, ZERO)
    clocks = [enabled_copies(flat.events[event]) for event in phased]
    events = []
    units = []
    chances = []
    for position, event in enumerate(flat.events):
        outcomes = []
        for outcome in event.outcomes:
            batch = _batch_of(outcome, unbounded, clocks)
            if batch is None:
                outcomes.append(outcome)
                continue
            update, draw, least = batch
            chances.append(draw.args[0])
            begin = Update(marker.value, constant(len(chances)), update.span)
            others = tuple(each for each in outcome.updates if each is not update)
            level = Term("var", kind="int", value=update.variable)
            first = replace(update, value=apply("add", level, constant(least)))
            add = replace(update, value=apply("add", level, ONE))
            outcomes.append(replace(outcome, updates=(*others, first, begin), draws=()))
            units.append(_unit(event, add, apply("eq", marker, begin.value), marker, draw.args[0], pace))
        if position in phased:
            # A clock waits by standing still, since one that is disabled loses its progress.
            assert event.rate
            event = replace(event, rate=apply("if", between, event.rate, ZERO))
        else:
            event = replace(event, guard=apply("and", between, event.guard))
        events.append(replace(event, outcomes=tuple(outcomes)))
    if not units:
        return None
    variable = Variable("batch", "int", ZERO, constant(len(units)), ZERO, units[0].span)
    policies = [
        replace(policy, on=apply("and", between, policy.on), off=apply("and", between, policy.off))
        for policy in flat.policies
    ]
    rewritten = replace(flat, variables=[*flat.variables, variable], events=events + units, policies=policies)
    return Poured(rewritten, between, chances)


def _batch_of(
    outcome: Outcome, unbounded: tuple[int, ...], clocks: list[Term]
) -> tuple[Update, Draw, int] | None:
    """The outcome's `n += geometric(p) + k` with its least size, unless it would disturb a clock."""
    if len(outcome.draws) != 1 or (clocks and len(outcome.updates) > 1):
        return None
    (draw,) = outcome.draws
    drawing = [each for each in outcome.updates if any(part.op == "draw" for part in walk([each.value]))]
    start = draw.law.memoryless_from
    if start is None or not draw.args[0].is_constant or len(drawing) > 1:
        return None
    (update,) = drawing
    size = increment(update.value, update.variable)
    least = _least_size(size, start) if size and update.variable in unbounded else None
    if least is None or least < 0 or any(_trend(each, update.variable) is None for each in clocks):
        return None
    return update, draw, least


def _least_size(size: Term, start: int) -> int | None:
    """Of a draw that counts from `start`, plus or minus a whole number. None for any other size."""
    if size.op == "draw":
        return start
    if size.op not in ("add", "sub"):
        return None
    draw, shift = size.args
    if size.op == "add" and draw.op == "const":
        draw, shift = shift, draw
    if draw.op != "draw" or shift.op != "const" or shift.value != int(shift.value):
        return None
    return start + int(shift.value) * (1 if size.op == "add" else -1)


def _unit(event: Event, add: Update, guard: Term, marker: Term, chance: Term, pace: float) -> Event:
    """The event that adds a unit or ends the batch. The end adds nothing, so it can happen at a cut-off."""
    outcomes = (
        Outcome(apply("sub", ONE, chance), (add,), (), (), add.span),
        Outcome(chance, (Update(marker.value, ZERO, add.span),), (), (), add.span),
    )
    return replace(
        event, guard=guard, rate=apply("div", constant(pace), chance), clock=None, outcomes=outcomes
    )


@deep
def _trend(term: Term, variable: int) -> int | None:
    """1 if the term never falls as the variable rises, -1 if it never rises, 0 if both; None if unknown."""
    if term.is_constant or term.op == "var":
        return int(term.op == "var" and term.value == variable)
    trends = [_trend(arg, variable) for arg in term.args]
    if all(trend == 0 for trend in trends):
        return 0
    sides = _sides(term)
    if not sides or None in trends:
        return None
    directions = {side * trend for side, trend in zip(sides, trends, strict=True) if trend} - {0}
    return directions.pop() if len(directions) == 1 else None


def _sides(term: Term) -> list[int] | None:
    """By argument: 1 if the term rises with it, and -1 if it falls. None for an operator not known so."""
    if term.op == "if" and term.args[2] is ZERO:
        # Copies are never negative, so this is the product of the condition and the first branch.
        return [1, 1, 0]
    if term.op in ("add", "min", "max", "and", "or", "whole", "floor", "ceil"):
        return [1] * len(term.args)
    return {"sub": [1, -1], "lt": [-1, 1], "le": [-1, 1], "not": [-1], "neg": [-1]}.get(term.op)
