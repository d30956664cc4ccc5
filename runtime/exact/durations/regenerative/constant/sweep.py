"""Carries the delay equation forward, by the method of steps (Bellen and Zennaro, 2003).

Time is cut wherever a life that began at an earlier cut is due, so the solution is smooth on each stretch,
whether or not the constants have a common measure. Times are exact fractions. Atoms lie on the cuts and are
carried apart, by products of chances alone.

Arrays are by node, then point if they have any, then case.
"""

import bisect
import functools
import math
from collections import deque
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.cost import CALL_SECONDS, SPARSE_FLOPS
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.exact.durations.regenerative.constant.grids import Grid, Grids
from sojourn.runtime.exact.durations.regenerative.constant.record import Record, Stretch
from sojourn.runtime.exact.durations.regenerative.constant.system import Delay, System
from sojourn.runtime.exact.regenerative.constant import radau
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE

_KEPT_PANELS = 256
"""Factored panels, which is enough for a few stretches of a finely graded mesh."""
_STRETCH_ROUNDINGS = 8
"""Of the products and solves that carry mass through one stretch, beside those of its moves."""
_MOVE_ROUNDINGS = 4
_PANEL_ROUNDINGS = 8
"""Of a node's mass at a panel's end, relative to its largest within the panel, from which it may decay."""
_REMOVAL_ROUNDINGS = 32
"""Of taking what fires out of the running nodes, beside those of the moves by which it came there."""
_STRETCH_CALLS = 30
_PANEL_CALLS = 8
_SOLVE_PASSES = 16
"""Operations for each entry of a panel's system, in two solves with some fill, and a residual."""
_FACTOR_PASSES = 200
"""The same for building and factoring it."""
_ENTRY_BYTES = 60
"""For each such entry, with its factors."""


class Due(NamedTuple):
    """f on a stretch to come, at the points of that stretch's grid."""

    begin: Fraction
    end: Fraction
    rates: Floats


class Pending:
    """The firings to come of the lives of one kind that have begun, earliest first."""

    def __init__(self) -> None:
        self.densities: deque[Due] = deque()
        self.atoms: deque[tuple[Fraction, Floats]] = deque()

    def __bool__(self) -> bool:
        return bool(self.densities or self.atoms)

    def cuts(self, now: Fraction) -> list[Fraction]:
        """The next times at which the density is not smooth, and at which an atom lies."""
        cuts = [self.atoms[0][0]] if self.atoms else []
        if self.densities:
            first = self.densities[0]
            cuts.append(first.begin if first.begin > now else first.end)
        return cuts

    def take_density(self, begin: Fraction, end: Fraction, grids: Grids) -> Floats | None:
        """f on the next stretch, which has no cut inside. None stands for 0."""
        if not self.densities or self.densities[0].begin > begin:
            return None
        due = self.densities.popleft() if self.densities[0].end == end else self.densities[0]
        if (due.begin, due.end) == (begin, end):
            return due.rates
        return np.asarray(grids.restriction(due.end - due.begin, begin - due.begin, end - begin) @ due.rates)

    def take_atom(self, time: Fraction) -> Floats | None:
        """The mass that fires at the end of that stretch."""
        return self.atoms.popleft()[1] if self.atoms and self.atoms[0][0] == time else None


class Scheme:
    """A system on one level of grids. If it *drains*, what arrives is only watched, and goes no further."""

    def __init__(self, system: System, grids: Grids, watched: Any, drains: bool = False) -> None:
        """`watched` has a row of weights by followed node for each rate of arrivals that is recorded."""
        self.system = system
        self.grids = grids
        self.watched = watched
        self.entering = system.entering * float(not drains)
        self.drains = drains
        self._generator = (system.within if drains else system.within + system.returning).T.tocsr()
        self.panel = functools.lru_cache(_KEPT_PANELS)(self._panel)
        """The factored panel of some width."""
        self.activity = f"following a duration under constant clocks through {system.followed.live:,} states"
        self.spent = 0.0
        """The nominal cost of all work with it so far."""
        self._entries = len(grids.rule.points) * (system.size + len(grids.rule.points) * self._generator.nnz)
        matrices = [system.arriving, *(delay.life.lasting for delay in system.delays)]
        self._products = sum(2 * matrix.size + 10 * matrix.shape[0] for matrix in matrices)

    def seconds(self, grid: Grid, cases: int) -> float:
        """The nominal cost of one stretch."""
        panels = len(grid.widths)
        work: int = panels * _SOLVE_PASSES * self._entries + len(grid.points) * self._products
        return (_STRETCH_CALLS + panels * _PANEL_CALLS) * CALL_SECONDS + cases * work / (2 * SPARSE_FLOPS)

    def passed(self, arrivals: Floats) -> Floats:
        """These arrivals, with any that lives of length 0 bring about."""
        return (
            _product(self.system.passing, arrivals)
            if self.system.has_instants and not self.drains
            else arrivals
        )

    def charge(self, seconds: float) -> None:
        """Pays for a step before it is taken."""
        cost.charge(seconds, self.activity)
        self.spent += seconds

    def _panel(self, width: float) -> radau.Panel:
        check_memory(_ENTRY_BYTES * self._entries, self.activity)
        self.charge(_FACTOR_PASSES * (CALL_SECONDS + self._entries / SPARSE_FLOPS))
        return radau.Panel(self._generator, width, self.grids.rule)


