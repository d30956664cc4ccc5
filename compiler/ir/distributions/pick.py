"""The time that takes one of a few values, each with a chance of its own."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.ir.distributions.base import BaseLaw, Sampler, require
from sojourn.compiler.ir.distributions.constant import Constant, constant
from sojourn.compiler.ir.distributions.exponential import Exponential
from sojourn.compiler.ir.operators import is_distribution
from sojourn.compiler.ir.variates import Variates
from sojourn.grammar.base.array_types import Floats, Longs


def pick(values: list[float], chances: list[float]) -> "Pick | Constant | Exponential":
    """Equal values are merged, and those without a chance left out. If one remains, the time is constant."""
    require(len(values) == len(chances), "one chance for each value")
    require(is_distribution(np.array(chances, float), len(chances)), "chances of 0 or more that sum to 1")
    require(all(0 <= value < math.inf for value in values), "finite values of 0 or more")
    total = math.fsum(chances)
    merged = defaultdict[float, float](float)
    for value, chance in sorted(zip(values, chances, strict=True)):
        if chance:
            merged[float(value)] += chance / total
    if len(merged) == 1:
        return constant(*merged)
    mean = math.fsum(chance * value for value, chance in merged.items())
    require(mean > 0, "a mean that does not round to 0")
    scv = math.fsum(chance * ((value - mean) / mean) ** 2 for value, chance in merged.items())
    return Pick(mean, scv, values=tuple(merged), chances=tuple(merged.values()))


def _draw(variates: Variates, stream: Longs, args: Floats) -> float:
    count = int(args[0])
    return float(args[1 + variates.pick(stream, args[1 + count :], count, 1.0)])


@dataclass(frozen=True, eq=False)
class Pick(BaseLaw):
    """It has at least two rising values, all with positive chances."""

    values: tuple[float, ...]
    chances: tuple[float, ...]

    @staticmethod
    def sampler() -> Sampler:
        return _draw

    @property
    def args(self) -> tuple[float, ...]:
        """The number of values, the values, and their chances."""
        return len(self.values), *self.values, *self.chances

    def chance_within(self, time: float) -> float:
        return min(1.0, float(np.less_equal(self.values, time) @ self.chances))

    def chance_beyond(self, times: Floats) -> Floats:
        return np.asarray(np.less.outer(times, self.values) @ self.chances)

    @property
    def is_heavy_tailed(self) -> bool:
        return False

    @property
    def atoms(self) -> tuple[float, ...]:
        return self.values

    @property
    def breaks(self) -> tuple[float, ...]:
        """The positive times at which its distribution jumps."""
        return tuple(value for value in self.values if value)
