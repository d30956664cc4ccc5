"""Grids of round numbers."""

import math

_STEPS = 60
"""The most in a grid. Rounding the step up leaves at least 24."""
_NEAR_THE_ORIGIN = 0.25
"""As a part of its width: a grid that would start this near 0 starts there."""
_SLACK = 1e-9
"""In steps. An end that only round-off puts past a point of the grid adds no further point."""
_MANTISSAS = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))
"""The ways to cut a decade, the finest first."""


def round_step(least: float) -> float:
    """The first of ..., 1, 2, 5, 10, 20, ... that is no less than a positive number."""
    exponent = math.floor(math.log10(least))
    return next(
        step for digit in (1, 2, 5, 10) if (step := float(f"{digit}e{exponent}")) >= least * (1 - _SLACK)
    )


def linear_grid(low: float, high: float, is_whole: bool) -> list[float]:
    """Multiples of one round step, from the last at or below `low` to the first at or above `high`."""
    if low == high:
        low, high = min(low, 0.0), max(high, 0.0)
    if low == high:
        return [low]
    if 0 < low < _NEAR_THE_ORIGIN * (high - low):
        low = 0.0
    step = round_step(max((high - low) / _STEPS, float(is_whole)))
    first, last = math.floor(low / step + _SLACK), math.ceil(high / step - _SLACK)
    return sorted({float(f"{k * step:.15g}") for k in range(first, last + 1)})


def logarithmic_grid(low: float, high: float, is_whole: bool) -> list[float]:
    """The same round numbers in each decade, which cover the positive numbers from `low` to `high`."""
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    decades = last - first
    mantissas = next((each for each in _MANTISSAS if len(each) * decades <= _STEPS), _MANTISSAS[-1])
    stride = max(1, math.ceil(decades / _STEPS))
    points = [float(f"{m}e{exponent}") for exponent in range(first, last + stride, stride) for m in mantissas]
    points = [point for point in points if point.is_integer() or not is_whole]
    start = max((point for point in points if point <= low), default=low)
    end = min((point for point in points if point >= high), default=high)
    return [point for point in points if start <= point <= end]
