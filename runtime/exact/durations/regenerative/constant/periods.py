"""Late times, by powers of the matrix that carries the delay equation through one period.

A period is the least common multiple of the lengths. At its end every epoch ends, and the state is y, all
that has ended, and the firings to come on each slot, which is the largest common measure of the lengths.

A duration of very many periods ends with a tiny chance in each, which the rounding of the other entries would
swamp. But the equation conserves mass. If m is the mass that each number of the state stands for, then
M m = m, and each power is scaled to keep that, as those of a stochastic matrix are.
"""

import math
from fractions import Fraction

import numpy as np

from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.cost import CALL_SECONDS, DENSE_FLOPS
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.exact.durations.regenerative.constant.sweep import Due, Scheme, Sweep
from sojourn.runtime.exact.regenerative import flow
from sojourn.runtime.linear.transient import squaring
from sojourn.runtime.linear.vector import NEGLIGIBLE

_MOST_SLOTS = 100_000
"""In a period. Constants that need more have no common measure to speak of."""
_COUNTLESS = Fraction(10**30)
"""Slots. A whole number may be too large for a float, and this many are already out of the question."""
_COLUMNS = 256
"""The matrix is made so many columns at a time, to limit the memory in use."""
_LARGEST_SCALING = 1e-3
"""A column that misses its mass by more stands for no mass, and holds rounding alone."""


class Periods:
    """The powers of one period's matrix, which are kept. A state is a column for each case."""

    def __init__(self, scheme: Scheme, has_density: bool) -> None:
        """The scheme watches all the ends. Without `has_density`, lives begin only as atoms."""
        self._scheme = scheme
        system = scheme.system
        self._slot = system.lattice.unit
        self._slots = math.lcm(*system.lattice.multiples)
        self.period = self._slots * self._slot
        self._points = len(scheme.grids.of(self._slot).points) if has_density else 0
        self._slot_seconds = scheme.seconds(scheme.grids.of(self._slot), 2)
        self._masses: int = scheme.watched.shape[0] + system.size
        """The state begins with so many masses."""
        due = sum(delay.life.size * int(delay.length / self._slot) for delay in system.delays)
        self._size: int = self._masses + due * (self._points + 1)
        self._powers: list[Floats] = []
        self._standing_for = np.empty(0)
        """m."""

    def seconds(self, count: int, times: int) -> float:
        """The nominal cost of leaps of up to so many periods, each followed by a period of steps."""
        if self._slots > _MOST_SLOTS or self._size > flow.MOST_DENSE:
            return math.inf
        grid = self._scheme.grids.of(self._slot)
        making = 0.0 if self._powers else self._slots * self._scheme.seconds(grid, self._size)
        squarings = max(0, count.bit_length() - len(self._powers))
        return making + squarings * self._squaring_seconds + self.stepping_seconds((times + 1) * self.period)

    def stepping_seconds(self, span: Fraction) -> float:
        """The nominal cost of going through every slot in so much time."""
        return float(min(span / self._slot, _COUNTLESS)) * self._slot_seconds

    def leap(self, first: Sweep, count: int, marks: list[Fraction]) -> Sweep:
        """The sweep so many periods after the given one, which is at a period's end and is left as it is."""
        state = self._packed(first)
        for bit in range(count.bit_length()):
            power = self._power(bit)
            if count >> bit & 1:
                state = power @ state
        later = self._unpacked(state, first.now + count * self.period, None, marks)
        # An error in the rate of decay recurs in each e-fold of it.
        alive = [np.abs(sweep.mass[:, 0]).sum() + NEGLIGIBLE for sweep in (first, later)]
        e_folds = max(0.0, math.log(alive[0] / alive[1]))
        each = first.record.relative[-1] + squaring.relative_error(self._size, count.bit_length())
        later.record.relative[0] = each * (2 + e_folds)
        return later

    @property
    def _squaring_seconds(self) -> float:
        return 2 * self._size**3 / DENSE_FLOPS + 10 * CALL_SECONDS

    def _power(self, bit: int) -> Floats:
        """M to the power 2^bit, acting on columns. The lower powers have been asked for."""
        if bit == len(self._powers):
            check_memory(8 * (bit + 2) * self._size**2, self._scheme.activity)
            self._scheme.charge(self._squaring_seconds)
            power = self._powers[-1] @ self._powers[-1] if bit else self._one_period()
            kept = self._standing_for @ power
            is_near = np.abs(kept - self._standing_for) < _LARGEST_SCALING * np.abs(kept)
            power[:, is_near] *= self._standing_for[is_near] / kept[is_near]
            power[np.abs(power) < NEGLIGIBLE] = 0
            self._powers.append(power)
        return self._powers[bit]

    def _one_period(self) -> Floats:
        columns = []
        for block in np.array_split(np.eye(self._size), 1 + self._size // _COLUMNS, axis=1):
            sweep = self._unpacked(block, self.period, block.shape[1], [])
            while sweep.now < 2 * self.period:
                sweep.step()
            columns.append(self._packed(sweep))
        matrix = np.hstack(columns)
        # After one period from any state, y holds just the lives that are due, so y counts all live mass.
        self._standing_for = matrix[: self._masses].sum(axis=0)
        return matrix

    def _packed(self, sweep: Sweep) -> Floats:
        cases = sweep.mass.shape[1]
        parts = [sweep.record.total, sweep.mass]
        for delay, pending in zip(self._scheme.system.delays, sweep.pending, strict=True):
            slots = np.zeros((int(delay.length / self._slot), delay.life.size, self._points + 1, cases))
            for due in pending.densities if self._points else ():
                for slot in range(max(0, self._slot_of(due.begin, sweep)), self._slot_of(due.end, sweep)):
                    offset = sweep.now + slot * self._slot - due.begin
                    part = self._scheme.grids.restriction(due.end - due.begin, offset, self._slot)
                    slots[slot, :, :-1] = due.rates if due.end - due.begin == self._slot else part @ due.rates
            for time, mass in pending.atoms:
                slots[self._slot_of(time, sweep) - 1, :, -1] = mass
            parts.append(slots.reshape(-1, cases))
        return np.concatenate(parts)

    def _slot_of(self, time: Fraction, sweep: Sweep) -> int:
        return int((time - sweep.now) / self._slot)

    def _unpacked(self, state: Floats, now: Fraction, cases: int | None, marks: list[Fraction]) -> Sweep:
        sweep = Sweep(self._scheme, now, cases, marks)
        ended = self._scheme.watched.shape[0]
        sweep.record.earlier = state[:ended]
        sweep.mass = state[ended : self._masses].copy()
        used = self._masses
        for delay, pending in zip(self._scheme.system.delays, sweep.pending, strict=True):
            size = delay.life.size * (self._points + 1)
            for slot in range(int(delay.length / self._slot)):
                due = state[used : used + size].reshape(delay.life.size, self._points + 1, -1)
                end = now + (slot + 1) * self._slot
                if self._points:
                    pending.densities.append(Due(end - self._slot, end, due[:, :-1]))
                pending.atoms.append((end, due[:, -1]))
                used += size
        return sweep
