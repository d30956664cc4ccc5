"""Cuts time into pieces at a model's switches, and sorts the pieces into the regimes of its skeleton."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import ONE, TIME, Term, apply
from sojourn.compiler.markov.vanishing import Indices
from sojourn.compiler.varying.classes import Classes, TooManyClasses, distinct_rows, possible_classes
from sojourn.compiler.varying.repeats import hidden_period
from sojourn.compiler.varying.roots import EndlessSwitches
from sojourn.compiler.varying.skeleton import Parts, Regime, odds
from sojourn.compiler.varying.smooth import drifts
from sojourn.compiler.varying.switches import FOR_EVER, SAME_TIME, cuts_of, merged, probes, sharpened
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats

BoundTerms = Sequence[tuple[Term, Evaluator]]

_MOST_PIECES = 200_000
"""Each takes a fraction of a millisecond to build, and as long to integrate."""
_PAST_HORIZON = 1e-9
"""How far past the horizon the search goes, relatively, to learn what holds just after it."""
_JUST_AFTER = 4 * SAME_TIME
"""Where, relatively, a chance is read that stands for its limit from the right."""
_TABLE_ENTRIES = 1_000_000
"""Of a term by class and by time, that are held at once."""
_ENTRY_SECONDS = 1e-8
"""For one operator and one of those entries."""


class Piece(NamedTuple):
    """A stretch before it has nodes."""

    begin: float
    end: float
    probe: float
    """A time at which every term has the form that it has throughout."""
    regime: int


class _Reading(NamedTuple):
    """At one time: numbers for how states settle, and for where the measures' conditions hold."""

    time: float
    settles: int
    holds: int

    def agrees_with(self, other: "_Reading") -> bool:
        return (self.settles, self.holds) == (other.settles, other.holds)


class _Sorter:
    """Collects the pieces in order, and numbers the regimes as they are first met."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self.regimes: list[Regime] = []
        self._numbers: dict[tuple[int, int | None], int] = {}
        self._last: _Reading | None = None

    def regime(self, reading: _Reading, running: int | None) -> int:
        """That in which clocks run in the way that has this number or, with None, are held."""
        key = reading.settles, running
        if key not in self._numbers:
            self._numbers[key] = len(self.regimes)
            self.regimes.append(Regime(reading.time, running is None, ()))
        return self._numbers[key]

    def add(self, begin: float, end: float, reading: _Reading, regime: int) -> None:
        self.pieces.append(Piece(begin, end, reading.time, regime))
        self._last = reading

    def add_moment(self, time: float, reading: _Reading, later: _Reading, running: int | None) -> None:
        """Unless it shows nothing new. It has a regime of its own only if neither neighbour's will do."""
        if self._last and reading.agrees_with(self._last):
            return
        if self._last and reading.settles == self._last.settles:
            regime = self.pieces[-1].regime
        elif reading.settles == later.settles:
            regime = self.regime(later, running)
        else:
            regime = self.regime(reading, None)
        self.add(time, time, reading, regime)


