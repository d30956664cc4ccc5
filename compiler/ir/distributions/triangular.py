"""The triangular time, whose density rises in a line from `low` to `mode`, and falls in one to `high`."""

import math
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.ir.distributions.base import Density, Sampler, require
from sojourn.compiler.ir.distributions.constant import Constant, constant
from sojourn.compiler.ir.distributions.exponential import Exponential
from sojourn.compiler.ir.variates import Variates
from sojourn.grammar.base.array_types import Floats, Longs


def triangular(low: float, mode: float, high: float) -> "Triangular | Constant | Exponential":
    """With equal ends the time is constant. The mode may lie at either end."""
    require(0 <= low <= mode <= high, "0 <= low <= mode <= high")
    if low == high:
        return constant(low)
    mean = (low + mode + high) / 3
    rise = (mode - low) / mean
    fall = (high - mode) / mean
    return Triangular(mean, scv=(rise**2 + rise * fall + fall**2) / 18, low=low, mode=mode, high=high)


def _draw(variates: Variates, stream: Longs, args: Floats) -> float:
    low, mode, high = args[0], args[1], args[2]
    width = high - low
    below = variates.uniform(stream)
    if below * width < mode - low:
        return float(low + width * math.sqrt(below * (mode - low) / width))
    return float(high - width * math.sqrt((1.0 - below) * (high - mode) / width))


@dataclass(frozen=True, eq=False)
class Triangular(Density):
    """Each chance is the area of a triangle and a trapezium, and is summed without subtraction."""

    low: float
    mode: float
    high: float

    @staticmethod
    def sampler() -> Sampler:
        return _draw

    @property
    def args(self) -> tuple[float, ...]:
        return self.low, self.mode, self.high

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def kinks(self) -> tuple[float, ...]:
        return (self.mode,) if self.low < self.mode < self.high else ()

    @property
    def is_heavy_tailed(self) -> bool:
        return False

    @property
    def ages(self) -> bool:
        return True

    def cdf(self, times: Floats) -> Floats:
        return _area(times - self.low, self.mode - self.low, self.high - self.mode)

    def survival(self, times: Floats) -> Floats:
        return _area(self.high - times, self.high - self.mode, self.mode - self.low)

    def quantile(self, below: Floats, above: Floats) -> Floats:
        rise, fall = self.mode - self.low, self.high - self.mode
        early = self.low + _distance(below, above, rise, fall)
        late = self.high - _distance(above, below, fall, rise)
        return np.where(below < above, early, late)

    def log_density(self, times: Floats) -> Floats:
        heights = np.ones_like(times)
        if self.low < self.mode:
            heights = np.minimum(heights, (times - self.low) / (self.mode - self.low))
        if self.mode < self.high:
            heights = np.minimum(heights, (self.high - times) / (self.high - self.mode))
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(heights, 0.0))


def _area(distances: Floats, near: float, far: float) -> Floats:
    """The chance within these distances of one end, whose side is `near` wide. The other is `far` wide."""
    first = np.clip(distances, 0.0, near)
    second = np.clip(distances - near, 0.0, far)
    return (first * (first / (near or 1.0)) + second * (2 - second / (far or 1.0))) / (near + far)


def _distance(within: Floats, beyond: Floats, near: float, far: float) -> Floats:
    """The inverse of `_area`, at chances `within` whose complements are `beyond`."""
    width = near + far
    before_mode = width * np.sqrt(within * near / width)
    past_mode = (near + far * within) / (1 + np.sqrt(beyond * far / width))
    return np.where(within * width < near, before_mode, past_mode)
