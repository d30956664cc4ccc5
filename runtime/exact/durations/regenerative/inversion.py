"""The density and both tails of a duration at positive times, from the lines that suit them.

All of this is about the durations that are kept, end, and last longer than 0.
The atoms up to well past the time are taken out of the transform, and are counted exactly.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.ends import KEPT, Ends
from sojourn.runtime.exact.durations.regenerative.fixed import FixedEnds, FixedTimes
from sojourn.runtime.exact.durations.regenerative.joined import Assembled
from sojourn.runtime.exact.durations.regenerative.line import (
    LEAST_STRETCH,
    MOST_STRETCH,
    Line,
    Series,
    Sum,
    is_clear_of_zero,
    reach_of,
)
from sojourn.runtime.exact.durations.regenerative.moments import DEPTHS, MomentSolver
from sojourn.runtime.exact.durations.regenerative.panels import Reach
from sojourn.runtime.exact.durations.regenerative.sums import left_out
from sojourn.runtime.exact.durations.regenerative.transform import Kernels, Transform
from sojourn.runtime.exact.regenerative.laplace import rhythms
from sojourn.runtime.exact.regenerative.problem import SLACK

_MOST_E_FOLDS = 256
"""Of a tilt towards early times, by the time t; twice as many towards late ones. More would underflow."""
_MOST_LIFE_E_FOLDS, _MOST_HEAVY_E_FOLDS = 2000.0, 200.0
"""Of a tilt over the longest life; each few need a panel. A heavy tail allows one only as it is cut off."""
_LEFT_OUT = 1e-13
"""The share of the bound that may be too faint to follow. Rounding takes about as much."""
_KEPT_TRANSFORMS = 4
_ATOMS_UNTIL = 1.5
"""Times t. A later jump is too far off to slow the series, and no life that ends sooner is cut off."""
_RETREAT = 0.9
"""A tilt that turns out to be too steep is cut to this share or less."""
_PERIODS = np.arange(100)
"""Each is damped by two e-folds or more, so no polynomial gains from later ones."""


class _Standard(NamedTuple):
    """What a line must offer at a time."""

    stretch: float
    """The least L / t."""
    looseness: float
    """Its bound may be so many e-folds above the best, which spares a tilt or a new line."""


_USUAL = _Standard(LEAST_STRETCH, 4.0)
"""The error is about 1e-12 of the bound, so most answers can afford this."""
_GENTLE = _Standard(MOST_STRETCH / 2, 1.0)
"""Twice the terms, and up to a thousand times less rounding."""


class Value(NamedTuple):
    """An answer, with a bound on the weight of the durations that have passed a cut-off by its time."""

    value: float
    error: float
    lost: float = math.inf
    is_settled: bool = True
    """Whether more terms of the series would not lessen the error."""


class Inversion:
    """Keeps its lines, so that later times near earlier ones cost only a sum."""

    def __init__(
        self,
        problem: DurationProblem,
        ends: Ends,
        moments: MomentSolver,
        fixed: FixedTimes,
        kernels: Callable[[Reach], Kernels],
    ) -> None:
        self._problem = problem
        self._moments = moments
        self._fixed = fixed
        clocks = [clock for clock in ends.clocks if clock.started.any()]
        self._process = Assembled(ends.graph, clocks, problem.followed.start)
        self.has_heavy_tail = any(clock.law.is_heavy_tailed for clock in clocks)
        self._lines: list[Line] = []
        self._transform = functools.lru_cache(_KEPT_TRANSFORMS)(lambda reach: Transform(kernels(reach)))
        self._real = functools.cache(lambda reach, damping: self._transform(reach).real(damping))

    def below(self, time: float, compared_with: float) -> Value:
        """W[0 < T < t]."""
        return self._sharpest(lambda line: self._below(line, time, compared_with), time, [-1], compared_with)

    def density(self, time: float, compared_with: float) -> Value:
        """From the right. At a jump where the law begins, a steep early tilt would only slow the series."""

        def read(signs: list[int]) -> Value:
            return self._sharpest(
                lambda line: self._density(line, time, compared_with), time, signs, compared_with
            )

        if not rhythms.may_break_at(self._process, time):
            return read([-1, 1])
        found = read([1])
        if found.error <= self._problem.tolerance * max(found.value, compared_with):
            return found
        return min(found, read([-1, 1]), key=lambda each: each.error)

    def above(self, time: float, order: int, compared_with: float) -> Value:
        """W[(T - t)^k; T > t]."""
        # The lives that are too long to follow are bounded only in weight, which says little of a heavy tail.
        signs = [] if order and self.has_heavy_tail else [1]
        return self._sharpest(
            lambda line: self._above(line, time, order, compared_with), time, signs, compared_with
        )

    def _sharpest(
        self, read: Callable[[Line], Value], time: float, signs: list[int], compared_with: float
    ) -> Value:
        """Reads the usual line, and also a gentler one if it is rounding that limits the answer."""
        self._atoms(time)  # If they cannot be listed, no line is of use.
        found = read(self._line(time, signs, _USUAL))
        is_met = found.error <= self._problem.tolerance / SLACK * max(found.value, compared_with)
        if is_met or not found.is_settled or found.value <= found.error:
            return found
        return min(found, read(self._line(time, signs, _GENTLE)), key=lambda each: each.error)

    def _below(self, line: Line, time: float, compared_with: float) -> Value:
        atoms = self._atoms(time)
        fixed, error = atoms.summed(atoms.sides(time) < 0)
        found = self._summed(line, time, 1, lambda value: max(abs(fixed + value), compared_with))
        error += found.error + line.other_periods(time) + self._left_out(line)
        return Value(fixed + found.value, error, line.lost_by(time), found.is_settled)

    def _density(self, line: Line, time: float, compared_with: float) -> Value:
        """A sum up to the frequency ω sees each duration through a kernel of height ω / π."""
        found = self._summed(line, time, 0, lambda value: max(abs(value), compared_with))
        weight = line.other_periods(time) + self._left_out(line)
        error = found.error + weight * found.highest_frequency / math.pi
        return Value(found.value, error, line.lost_by(time), found.is_settled)

    def _above(self, line: Line, time: float, order: int, compared_with: float) -> Value:
        """It differs from k! times the (k + 1)th integral of the density by a sign, and by a polynomial.

        That is W[(T - t)^k]. It stands at t and after it if the line is right of 0, and otherwise before t.
        """
        polynomial, error = self._polynomial(line, time, order)
        atoms = self._atoms(time)
        fixed, fixed_error = atoms.summed((atoms.sides(time) > 0) * (atoms.times - time) ** order)
        polynomial, error = polynomial + fixed, error + fixed_error
        factor: int = (-1) ** (order + 1) * math.factorial(order)

        def size(value: float) -> float:
            return max(abs(polynomial + factor * value), compared_with) / abs(factor)

        found = self._summed(line, time, order + 1, size)
        moments = self._moments.up_to(order).values[:, KEPT]
        # In the other periods, (T - t)^k is at most (k / eθ)^k exp(θ (T - t)), or else T^k + t^k.
        spread = moments[order] / moments[0] + (time + 2 * line.half_period) ** order if order else 1.0
        tilted = (order / (math.e * line.tilt)) ** order if line.tilt else spread
        error += abs(factor) * found.error + line.other_periods(time) * tilted + self._left_out(line) * spread
        return Value(polynomial + factor * found.value, error, is_settled=found.is_settled)

    def _polynomial(self, line: Line, time: float, order: int) -> tuple[float, float]:
        """W[(T - t)^k] less the atoms, summed over the periods in which the series holds it; its error."""
        moments = self._moments.up_to(order)
        periods = _PERIODS if line.damping > 0 else -1 - _PERIODS
        shifts = 2 * line.half_period * periods
        weights = math.copysign(1, line.damping) * np.exp(-line.damping * shifts)
        factors = np.array(
            [math.comb(order, j) * weights @ (-time - shifts) ** (order - j) for j in range(order + 1)]
        )
        atoms = self._atoms(time)
        fixed, error = atoms.summed(factors @ atoms.times ** np.arange(order + 1)[:, None])
        error += float(np.abs(factors) @ moments.errors[: order + 1, KEPT])
        return float(factors @ moments.values[: order + 1, KEPT]) - fixed, error

    def _atoms(self, time: float) -> FixedEnds:
        return self._fixed.up_to(_ATOMS_UNTIL * time)

    def _summed(self, line: Line, time: float, integrations: int, size: Callable[[float], float]) -> Sum:
        """`size` takes the sum, and gives that against which its error is measured."""
        frequency = rhythms.least_frequency_in_a_row(self._process, time)
        model = self._problem.process
        if model and time <= 2 * rhythms.longest_delay(self._process):
            # The rest of a sharp life shows the model's moves before the birth.
            frequency = max(frequency, rhythms.frequency_of_moves(model.graph, time))
        may_break = rhythms.may_break_at(self._process, time)
        wanted = Series(time, integrations, frequency, may_break, self._atoms(time))
        return line.summed(wanted, lambda value: self._problem.tolerance / SLACK * size(value))

    def _left_out(self, line: Line) -> float:
        return left_out(self._moments.up_to(0).steps, line.reach.depth)

    def _line(self, time: float, signs: list[int], standard: _Standard) -> Line:
        """A line for this time. Its tilt, if it has one, has one of these signs."""
        half_period = 2.0 ** math.ceil(math.log2(standard.stretch * time))
        tilt, log_bound, depth = self._best_tilt(time, signs, standard)
        for line in self._lines:
            suits = line.serves(time) and line.reach.depth >= depth and np.sign(line.tilt) in (0, *signs)
            is_tight = line.log_bound(time) <= log_bound + standard.looseness
            if suits and is_tight and line.half_period >= standard.stretch * time:
                return line
        # Well to the left of 0, nothing of the moments' size has to be subtracted from a tail.
        while tilt > 0 and not is_clear_of_zero(half_period, tilt) and 2 * half_period <= MOST_STRETCH * time:
            half_period *= 2
        while True:
            line = Line(self._transform(reach_of(half_period, tilt, depth)), half_period, tilt)
            if line.tilted < math.inf or not tilt:
                self._lines.append(line)
                return line
            # The finer tables put the singularity a little nearer than those of the search did.
            tilt = max(0.0, min(tilt - 1 / time, _RETREAT * tilt))

    def _best_tilt(self, time: float, signs: list[int], standard: _Standard) -> tuple[float, float, float]:
        """The tilt, the logarithm of its bound, and a depth that leaves out only rounding of that."""
        moments = self._moments.up_to(0)
        half_period = 2.0 ** math.ceil(math.log2(LEAST_STRETCH * time))
        whole = math.log(moments.values[0, KEPT])
        for depth in DEPTHS:
            tilt, log_bound = 0.0, whole
            for sign in signs:
                reach = Reach(depth) if sign > 0 else reach_of(half_period, 0.0, depth)
                found = self._searched(reach, time, sign * 2 / half_period)
                if found[1] < min(log_bound, whole - standard.looseness):
                    tilt, log_bound = found
                    break
            if left_out(moments.steps, depth) <= _LEFT_OUT * math.exp(log_bound):
                break
        return tilt, log_bound, depth

    def _searched(self, reach: Reach, time: float, unit: float) -> tuple[float, float]:
        """The multiple of `unit` with the least log F(-θ) - θ t, which is convex; and that least value."""

        def log_bound(multiple: int) -> float:
            value = self._real(reach, -multiple * unit)
            return math.log(value) - multiple * unit * time if value else math.inf

        def falls_after(multiple: int) -> bool:
            return log_bound(multiple + 1) < log_bound(multiple)

        most = _MOST_E_FOLDS / abs(unit * time)
        if unit > 0:
            longest = self._transform(reach).longest
            e_folds = _MOST_HEAVY_E_FOLDS if self.has_heavy_tail else _MOST_LIFE_E_FOLDS
            most = min(2 * most, e_folds / (unit * longest))
        if most < 1:
            return 0.0, math.inf
        low, high = -1, 0
        while 2 * high + 1 <= most and falls_after(high):
            low, high = high, 2 * high + 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if falls_after(middle) else (low, middle)
        return high * unit, log_bound(high)