class Schedule:
    """The pieces of one period, if the horizon is past that, and otherwise those up to the horizon."""

    def __init__(self, parts: Parts, measures: BoundTerms, horizon: float) -> None:
        instance = parts.instance
        self._parts = parts
        self._constants = instance.constants
        self._measures = [(term, constants) for term, constants in measures if term.uses & TIME]
        self._dynamics = [*parts.settling, *parts.running, *filter(None, (s.rate for s in parts.strands))]
        self.period = instance.period
        if self.period is None:
            found = hidden_period([*((term, self._constants) for term in self._dynamics), *self._measures])
            self.period = found if found and found < horizon else None
        self.horizon = horizon
        self.repeats = self.period is not None and horizon >= self.period * (1 - SAME_TIME)
        """Whether the first piece follows the last."""
        self.drifting = [term for term in (*parts.settling, *parts.running) if drifts(term)]
        """The chances and the arguments of draws that change within a piece."""
        if self.drifting and not self.repeats and horizon == math.inf:
            raise EndlessSwitches.refusal()
        self.pieces, self.regimes = self._sorted(self._edges())

    def _edges(self) -> Floats:
        """The times at which pieces begin, and the last one ends."""
        end = self.period if self.period and self.repeats else self.horizon
        reach = end if self.repeats else max(end * (1 + _PAST_HORIZON), _PAST_HORIZON)
        chances = [term for strand in self._parts.strands for term in odds(strand.event)]
        signed = [*filter(None, (strand.rate for strand in self._parts.strands)), *chances]
        signed += [apply("sub", ONE, term) for term in chances]
        found = [cuts_of(self._dynamics, signed, self._constants, self._parts.ranges, reach)]
        found += [cuts_of([term], [], each, self._parts.ranges, reach) for term, each in self._measures]
        switches, others = map(np.concatenate, zip(*found, strict=True))
        cuts = merged(switches, others)
        if len(cuts) > _MOST_PIECES:
            raise EndlessSwitches.refusal()
        inside = cuts[cuts < min(end, FOR_EVER) * (1 - SAME_TIME)]
        if self.repeats or end == math.inf:
            return np.concatenate([[0.0], inside, [end]])
        later = np.append(cuts[cuts > end * (1 + SAME_TIME)], reach)
        return np.unique(np.concatenate([[0.0], inside, [end], later[:1]]))

    def _sorted(self, edges: Floats) -> tuple[list[Piece], list[Regime]]:
        """The pieces between the edges, with a moment before each where that has something of its own."""
        begins, insides = edges[:-1], probes(edges[:-1], edges[1:])
        afters = np.minimum(begins + _JUST_AFTER * np.where(begins > 0, begins, insides), insides)
        times = np.stack([begins, afters if self.drifting else insides, insides], axis=1)
        conditions = [(term, constants) for term, constants in self._measures if term.kind == "bool"]
        settles = self._patterns([(term, self._constants) for term in self._parts.settling], times)
        holds = self._patterns(conditions, times)
        runs = self._patterns([(term, self._constants) for term in self._parts.running], insides)
        sorter = _Sorter()
        for i, end in enumerate(edges[1:].tolist()):
            at_once, soon, later = map(_Reading, times[i].tolist(), settles[i].tolist(), holds[i].tolist())
            is_final = at_once.time == self.horizon and not self.repeats
            running = None if is_final else int(runs[i])
            for reading in (at_once, soon):
                if not reading.agrees_with(later):
                    sorter.add_moment(at_once.time, reading, later, running)
            if is_final:
                sorter.add_moment(at_once.time, later, later, running)
            else:
                sorter.add(at_once.time, end, later, sorter.regime(later, running))
        return sorter.pieces, _linked(sorter.regimes, sorter.pieces, self.repeats)

    def _patterns(self, terms: BoundTerms, times: Floats) -> Indices:
        """A number for each time. Two share one only if each term is the same at both, in any state."""
        columns = [np.zeros(times.size)]
        for term, constants in terms:
            for classes in self._deciding(sharpened(term), constants):
                seen: dict[bytes, int] = {}
                rows = _rows(classes, times.ravel())
                columns.append(np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows], float))
        return distinct_rows(columns)[1].reshape(times.shape)

    def _deciding(self, term: Term, constants: Evaluator) -> Iterator[Classes]:
        """The term's classes or, if those are too many, those of its arguments."""
        pending = [term]
        while pending:
            part = pending.pop()
            try:
                yield possible_classes(part, constants, self._parts.ranges)
            except TooManyClasses:
                pending += [arg for arg in part.args if arg.uses & TIME]

    def witnesses(self) -> list[list[float]]:
        """For each strand, a few times at one of which it is active in any state where it ever is."""
        times = np.array([piece.probe for piece in self.pieces if piece.end > piece.begin])
        return [
            self._witnesses(strand.is_active, times) if strand.rate else [] for strand in self._parts.strands
        ]

    def _witnesses(self, is_active: Term, times: Floats) -> list[float]:
        """A greedy cover of the classes, in which a time counts as active where the term is undefined."""
        try:
            classes = possible_classes(is_active, self._constants, self._parts.ranges)
        except TooManyClasses:
            _, first = np.unique(self._patterns([(is_active, self._constants)], times), return_index=True)
            return list(times[first].tolist())
        rows = zip(times.tolist(), _rows(classes, times), strict=True)
        patterns = {int.from_bytes(np.packbits(row != 0).tobytes(), "big"): time for time, row in rows}
        chosen, covered = [], 0
        for pattern in sorted(patterns, key=int.bit_count, reverse=True):
            if pattern & ~covered:
                chosen.append(patterns[pattern])
                covered |= pattern
        return chosen

    def passes(self) -> Iterator[tuple[float, Piece]]:
        """The pieces in order, with their periods' offsets. One that begins at the horizon ends there."""
        for turn in itertools.count() if self.repeats else [0]:
            offset = turn * (self.period or 0.0)
            for piece in self.pieces:
                if offset + piece.begin > self.horizon * (1 + SAME_TIME):
                    return
                is_final = offset + piece.begin >= self.horizon * (1 - SAME_TIME)
                yield offset, piece._replace(end=piece.begin) if is_final else piece


def _linked(regimes: Sequence[Regime], pieces: Sequence[Piece], repeats: bool) -> list[Regime]:
    order = [piece.regime for piece in pieces] + [pieces[0].regime] * repeats
    successors: list[list[int]] = [[] for _ in regimes]
    for before, after in dict.fromkeys(itertools.pairwise(order)):
        if before != after:
            successors[before].append(after)
    return [regime._replace(successors=tuple(each)) for regime, each in zip(regimes, successors, strict=True)]


def unrolled(pieces: Iterable[Piece], repeats: bool) -> tuple[list[Piece], list[Regime]]:
    """The same pieces, each with a regime of its own."""
    own = [piece._replace(regime=position) for position, piece in enumerate(pieces)]
    return own, _linked([Regime(piece.probe, piece.begin == piece.end, ()) for piece in own], own, repeats)


def _rows(classes: Classes, times: Floats) -> Iterator[Floats]:
    """The term by class, at each time."""
    work = len(times) * classes.count * len(classes.timed_parts)
    cost.charge(_ENTRY_SECONDS * work, f"sorting {len(times):,} stretches of time")
    batch = max(1, _TABLE_ENTRIES // classes.count)
    for first in range(0, len(times), batch):
        yield from classes.at(times[first : first + batch])
