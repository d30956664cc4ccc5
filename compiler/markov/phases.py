"""Writes one clock's progress into the nodes of a process.

A clock's copies are a tuple of phases, oldest first. The first `k` run, where `k` is the number of copies
that the state enables; any others are suspended. Where age cannot matter the tuple is kept sorted.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sojourn.compiler.ir.distributions import Phases
from sojourn.compiler.ir.model import Event
from sojourn.compiler.markov.graph import Numbers, add_up, groups
from sojourn.compiler.markov.vanishing import PHASE_CHANGE, Indices, Moves
from sojourn.grammar.base import cost
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered

SINGLE_PHASE = Phases(np.ones(1), np.zeros((1, 1)), np.ones(1))
"""Stands for a general time, of which a node records only whether the clock has started."""
_MOST_COMBINATIONS = 200_000
"""Of one clock's copies and their phases. They are listed one by one in Python."""
_MOST_COPIES = 5000
_MOST_ORDERED_COPIES = 64
"""With more copies than these, the combinations are refused without being counted."""
_ENTRY_SECONDS = 1.5e-7
"""To build and prune one node or edge."""
_NODE_BYTES = 100
"""For each node and each edge, while the arrays are put together."""

_Held = tuple[int, ...]
_Changes = Iterator[tuple[_Held, float]]
"""What the copies can become, each with its rate or chance."""
_Matrix = tuple[Indices, Indices, Numbers]
"""Rows, columns and values."""


