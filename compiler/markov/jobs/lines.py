"""Writes the clocks of jobs into the states place by place, for models in which it matters whose each is.

A *line* lists the jobs that hold a clock, as (place, phase) from the front. Within a step it only follows its
jobs; clocks are dropped and started once the state has settled.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sojourn.compiler.ir.distributions import Phases
from sojourn.compiler.ir.model import Event
from sojourn.compiler.markov.jobs.firings import SCATTERED, Firings
from sojourn.compiler.markov.jobs.queues import Holders
from sojourn.compiler.markov.phases import SINGLE_PHASE, several_general_copies, speeds
from sojourn.compiler.markov.vanishing import PHASE_CHANGE
from sojourn.grammar.base import cost
from sojourn.grammar.base.refusals import NotCovered

_MOST_SITES = 100_000
"""Sites are listed one by one in Python, so more would take too long."""
_MOST_SUBSETS = 1000
"""The ways in which one firing may draw its leavers. Each becomes an edge."""
_EDGE_SECONDS = 8e-6
"""To follow a line along one edge."""
_CHARGED_TOGETHER = 2000
"""So many edges are paid for at a time."""

_Line = tuple[tuple[int, int], ...]
_Leaving = tuple[tuple[int, ...], int, int, float]
"""Places that stand for the leavers', the range that these are drawn from, and the share of the edge."""


def with_lines(
    firings: Firings,
    event: Event,
    position: int,
    queue: int,
    holders: Holders,
    phases: Phases,
    max_states: int,
) -> Firings:
    """Splits each site by the line of one event's clocks. Its edges then weigh rates, if it has phases."""
    search = _Search(firings, event, position, queue, holders, phases, min(max_states, _MOST_SITES))
    search.run()
    return search.result()


