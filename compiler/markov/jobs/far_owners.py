"""Clocks that belong to jobs, past a cut-off: where they may be lost, and on what terms that depends."""

import numpy as np

from sojourn.compiler.codegen.events import enabled_copies, program_of
from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.magnitudes import values_in
from sojourn.compiler.ir.model import Queue
from sojourn.compiler.ir.terms import ONE, ZERO, Term, apply
from sojourn.compiler.markov.jobs.queues import Changes, Holders, owning_queues, survivors, taken_from
from sojourn.compiler.markov.steps import Steps
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Floats


def disturbed_clocks(instance: Instance, states: Floats, steps: Steps) -> set[int]:
    """The events of which one of these steps may take a clock away with its job, or hand it to another job.

    That a disabled event drops all its clocks does not count, since any event does so.
    """
    disturbed = set()
    before = states[steps.source]
    events = program_of(instance.flat).event_of[steps.outcome]
    for event, queue in _with_ages(instance):
        clock = instance.flat.events[event].clock
        assert clock
        change = _changes(instance, queue, events, before, steps.after)
        old, new = (_holders(instance, queue, event, each) for each in (before, steps.after))
        taken, is_even = taken_from(change, old)
        keeps = survivors(change, old, new, taken)[0] | (new.width == 0) | (taken == old.width)
        is_fine = is_even & keeps & (taken <= (events == event))
        if clock.resume:
            # The places of paused clocks are not known here, so jobs may only join at the back.
            is_at_back = change.first > values_in(queue.count, instance.constants, before)
            is_fine &= (old.width > 0) | (change.width == 0) | is_at_back
        if not is_fine.all():
            disturbed.add(event)
    return disturbed


def ownership_terms(instance: Instance) -> list[Term]:
    """Terms that decide which clocks a firing takes or moves. Levels are alike only if these are alike."""
    terms = []
    for event, queue in _with_ages(instance):
        first, last = queue.takes[event].first, queue.takes[event].last
        runs = apply("lt", ZERO, enabled_copies(instance.flat.events[event]))
        # The range must keep its distance from one end of the queue.
        terms.append(apply("if", runs, apply("min", first, apply("sub", queue.count, first)), ZERO))
        clauses = [(other, each.first, each.last) for other, each in queue.takes.items()]
        clauses += [(other, each.place, each.place) for other, each in queue.joins.items()]
        for other, low, high in clauses:
            both = apply("and", runs, apply("lt", ZERO, enabled_copies(instance.flat.events[other])))
            overlaps = apply("and", apply("le", low, last), apply("le", first, high))
            where = [apply("lt", last, low), apply("lt", high, first)]
            where += [apply("if", overlaps, apply("sub", end, first), ONE) for end in (low, high)]
            terms += [apply("if", both, each, ZERO) for each in where]
    return terms


def _with_ages(instance: Instance) -> list[tuple[int, Queue]]:
    """The events whose clocks belong to jobs and have a memory, with their queues."""
    return [
        (event, instance.flat.queues[queue])
        for event, queue in owning_queues(instance.flat).items()
        if not isinstance(instance.laws[event], Exponential)
    ]


def _changes(instance: Instance, queue: Queue, events: Indices, before: Floats, after: Floats) -> Changes:
    count = values_in(queue.count, instance.constants, before)
    change = values_in(queue.count, instance.constants, after) - count
    leavers, joiners = np.maximum(-change, 0), np.maximum(change, 0)
    first, last = np.where(change > 0, count + 1, 1.0), leavers.copy()
    for event, takes in queue.takes.items():
        falling = (events == event) & (change < 0)
        first[falling] = values_in(takes.first, instance.constants, before[falling])
        last[falling] = values_in(takes.last, instance.constants, before[falling])
    for event, joins in queue.joins.items():
        rising = (events == event) & (change > 0)
        first[rising] = values_in(joins.place, instance.constants, before[rising])
    return Changes(leavers, joiners, first, np.where(change > 0, first + joiners - 1, last))


def _holders(instance: Instance, queue: Queue, event: int, states: Floats) -> Holders:
    copies = values_in(enabled_copies(instance.flat.events[event]), instance.constants, states)
    first = values_in(queue.takes[event].first, instance.constants, states)
    return Holders(np.where(copies > 0, first, 1), np.where(copies > 0, first + copies - 1, 0))