class Copies:
    """The copies of one clock, of which at most `most` run. They are `ordered` if their ages matter."""

    def __init__(self, phases: Phases, resume: bool, ordered: bool, most: int) -> None:
        self.phases = phases
        self.resume = resume
        self.ordered = ordered
        self.most = most
        self._numbered: dict[int, dict[_Held, int]] = {}
        self._codes: dict[_Held, int] = {(): 0}
        self._along: dict[tuple[int, int, bool, int], _Matrix] = {}

    def _lengths(self, running: int) -> range:
        """How many copies may hold progress while so many run."""
        return range(running, (self.most if self.resume else running) + 1)

    def count(self, running: int) -> int:
        """How many `options` there are, or any number past the limit."""
        size = len(self.phases.start)
        if self.most > (_MOST_ORDERED_COPIES if self.ordered else _MOST_COPIES):
            return _MOST_COMBINATIONS + 1
        return sum(size**k if self.ordered else math.comb(size + k - 1, k) for k in self._lengths(running))

    def options(self, running: int) -> dict[_Held, int]:
        """What the copies can be while so many run, numbered."""
        if running not in self._numbered:
            phases = range(len(self.phases.start))
            found = (
                itertools.product(phases, repeat=k)
                if self.ordered
                else itertools.combinations_with_replacement(phases, k)
                for k in self._lengths(running)
            )
            self._numbered[running] = {copies: i for i, copies in enumerate(itertools.chain(*found))}
        return self._numbered[running]

    def codes(self, running: int) -> Indices:
        """For each of the `options`, a number that does not depend on how many run. It is 0 for none."""
        return np.array(
            [self._codes.setdefault(copies, len(self._codes)) for copies in self.options(running)]
        )

    def positions(self, running: Indices, codes: Indices) -> Indices:
        """Where among the `options` these `codes` are."""
        positions = np.zeros(len(codes), int)
        for nodes in groups(running):
            known = self.codes(int(running[nodes[0]]))
            order = np.argsort(known)
            positions[nodes] = order[np.searchsorted(known, codes[nodes], sorter=order)]
        return positions

    def _normal(self, copies: _Held) -> _Held:
        return copies if self.ordered else tuple(sorted(copies))

    def _running(self, copies: _Held, running: int) -> Iterator[tuple[int, int]]:
        """The positions of the running copies that differ, and how many each stands for."""
        if self.ordered:
            return ((i, 1) for i in range(running))
        return ((copies.index(phase), copies.count(phase)) for phase in sorted(set(copies[:running])))

    def advanced(self, copies: _Held, running: int) -> _Changes:
        """One running copy changes its phase. The rates are at speed 1."""
        for i, alike in self._running(copies, running):
            for phase in np.flatnonzero(self.phases.moves[copies[i]]).tolist():
                result = self._normal((*copies[:i], phase, *copies[i + 1 :]))
                yield result, alike * self.phases.moves[copies[i], phase]

    def fired(self, copies: _Held, running: int, after: int, lost: int) -> _Changes:
        """One running copy ends, and `after` run then. The rates are per copy that runs."""
        for i, alike in self._running(copies, running):
            if rate := self.phases.ends[copies[i]]:
                for result, chance in self.thinned(copies[:i] + copies[i + 1 :], after, lost):
                    yield result, chance * rate * alike / running

    def thinned(self, copies: _Held, running: int, lost: int) -> _Changes:
        """Drop `lost` copies, drawn evenly, and adjust the rest. Ordered copies lose none or all."""
        if lost >= len(copies):
            return self.adjusted((), running)
        chances = {copies: 1.0}
        for _ in range(lost):
            fewer: dict[_Held, float] = defaultdict(float)
            for held, chance in chances.items():
                for i, alike in self._running(held, len(held)):
                    fewer[held[:i] + held[i + 1 :]] += chance * alike / len(held)
            chances = fewer
        return (
            (result, chance * further)
            for held, chance in chances.items()
            for result, further in self.adjusted(held, running)
        )

    def adjusted(self, copies: _Held, running: int) -> _Changes:
        """Drop or suspend the newest copies, or start new ones, until so many run."""
        chances = {copies if self.resume else copies[:running]: 1.0}
        for _ in range(running - len(copies)):
            longer: dict[_Held, float] = defaultdict(float)
            for shorter, chance in chances.items():
                for phase in np.flatnonzero(self.phases.start).tolist():
                    longer[self._normal((*shorter, phase))] += chance * self.phases.start[phase]
            chances = longer
        return iter(chances.items())

    def advancing(self, running: int) -> _Matrix:
        """The changes of phase within a state."""
        return self._matrix(running, running, lambda copies: self.advanced(copies, running))

    def along_edge(self, before: int, after: int, fires: bool, lost: int) -> _Matrix:
        """What becomes of the copies along an edge, which is the clock's own if it `fires`."""

        def changes(copies: _Held) -> _Changes:
            return self.fired(copies, before, after, lost) if fires else self.thinned(copies, after, lost)

        key = (before, after, fires, lost)
        if key not in self._along:
            self._along[key] = self._matrix(before, after, changes)
        return self._along[key]

    def _matrix(self, before: int, after: int, changes: Callable[[_Held], _Changes]) -> _Matrix:
        """From the options while `before` copies run to those while `after` do."""
        entries = []
        for copies, row in self.options(before).items():
            entries += [(row, self.options(after)[result], weight) for result, weight in changes(copies)]
        table = np.array(entries, float).reshape(-1, 3)
        return table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]


