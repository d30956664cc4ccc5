"""What each firing of a state space does to a queue, with the checks that this makes sense."""

from typing import NamedTuple

import numpy as np

from sojourn.compiler.codegen import faults
from sojourn.compiler.codegen.events import enabled_copies
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.model import Flat, Queue
from sojourn.compiler.ir.terms import Term, apply
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.compiler.markov.graph import groups
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Flags, Floats


class Changes(NamedTuple):
    """By edge, what becomes of one queue. One that leaves the count alone has the places 1..0."""

    leavers: Indices
    joiners: Indices
    first: Indices
    last: Indices
    """The leavers are drawn evenly from the places `first..last`, or the joiners take them."""

    def only(self, edges: Indices) -> "Changes":
        """Those of the given edges."""
        return Changes(*(column[edges] for column in self))

    def undone(self, edges: Flags) -> "Changes":
        """The same, except that these edges change nothing."""
        return Changes(
            self.leavers * ~edges, self.joiners * ~edges, np.where(edges, 1, self.first), self.last * ~edges
        )

    @property
    def width(self) -> Indices:
        """The number of the places."""
        width: Indices = self.last - self.first + 1
        return width


class Holders(NamedTuple):
    """By state, the places `first..last` of the jobs on which an event's clocks run, or 1..0."""

    first: Indices
    last: Indices

    def only(self, states: Indices) -> "Holders":
        """Those of the given states."""
        return Holders(self.first[states], self.last[states])

    @property
    def width(self) -> Indices:
        """The number of the jobs."""
        width: Indices = self.last - self.first + 1
        return width


def owning_queues(flat: Flat) -> dict[int, int]:
    """By each event whose clocks belong to jobs, the position of their queue."""
    return {
        event: number
        for number, queue in enumerate(flat.queues)
        for event, clause in queue.takes.items()
        if clause.owns_clocks
    }


def check_queues(space: StateSpace) -> None:
    """Raise a located error if a count, a clause or a number of copies is at fault in a listed state."""
    for queue in space.instance.flat.queues:
        changes_of(space, queue, counts_of(space, queue))
        for event, clause in queue.takes.items():
            if clause.owns_clocks:
                holders_of(space, queue, event)


def counts_of(space: StateSpace, queue: Queue) -> Indices:
    """The number of jobs, by state. `beyond` has none."""
    counts = _whole_values(space, queue.count, np.arange(space.size))
    if space.beyond is not None:
        counts[space.beyond] = 0
    is_sound = counts >= 0
    if not is_sound.all():
        state = int(np.argmin(is_sound))
        raise faults.bad_count(space.instance, queue, space.state(state), space.path_to(state))
    return counts.astype(int)


def changes_of(space: StateSpace, queue: Queue, counts: Indices) -> Changes:
    """For each edge of the space. One that passes a cut-off is taken to change nothing."""
    sources, targets, events = space.graph.sources(), space.graph.targets, space.events()
    before = counts[sources]
    change = np.where(targets == space.beyond, 0, counts[targets] - before)
    leavers, joiners = np.maximum(-change, 0), np.maximum(change, 0)
    first = np.where(change > 0, before + 1.0, 1.0)
    last = leavers.astype(float)
    for edges in groups(events) if queue.takes or queue.joins else ():
        event = int(events[edges[0]])
        if takes := queue.takes.get(event):
            falling = edges[change[edges] < 0]
            first[falling] = _whole_values(space, takes.first, sources[falling])
            last[falling] = _whole_values(space, takes.last, sources[falling])
        if joins := queue.joins.get(event):
            rising = edges[change[edges] > 0]
            first[rising] = _whole_values(space, joins.place, sources[rising])
    can_leave = (last <= before) & (last - first + 1 >= leavers)
    is_sound = (first >= 1) & np.where(change > 0, first <= before + 1, can_leave)
    if not is_sound.all():
        edge = int(np.argmin(is_sound))
        state = int(sources[edge])
        raise faults.bad_places(
            space.instance,
            queue,
            int(events[edge]),
            int(change[edge]),
            space.state(state),
            space.path_to(state),
        )
    last = np.where(change > 0, first + joiners - 1, last)
    return Changes(leavers, joiners, first.astype(int), last.astype(int))


def holders_of(space: StateSpace, queue: Queue, event: int) -> Holders:
    """For an event whose clocks belong to the queue's jobs.

    No clock runs in a vanishing state, so a range that makes no sense there is no fault, and counts as empty.
    """
    clause = queue.takes[event]
    states = np.arange(space.size)
    copies = _whole_values(space, enabled_copies(space.instance.flat.events[event]), states)
    first, last = _whole_values(space, clause.first, states), _whole_values(space, clause.last, states)
    is_sound = (first >= 1) & (last <= counts_of(space, queue)) & (last - first + 1 == copies)
    is_faulty = (copies > 0) & ~is_sound & space.known_settled
    if is_faulty.any():
        state = int(np.argmax(is_faulty))
        raise faults.bad_copies(space.instance, queue, event, space.state(state), space.path_to(state))
    holds = (copies > 0) & is_sound & (space.settled | space.vanishing)
    return Holders(np.where(holds, first, 1).astype(int), np.where(holds, last, 0).astype(int))


def taken_from(change: Changes, held: Holders) -> tuple[Indices, Flags]:
    """By edge: how many holders leave for certain, and whether just so many do, drawn evenly from all."""
    overlap = np.maximum(np.minimum(change.last, held.last) - np.maximum(change.first, held.first) + 1, 0)
    overlap = np.where(change.leavers > 0, overlap, 0)
    is_same = (change.first == held.first) & (change.last == held.last)
    takes_all = (change.leavers == change.width) & (overlap == held.width)
    return np.maximum(change.leavers - (change.width - overlap), 0), (overlap == 0) | is_same | takes_all


def survivors(change: Changes, before: Holders, after: Holders, taken: Indices) -> tuple[Flags, Flags]:
    """By edge: whether the holders who stay are all in the new range, and whether none is.

    The first is meant for firings that `taken_from` calls even. The second holds for any, since it bounds the
    places of those who stay by supposing that the most, or the fewest, leave from ahead of them.
    """
    ahead_of_first = np.clip(before.first - change.first, 0, change.leavers)
    surely_up_to_last = np.maximum(change.leavers - np.maximum(change.last - before.last, 0), taken)
    lowest = before.first - ahead_of_first + change.joiners * (change.first <= before.first)
    highest = before.last - surely_up_to_last + change.joiners * (change.first <= before.last)
    keeps = (after.first <= lowest) & (highest <= after.last)
    evicts = (after.width == 0) | (highest < after.first) | (lowest > after.last)
    return keeps, evicts


def _whole_values(space: StateSpace, term: Term, states: Indices) -> Floats:
    """The term in these states, or NaN where it is no whole number."""
    return evaluate_over(
        apply("whole", term), space.instance.constants, lambda v: space.column(v)[states], len(states)
    )
