"""What the copies of one clock can be, called its *options*, and how each kind of move changes them."""

import abc
import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from sojourn.compiler.ir.distributions import Phases
from sojourn.compiler.markov.graph import Numbers, add_up, edges_of, groups, runs
from sojourn.compiler.markov.vanishing import Indices

Matrix = tuple[Indices, Indices, Numbers]
"""Rows, columns and values."""

_MOST_ORDERED, _MOST_UNORDERED = 64, 5000
"""With more copies than these, the options are not even counted."""

_Held = tuple[int, ...]
_Changes = Iterator[tuple[_Held, float]]
"""What the copies can become, each with its rate or chance."""


class Copies(abc.ABC):
    """At most `most` of them run. The options are numbered from 0 for each number of running copies."""

    def __init__(self, phases: Phases, most: int) -> None:
        self.phases = phases
        self.most = most

    @abc.abstractmethod
    def count(self, running: int) -> float:
        """How many options there are; infinite if they are far too many."""

    @abc.abstractmethod
    def codes(self, running: int) -> Indices:
        """For each option, a number that does not depend on how many run. It is 0 for no copies at all."""

    @abc.abstractmethod
    def advancing(self, running: int) -> Matrix:
        """The changes of phase within a state, at speed 1."""

    @abc.abstractmethod
    def along_edge(self, before: int, after: int, fires: bool, lost: int) -> Matrix:
        """From the options while `before` copies run to those while `after` do, if `lost` are dropped.

        If the edge is the clock's own, it `fires`, and the values are rates for each copy that runs.
        """

    def starting(self, running: int) -> Matrix:
        """The chances of the options, in a single row, if so many copies start."""
        rows, options, chances = self.along_edge(0, running, False, 0)
        return rows[rows == 0], options[rows == 0], chances[rows == 0]

    def positions(self, running: Indices, codes: Indices) -> Indices:
        """The numbers of the options that have these `codes`."""
        positions = np.zeros(len(codes), int)
        for nodes in groups(running):
            known = self.codes(int(running[nodes[0]]))
            order = np.argsort(known)
            positions[nodes] = order[np.searchsorted(known, codes[nodes], sorter=order)]
        return positions


class ByAge(Copies):
    """A tuple of phases, oldest first. The first so many run, and with `resume` any others are suspended."""

    def __init__(self, phases: Phases, most: int, resume: bool) -> None:
        super().__init__(phases, most)
        self._resume = resume
        self._numbered: dict[int, dict[_Held, int]] = {}
        self._codes: dict[_Held, int] = {(): 0}

    def count(self, running: int) -> float:
        """See `Copies`."""
        if self.most > _MOST_ORDERED:
            return math.inf
        return sum(len(self.phases.start) ** k for k in self._lengths(running))

    def codes(self, running: int) -> Indices:
        """See `Copies`."""
        return np.array([self._codes.setdefault(held, len(self._codes)) for held in self._options(running)])

    def advancing(self, running: int) -> Matrix:
        """See `Copies`."""
        return self._matrix(running, running, lambda held: self._advanced(held, running))

    def along_edge(self, before: int, after: int, fires: bool, lost: int) -> Matrix:
        """See `Copies`. An edge that loses any copies loses them all."""

        def changes(held: _Held) -> _Changes:
            for rest, rate in self._fired(held, before) if fires else [(held, 1.0)]:
                for result, chance in self._adjusted(() if lost else rest, after):
                    yield result, chance * rate

        return self._matrix(before, after, changes)

    def _lengths(self, running: int) -> range:
        """How many copies may hold progress while so many run."""
        return range(running, (self.most if self._resume else running) + 1)

    def _options(self, running: int) -> dict[_Held, int]:
        if running not in self._numbered:
            phases = range(len(self.phases.start))
            found = (itertools.product(phases, repeat=k) for k in self._lengths(running))
            self._numbered[running] = {held: i for i, held in enumerate(itertools.chain(*found))}
        return self._numbered[running]

    def _advanced(self, held: _Held, running: int) -> _Changes:
        for i in range(running):
            for phase in np.flatnonzero(self.phases.moves[held[i]]).tolist():
                yield (*held[:i], phase, *held[i + 1 :]), self.phases.moves[held[i], phase]

    def _fired(self, held: _Held, running: int) -> _Changes:
        for i in range(running):
            if rate := self.phases.ends[held[i]]:
                yield held[:i] + held[i + 1 :], rate / running

    def _adjusted(self, held: _Held, running: int) -> _Changes:
        """Drop or suspend the newest copies, or start new ones, until so many run."""
        kept = held if self._resume else held[:running]
        for new in itertools.product(self._first_phases, repeat=max(running - len(held), 0)):
            yield kept + new, math.prod(self.phases.start[phase] for phase in new)

    @cached_property
    def _first_phases(self) -> list[int]:
        return list(np.flatnonzero(self.phases.start).tolist())

    def _matrix(self, before: int, after: int, changes: Callable[[_Held], _Changes]) -> Matrix:
        entries = []
        for held, row in self._options(before).items():
            entries += [(row, self._options(after)[result], weight) for result, weight in changes(held)]
        table = np.array(entries, float).reshape(-1, 3)
        return table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]


