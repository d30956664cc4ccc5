"""Clocks that belong to jobs: whether a multiset of their phases will do, and which copies each firing drops.

A multiset is exact if the chance that a firing drops a clock never depends on the place of its job within the
range. The arrangement of the phases then has no say in anything, so the chain is lumpable (Kemeny and Snell
(1960)). Other clocks are kept place by place, by `lines`.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sojourn.compiler.ir.distributions import Law
from sojourn.compiler.ir.model import Event
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.jobs.firings import SCATTERED, Firings
from sojourn.compiler.markov.jobs.lines import with_lines
from sojourn.compiler.markov.jobs.queues import Holders, holders_of, owning_queues, survivors, taken_from
from sojourn.compiler.markov.phases import SINGLE_PHASE, several_general_copies


def with_owners(space: StateSpace, graph: Graph, laws: Mapping[int, Law], max_states: int) -> Firings:
    """The firings of the space, in which those of these clocks that belong to jobs follow their jobs."""
    flat = space.instance.flat
    firings = Firings.of(space, graph)
    queues = {event: queue for event, queue in owning_queues(flat).items() if event in laws}
    ranges = {event: holders_of(space, flat.queues[queue], event) for event, queue in queues.items()}
    for position, queue in queues.items():
        event, phases, holders = flat.events[position], laws[position].phases, ranges[position]
        most = holders.width[space.settled].max()
        if not phases and most > 1:
            raise several_general_copies(event)
        rivals = [other for other in queues if other != position and queues[other] == queue]
        pooled = None
        if most <= 1 or not any(_may_share_jobs(holders, flat.events[each], ranges[each]) for each in rivals):
            pooled = _as_multiset(_split_at_ends(firings, queue, holders), event, position, queue, holders)
        if pooled is None:
            firings = with_lines(firings, event, position, queue, holders, phases or SINGLE_PHASE, max_states)
        else:
            firings = pooled
    return firings


def _may_share_jobs(holders: Holders, other: Event, others: Holders) -> bool:
    """Whether a job can hold a clock of the other event too. Which phases go together then matters."""
    assert other.clock
    overlaps = np.maximum(holders.first, others.first) <= np.minimum(holders.last, others.last)
    return other.clock.resume or bool(overlaps.any())


def _split_at_ends(firings: Firings, queue: int, holders: Holders) -> Firings:
    """Splits each firing with one leaver by whether that is ahead of the holders, among them or behind."""
    change = firings.changes[queue]
    held = holders.only(firings.moves.states[firings.moves.sources])
    is_single = change.leavers == 1
    # Any other firing lies wholly in its middle part.
    low = np.where(is_single, np.clip(held.first, change.first, change.last + 1), change.first)
    high = np.where(is_single, np.clip(held.last + 1, change.first, change.last + 1), change.last + 1)
    bounds = np.column_stack([change.first, low, high, change.last + 1])
    is_part = np.diff(bounds) > 0
    is_part[~is_single, 1] = True
    edges, part = np.nonzero(is_part)
    first, last = bounds[edges, part], bounds[edges, part + 1] - 1
    shares = np.where(is_single[edges], (last - first + 1) / np.maximum(change.width[edges], 1), 1.0)
    return firings.split(queue, edges, first, last, shares)


def _as_multiset(
    firings: Firings, event: Event, position: int, queue: int, holders: Holders
) -> Firings | None:
    """The firings with the copies that each drops, or None if it matters whose those are.

    Through the instant firings of a step, the jobs with clocks must stay within the range. Such a firing may
    drop clocks only by ending the step with none running, since just the timed firing can carry their number.
    """
    assert event.clock
    moves, change = firings.moves, firings.changes[queue]
    before, after = holders.only(moves.states[moves.sources]), holders.only(moves.states[moves.targets])
    taken, is_even = taken_from(change, before)
    keeps, evicts = survivors(change, before, after, taken)
    has_survivors = taken < before.width
    settles = ~firings.vanishing[moves.targets]
    is_instant = firings.vanishing[moves.sources]
    keeps |= ~has_survivors
    evicts &= has_survivors & settles & (not event.clock.resume)
    is_timed_fine = (is_even & keeps) | evicts
    is_instant_fine = (is_even & keeps & (taken == 0)) | (evicts & (after.width == 0))
    is_instant_fine |= ~has_survivors & settles & (after.width == 0)
    is_known = (change.first != SCATTERED) | (before.width == 0)
    is_fine = is_known & np.where(is_instant, is_instant_fine, is_timed_fine)
    # Nothing is known of the state past a cut-off, and nothing goes on from there.
    passes_cut_off = firings.beyond[moves.targets]
    is_fine |= passes_cut_off
    if not is_fine.all():
        return None
    fires = moves.events == position
    lost = np.maximum(np.where(evicts, before.width, taken) - fires, 0)
    lost[is_instant | passes_cut_off] = 0
    return replace(
        firings,
        moves=replace(moves, lost=moves.lost | {position: lost}),
        holders=firings.holders | {position: holders},
    )