class Sweep:
    """The equation's state at some time, and the record of how it came there.

    If it is *shadowed* it has two cases. The second is fed with what rounding may leave behind in the first,
    and since the equation keeps signs, it bounds the effect of that on anything later.
    """

    def __init__(self, scheme: Scheme, now: Fraction, cases: int | None, marks: list[Fraction]) -> None:
        """It is shadowed if `cases` is None. Time is also cut at the `marks`, which rise."""
        self.scheme = scheme
        self.now = now
        self._is_shadowed = cases is None
        self._marks = marks
        self.mass = np.zeros((scheme.system.size, cases or 2))
        """y."""
        self.pending = [Pending() for _ in scheme.system.delays]
        self.record = Record(now, np.zeros((scheme.watched.shape[0], cases or 2)))

    @property
    def is_over(self) -> bool:
        """Whether every duration has ended, or has a chance too small to hold."""
        return not (any(self.pending) or self.mass.any())

    def add_lives_in_progress(self, delay: int, mass: Floats, due: Due) -> None:
        """Adds, at time 0, the lives that will fire as `due` says. Those that fire sooner come first."""
        kind = self.scheme.system.delays[delay]
        self.mass[kind.old] += kind.holding @ mass
        self.pending[delay].densities.append(due)

    def begin(self, arrivals: Floats, relative: float) -> None:
        """Adds, at time 0, masses that arrive by followed node. All mass has that relative error."""
        self.record.atoms[0] = self._arrive(arrivals)
        self.record.relative[0] = relative
        for delay in self.scheme.system.delays:
            self.mass[delay.old] += self.mass[delay.young]
            self.mass[delay.young] = 0

    def draining(self, scheme: Scheme) -> "Sweep":
        """A copy for a scheme that drains, whose record begins with the mass where no clock runs."""
        other = Sweep(scheme, self.now, None, [])
        free = scheme.system.free
        other.mass[len(free) :] = self.mass[len(free) :]
        other.record.atoms[0] = scheme.watched[:, free] @ self.mass[: len(free)]
        for theirs, ours in zip(other.pending, self.pending, strict=True):
            theirs.densities.extend(ours.densities)
            theirs.atoms.extend(ours.atoms)
        return other

    def step(self) -> None:
        """Goes on to the next cut, and through the firings that are due there."""
        end = self._next_cut()
        grid = self.scheme.grids.of(end - self.now)
        self.scheme.charge(self.scheme.seconds(grid, self.mass.shape[1]))
        rates, relative = self._cross(end, grid)
        self.now = end
        atoms = self._fire()
        self.record.add(end, Stretch(grid, rates), atoms, relative)
        self.mass[np.abs(self.mass) < NEGLIGIBLE] = 0
        for delay in self.scheme.system.delays:
            if not end % delay.length:
                self.mass[delay.old] = self.mass[delay.young]
                self.mass[delay.young] = 0

    def _next_cut(self) -> Fraction:
        system = self.scheme.system
        cuts = self._marks[bisect.bisect_right(self._marks, self.now) :][:1]
        lengths = [system.longest]
        begin_between_cuts = system.moves_begin_lives or any(each.densities for each in self.pending)
        for delay, pending in zip(system.delays, self.pending, strict=True):
            cuts += pending.cuts(self.now)
            # An epoch in which no life runs needs no end.
            if pending or (delay.recurs and begin_between_cuts):
                lengths.append(delay.length)
        return min([*cuts, *((self.now // length + 1) * length for length in lengths)])

    def _cross(self, end: Fraction, grid: Grid) -> tuple[Floats, float]:
        """Solves one stretch. Gives the watched rates at its points, and the relative error that it adds."""
        scheme, system = self.scheme, self.scheme.system
        shape = (len(grid.points), self.mass.shape[1])
        arrivals = np.zeros((system.followed.graph.size, *shape))
        forcing = np.zeros((system.size, *shape))
        relative = 0.0
        for delay, pending in zip(system.delays, self.pending, strict=True):
            due = pending.take_density(self.now, end, scheme.grids)
            if due is not None:
                arrivals += _product(delay.firing, due)
                forcing[delay.old] = self._removal(delay, due)
            if due is not None or pending.atoms:
                relative += delay.life.round_off * grid.edges[-1] / delay.life.length
        forcing += _product(scheme.entering, scheme.passed(arrivals))
        values = self._solved(grid, forcing * grid.weights[:, None])
        arrivals = scheme.passed(arrivals + _product(system.arriving, values))
        for delay, pending in zip(system.delays, self.pending, strict=True):
            due = self._due(delay, arrivals)
            if due is not None:
                pending.densities.append(Due(self.now + delay.length, end + delay.length, due))
        spent = np.abs(values[:, :, 0]) @ grid.weights
        moves = grid.edges[-1] * (system.exits @ spent) / (spent.sum() or 1.0)
        relative += EPSILON * (_STRETCH_ROUNDINGS + _MOVE_ROUNDINGS * moves)
        relative += system.followed.round_off * (1 + moves)
        return _product(scheme.watched, arrivals), relative

    def _solved(self, grid: Grid, masses: Floats) -> Floats:
        """y at the points, given the forcing as masses. It leaves y at the stretch's end."""
        if not self.scheme.system.size:
            return masses
        parts = []
        for width, part in zip(grid.widths.tolist(), np.split(masses, len(grid.widths), axis=1), strict=True):
            parts.append(self.scheme.panel(width).solve(self.mass, part))
            largest = np.maximum(np.abs(self.mass[:, 0]), np.abs(parts[-1][:, :, 0]).max(axis=1))
            self.mass = parts[-1][:, -1].copy()
            if self._is_shadowed:
                self.mass[:, 1] += _PANEL_ROUNDINGS * EPSILON * largest
        return np.concatenate(parts, axis=1)

    def _fire(self) -> Floats:
        """Fires the atoms that are due. Gives the watched masses."""
        system = self.scheme.system
        arrivals = np.zeros((system.followed.graph.size, self.mass.shape[1]))
        for delay, pending in zip(system.delays, self.pending, strict=True):
            due = pending.take_atom(self.now)
            if due is not None:
                arrivals += delay.firing @ due
                self.mass[delay.old] += self._removal(delay, due)
            if not pending:
                self.mass[delay.young.start : delay.old.stop] = 0
        return self._arrive(arrivals)

    def _arrive(self, masses: Floats) -> Floats:
        """Takes in atoms by followed node. Gives the watched masses."""
        arrivals = self.scheme.passed(masses)
        self.mass += self.scheme.entering @ arrivals
        for delay, pending in zip(self.scheme.system.delays, self.pending, strict=True):
            due = self._due(delay, arrivals)
            if due is not None:
                pending.atoms.append((self.now + delay.length, due))
        return np.asarray(self.scheme.watched @ arrivals)

    def _due(self, delay: Delay, arrivals: Floats) -> Floats | None:
        """The firings of the lives that these arrivals begin. None if they begin none."""
        begun = arrivals[delay.life.inside]
        if self.scheme.drains or not (np.abs(begun) > NEGLIGIBLE).any():
            return None
        due = _product(delay.life.lasting, delay.life.chance * begun)
        due[np.abs(due) < NEGLIGIBLE] = 0
        return due

    def _removal(self, delay: Delay, due: Floats) -> Floats:
        """The change in the running nodes as these fire."""
        change = -_product(delay.holding, due)
        if self._is_shadowed:
            # The same mass was moved in y and by `lasting`, and what their roundings differ by stays behind.
            life = delay.life
            roundings = _REMOVAL_ROUNDINGS + _MOVE_ROUNDINGS * life.fastest * life.length
            change[..., 1] += (EPSILON * roundings + life.round_off) * np.abs(change[..., 0])
        return change


def _product(matrix: Any, block: Floats) -> Floats:
    """The product along the block's first axis."""
    columns = block.reshape(len(block), math.prod(block.shape[1:]))
    return np.asarray(matrix @ columns).reshape(matrix.shape[0], *block.shape[1:])