def with_clock(
    moves: Moves, event: int, clock: Copies, running: Indices, speed: Numbers, max_states: int
) -> tuple[Moves, Indices]:
    """Splits each node by the phases of the event's copies, and each edge by what it does to them.

    `running` is the number of enabled copies by node. The event's edges weigh copies times speed. Beside the
    moves comes, for each old node, the first of its new ones; they are in the order of `Copies.options`.
    """
    own = moves.events == event
    before, after = running[moves.sources], running[moves.targets]
    sizes = _sizes(clock, running, max_states)
    entries = float(sizes[moves.sources].sum() + sizes.sum())
    check_memory(_NODE_BYTES * entries, "the model with its phases")
    cost.charge(_ENTRY_SECONDS * entries, f"following the phases of clocks through {sizes.sum():,} states")
    first = np.cumsum(sizes) - sizes
    counts = clock.most + 1
    lost = np.minimum(moves.lost.get(event, np.zeros(len(own), int)), clock.most)
    parts = []
    for edges in groups(((before * counts + after) * counts + lost) * 2 + own):
        one = edges[0]
        change = clock.along_edge(int(before[one]), int(after[one]), bool(own[one]), int(lost[one]))
        sources, targets = first[moves.sources[edges]], first[moves.targets[edges]]
        parts.append(_kronecker(change, sources, targets, edges, moves.weights[edges]))
    start = np.zeros(sizes.sum(), moves.start.dtype)
    progress = np.zeros(sizes.sum(), int)
    for nodes in groups(running):
        k = int(running[nodes[0]])
        moving = nodes[speed[nodes] != 0]
        no_edge = np.full(len(moving), len(own))
        parts.append(_kronecker(clock.advancing(k), first[moving], first[moving], no_edge, speed[moving]))
        for copies, chance in clock.adjusted((), k):
            start[first[nodes] + clock.options(k)[copies]] = chance * moves.start[nodes]
        codes = clock.codes(k)
        progress[np.add.outer(first[nodes], np.arange(len(codes)))] = codes
    sources, targets, origins, weights = map(np.concatenate, zip(*parts, strict=True))
    written = replace(
        moves,
        sources=sources,
        targets=targets,
        events=np.append(moves.events, PHASE_CHANGE)[origins],
        weights=weights,
        start=start,
        states=moves.states.repeat(sizes),
        progress={other: column.repeat(sizes) for other, column in moves.progress.items()}
        | {event: progress},
        lost={other: np.append(column, 0)[origins] for other, column in moves.lost.items() if other != event},
    )
    return written, first


def several_general_copies(event: Event) -> NotCovered:
    """The refusal of a time without phases of which more than one copy holds progress."""
    return NotCovered.at(
        event.span, f"several copies of `{event.label}` run at once, and its time has no phases"
    )


def speeds(moves: Moves, event: int, running: Indices) -> Numbers:
    """By node, that of each of the event's copies, read from the weights of its edges."""
    own = moves.events == event
    speed: Numbers = add_up(moves.sources[own], moves.weights[own], len(running)) / np.maximum(running, 1)
    return speed


def copies_for(moves: Moves, event: int, phases: Phases, resume: bool, running: Indices) -> Copies:
    """The simplest copies that will do for the event along these moves."""
    most = int(running.max())
    if event in moves.lost:
        return Copies(phases, resume=False, ordered=False, most=most)
    after = running[moves.targets]
    loses_copies = after < running[moves.sources] - (moves.events == event)
    suspends = resume and bool(loses_copies.any())
    drops_only_some = bool((loses_copies & (after > 0)).any())
    return Copies(phases, suspends, ordered=most > 1 and (suspends or drops_only_some), most=most)


def _sizes(clock: Copies, running: Indices, max_states: int) -> Indices:
    """How many nodes each node becomes. Refuses too many."""
    levels, level_of = np.unique(running, return_inverse=True)
    counts = [clock.count(k) for k in levels.tolist()]
    if sum(counts) > _MOST_COMBINATIONS:
        raise NotCovered.at(
            None, f"a clock's copies have more than {_MOST_COMBINATIONS:,} combinations of phases"
        )
    sizes = np.array(counts)[level_of]
    if sizes.sum() > max_states:
        raise NotCovered.at(
            None,
            f"with its clocks' phases the model is past the limit on states, {max_states:,}",
            "raise it with --max-states",
        )
    return sizes


def _kronecker(
    change: _Matrix, sources: Indices, targets: Indices, origins: Indices, weights: Numbers
) -> tuple[Indices, Indices, Indices, Numbers]:
    """The Kronecker product of edges with a change. Each end is given as the first of its new nodes."""
    rows, columns, factors = change
    return (
        np.add.outer(sources, rows).ravel(),
        np.add.outer(targets, columns).ravel(),
        origins.repeat(len(rows)),
        np.outer(weights, factors).ravel(),
    )