class _Search:
    """A breadth-first search of the pairs of an old site and a line."""

    def __init__(
        self,
        firings: Firings,
        event: Event,
        position: int,
        queue: int,
        holders: Holders,
        phases: Phases,
        most: int,
    ) -> None:
        assert event.clock
        moves = firings.moves
        self._firings = firings
        self._event = event
        self._position = position
        self._queue = queue
        self._phases = phases
        self._most = most
        self._resume = event.clock.resume
        self._is_general = phases is SINGLE_PHASE
        self._held = holders.only(moves.states)
        self._ranges = [range(a, b + 1) for a, b in zip(*(end.tolist() for end in self._held), strict=True)]
        self._speed = speeds(moves, position, self._held.width)
        self._offsets = np.searchsorted(moves.sources, np.arange(len(moves.states) + 1)).tolist()
        self._restarts = moves.restarts.get(position, np.zeros(len(moves.events), bool))
        self._changes = np.column_stack(firings.changes[queue]).tolist()
        self._starts = [(phase, chance) for phase, chance in enumerate(phases.start.tolist()) if chance]
        self._sites: list[tuple[int, _Line]] = []
        self._numbers: dict[tuple[int, _Line], int] = {}
        self._start: list[tuple[int, complex]] = []
        self._edges: list[tuple[int, int, int, int, int, bool]] = []
        """Source, target, old edge (-1 for a change of phase), first and last place, and any clock's loss."""
        self._factors: list[float] = []

    def run(self) -> None:
        """List all that the start leads to."""
        self._check_size()
        start = self._firings.moves.start
        for site in np.flatnonzero(start).tolist():
            self._start += [(number, start[site] * chance) for number, chance in self._entered(site, ())]
        paid_for = 0
        for number, (site, line) in enumerate(self._sites):
            if len(self._edges) >= paid_for:
                cost.charge(
                    _CHARGED_TOGETHER * _EDGE_SECONDS, f"following the clocks of `{self._event.label}`"
                )
                paid_for += _CHARGED_TOGETHER
            self._advance(number, site, line)
            for edge in range(self._offsets[site], self._offsets[site + 1]):
                self._fire(number, site, line, edge)

    def _check_size(self) -> None:
        """Refuse at once if the running clocks alone have too many arrangements."""
        widths = self._held.width[~self._firings.vanishing]
        with np.errstate(over="ignore"):
            if (float(len(self._phases.start)) ** widths).sum() > self._most:
                raise self._too_many()

    def _too_many(self) -> NotCovered:
        message = f"it matters which job has which clock of `{self._event.label}`"
        return NotCovered.at(self._event.span, f"{message}, and that makes more than {self._most:,} states")

    def _number(self, site: int, line: _Line) -> int:
        number = self._numbers.setdefault((site, line), len(self._sites))
        if number == len(self._sites):
            if number == self._most:
                raise self._too_many()
            self._sites.append((site, line))
        return number

    def _kept(self, site: int, line: _Line) -> _Line:
        """The jobs that keep their clocks on entering an old site."""
        if self._firings.beyond[site]:
            return ()
        if self._resume or self._firings.vanishing[site]:
            return line
        return tuple(job for job in line if job[0] in self._ranges[site])

    def _entered(self, site: int, line: _Line) -> Iterator[tuple[int, float]]:
        """The sites that a line which is kept becomes on entering an old site, with their chances."""
        if self._firings.vanishing[site] or self._firings.beyond[site]:
            yield self._number(site, line), 1.0
            return
        kept = dict(line)
        new = [place for place in self._ranges[site] if place not in kept]
        if self._is_general and new and kept:
            raise several_general_copies(self._event)
        for choice in itertools.product(self._starts, repeat=len(new)):
            held = kept | {place: phase for place, (phase, _) in zip(new, choice, strict=True)}
            yield self._number(site, tuple(sorted(held.items()))), math.prod(chance for _, chance in choice)

    def _advance(self, number: int, site: int, line: _Line) -> None:
        """Add the edges on which a running clock changes its phase."""
        for i, (place, phase) in enumerate(line if self._speed[site] else ()):
            if place in self._ranges[site]:
                for later in np.flatnonzero(self._phases.moves[phase]).tolist():
                    target = self._number(site, (*line[:i], (place, later), *line[i + 1 :]))
                    self._edges.append((number, target, -1, 1, 0, False))
                    self._factors.append(self._phases.moves[phase, later])

    def _fire(self, number: int, site: int, line: _Line, edge: int) -> None:
        """Add the edges that an old one becomes."""
        moves = self._firings.moves
        target = int(moves.targets[edge])
        _, joiners, at, _ = self._changes[edge]
        for unfired, fired, rate in self._firers(site, line, moves.events[edge] == self._position):
            for gone, first, last, share in self._leavings(unfired, edge, fired):
                stay = [job for job in unfired if job[0] not in gone]
                moved = [
                    (place - sum(each < place for each in gone) + joiners * (at <= place), phase)
                    for place, phase in stay
                ]
                kept = self._kept(target, () if self._restarts[edge] else tuple(moved))
                for entered, chance in self._entered(target, kept):
                    self._edges.append((number, entered, edge, first, last, len(kept) < len(unfired)))
                    self._factors.append(rate * share * chance)

    def _firers(self, site: int, line: _Line, is_own: bool) -> Iterator[tuple[_Line, int | None, float]]:
        """For each clock that may run out: the line without it, its place, and its factor on the edge."""
        if not is_own:
            yield line, None, 1.0
            return
        places = self._ranges[site]
        for i, (place, phase) in enumerate(line):
            if place in places and self._phases.ends[phase]:
                yield line[:i] + line[i + 1 :], place, self._phases.ends[phase] / len(places)

    def _leavings(self, line: _Line, edge: int, fired: int | None) -> Iterator[_Leaving]:
        """The ways of drawing an edge's leavers that the line can tell apart. A job that `fired` is one."""
        leavers, _, first, last = self._changes[edge]
        if leavers == 0:
            yield (), first, last, 1.0
        elif first == SCATTERED:
            message = (
                f"jobs hold the clocks of `{self._event.label}` and of another event, and leave in batches"
            )
            raise NotCovered.at(self._event.span, message)
        elif leavers == 1 and fired is None:
            marks = [mark for place, _ in line if first <= place <= last for mark in (place, place + 1)]
            for low, high in itertools.pairwise(sorted({first, last + 1, *marks})):
                yield (low,), low, high - 1, (high - low) / (last - first + 1)
        elif fired is None and not any(first <= place <= last for place, _ in line):
            yield tuple(range(first, first + leavers)), first, last, 1.0
        else:
            yield from self._subsets(leavers, first, last, fired, edge)

    def _subsets(
        self, leavers: int, first: int, last: int, fired: int | None, edge: int
    ) -> Iterator[_Leaving]:
        """Every subset of the places, or every one that includes the job that fired."""
        total = math.comb(last - first + 1, leavers)
        if total > _MOST_SUBSETS:
            raise self._too_many()
        share = 1 / total
        if fired is not None:
            # The edge may be one of several that an earlier clock has split by their leavers.
            site = self._firings.moves.sources[edge]
            share *= len(self._ranges[site]) / leavers
        for gone in itertools.combinations(range(first, last + 1), leavers):
            if fired is None or fired in gone:
                are_neighbours = gone[-1] - gone[0] + 1 == leavers
                yield (
                    (gone, gone[0], gone[-1], share)
                    if are_neighbours
                    else (gone, SCATTERED, SCATTERED, share)
                )

    def result(self) -> Firings:
        """The sites and edges that were found."""
        old = self._firings
        sites = np.array([site for site, _ in self._sites])
        sources, targets, edges, first, last, drops = np.array(self._edges, int).reshape(-1, 6).T
        split = old.split(self._queue, edges, first, last, np.ones(len(edges)))
        advances = edges < 0
        weights = np.where(advances, self._speed[sites[sources]], split.moves.weights) * self._factors
        start = np.zeros(len(sites), old.moves.start.dtype)
        for number, chance in self._start:
            start[number] += chance
        codes: dict[_Line, int] = {(): 0}
        progress = {event: column[sites] for event, column in old.moves.progress.items()}
        progress[self._position] = np.array([codes.setdefault(line, len(codes)) for _, line in self._sites])
        restarts = {event: column & ~advances for event, column in split.moves.restarts.items()}
        restarts.pop(self._position, None)
        if self._is_general:
            # The next job's life may begin in the same step, and must be told from the one that is dropped.
            restarts[self._position] = drops > 0
        moves = replace(
            split.moves,
            sources=sources,
            targets=targets,
            events=np.where(advances, PHASE_CHANGE, split.moves.events),
            weights=weights,
            start=start,
            states=old.moves.states[sites],
            progress=progress,
            lost={event: column * ~advances for event, column in split.moves.lost.items()},
            restarts=restarts,
        )
        return Firings(
            moves,
            old.vanishing[sites],
            old.beyond[sites],
            {queue: counts[sites] for queue, counts in old.counts.items()},
            {queue: change.undone(advances) for queue, change in split.changes.items()},
            old.holders,
        )