class Alternating(Copies):
    """A general time that can be restarted. Its code is the *colour* of its life, or 0 for none.

    A restart changes the colour, and each colour is a general clock of its own. So a restart is one life
    that is dropped and another that begins, and a life goes on exactly where its colour stays. Several copies
    share one colour, which the firing of one of them leaves as it is.
    """

    COLOURS = (1, 2)

    def __init__(self, phases: Phases, most: int, resume: bool) -> None:
        super().__init__(phases, most)
        self._resume = resume

    def count(self, running: int) -> float:
        """See `Copies`."""
        return len(self.codes(running))

    def codes(self, running: int) -> Indices:
        """See `Copies`."""
        if running:
            return np.array(self.COLOURS)
        return np.array([0, *self.COLOURS] if self._resume else [0])

    def advancing(self, running: int) -> Matrix:
        """See `Copies`."""
        return np.empty(0, int), np.empty(0, int), np.empty(0)

    def along_edge(self, before: int, after: int, fires: bool, lost: int) -> Matrix:
        """See `Copies`. A life that is not begun by a loss has the first colour."""
        first, second = self.COLOURS
        old = self.codes(before)
        ends = lost or (fires and self.most == 1) or not (after or self._resume)
        new = old * (not ends)
        if after:
            new[new == 0] = first
            if lost:
                new[old == first] = second
        return np.arange(len(old)), np.searchsorted(self.codes(after), new), np.ones(len(old))


class Multiset(Copies):
    """Only the number of copies in each phase, for copies that all run and are dropped all alike.

    With t_i for the number of copies past phase i, the options are in the lexicographic order of t. So those
    of fewer copies come first, and one table says for any number of copies what adding one more leads to.
    It is the combinatorial number system: with P phases, t has the number sum C(t_i + P - i - 2, P - i - 1).
    """

    def __init__(self, phases: Phases, most: int) -> None:
        super().__init__(phases, most)
        self._first_codes = {0: 0}
        self._next_code = 1

    def count(self, running: int) -> float:
        """See `Copies`."""
        return math.inf if self.most > _MOST_UNORDERED else self._size(running)

    def codes(self, running: int) -> Indices:
        """See `Copies`."""
        if running not in self._first_codes:
            self._first_codes[running] = self._next_code
            self._next_code += self._size(running)
        return self._first_codes[running] + np.arange(self._size(running))

    def advancing(self, running: int) -> Matrix:
        """See `Copies`."""
        with_one_more, alike = self._added(running - 1)
        old, new = np.nonzero(self.phases.moves)
        rates = alike[:, old] * self.phases.moves[old, new]
        return with_one_more[:, old].ravel(), with_one_more[:, new].ravel(), rates.ravel()

    def along_edge(self, before: int, after: int, fires: bool, lost: int) -> Matrix:
        """See `Copies`."""
        options = np.arange(self._size(before))
        change = (
            self._removing(before, self.phases.ends) if fires else (options, options, np.ones(len(options)))
        )
        unfired = before - fires
        kept = min(max(unfired - lost, 0), after)
        if kept == 0:
            change = _summed((change[0], 0 * change[1], change[2]))
        else:
            for held in range(unfired, kept, -1):
                change = _product(change, self._removing(held, np.ones(len(self.phases.ends))))
        for held in range(kept, after):
            change = _product(change, self._adding(held))
        return change

    def _size(self, held: int) -> int:
        return math.comb(len(self.phases.start) + held - 1, held) if held >= 0 else 0

    def _removing(self, held: int, rates: Numbers) -> Matrix:
        """One of so many copies, drawn evenly, goes at the rate for its phase."""
        with_one_more, alike = self._added(held - 1)
        rest, phases = np.nonzero(alike * rates)
        return with_one_more[rest, phases], rest, alike[rest, phases] * rates[phases] / held

    def _adding(self, held: int) -> Matrix:
        """One more copy starts."""
        phases = np.flatnonzero(self.phases.start)
        size = self._size(held)
        columns = self._added(held)[0][:, phases].ravel()
        return np.arange(size).repeat(len(phases)), columns, np.tile(self.phases.start[phases], size)

    def _added(self, held: int) -> tuple[Indices, Indices]:
        """By option of so many copies and by phase: the option with one more there, and its number there."""
        past, with_one_more = (table[: self._size(held)] for table in self._tables)
        return with_one_more, 1 - np.diff(past, axis=1, prepend=held, append=0)

    @cached_property
    def _tables(self) -> tuple[Indices, Indices]:
        """For the options one copy short of the most: t, and the option that one more in each phase makes."""
        steps = len(self.phases.start) - 1
        past = np.zeros((1, 0), int)
        bounds = np.array([self.most - 1])
        for _ in range(steps):
            rows, bounds = runs(bounds + 1)
            past = np.column_stack([past[rows], bounds])
        # Raising t_i by 1 passes C(t_i + P - i - 2, P - i - 2) options, and a copy raises t before its phase.
        passed = np.zeros((len(past), steps + 1), int)
        ways = np.ones(self.most, int)
        for i in reversed(range(steps)):
            passed[:, i + 1] = ways[past[:, i]]
            ways = np.cumsum(ways)
        return past, np.arange(len(past))[:, None] + np.cumsum(passed, axis=1)


def _product(left: Matrix, right: Matrix) -> Matrix:
    order = np.argsort(right[0], kind="stable")
    entries, edges = edges_of(right[0][order], left[1])
    return _summed((left[0][entries], right[1][order[edges]], left[2][entries] * right[2][order[edges]]))


def _summed(matrix: Matrix) -> Matrix:
    """With the values of repeated entries added up."""
    rows, columns, values = matrix
    width = columns.max(initial=0) + 1
    keys, ranks = np.unique(rows * width + columns, return_inverse=True)
    return keys // width, keys % width, add_up(ranks, values, len(keys))
