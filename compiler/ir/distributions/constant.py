"""The constant, or deterministic, time."""

import math

from sojourn.compiler.ir.distributions.base import BaseLaw, Sampler, require
from sojourn.compiler.ir.distributions.exponential import Exponential, exponential
from sojourn.compiler.ir.variates import Variates
from sojourn.grammar.base.array_types import Floats, Longs


def constant(value: float) -> "Constant | Exponential":
    """An infinite time is one with rate 0."""
    require(value >= 0, "a value of 0 or more")
    return exponential(0.0) if value == math.inf else Constant(mean=value, scv=0.0)


def _draw(variates: Variates, stream: Longs, args: Floats) -> float:
    return float(args[0])


class Constant(BaseLaw):
    """Any written time that always equals its mean, such as `uniform(2, 2)`."""

    @staticmethod
    def sampler() -> Sampler:
        return _draw

    @property
    def args(self) -> tuple[float, ...]:
        return (self.mean,)

    def chance_within(self, time: float) -> float:
        return float(self.mean <= time)

    def chance_beyond(self, times: Floats) -> Floats:
        return (times < self.mean).astype(float)

    @property
    def is_heavy_tailed(self) -> bool:
        return False

    @property
    def ages(self) -> bool:
        return True

    @property
    def atoms(self) -> tuple[float, ...]:
        return (self.mean,)

    @property
    def breaks(self) -> tuple[float, ...]:
        """The positive times at which its distribution jumps."""
        return (self.mean,) if self.mean else ()
