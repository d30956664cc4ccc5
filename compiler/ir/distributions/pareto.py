"""The Pareto time of the first kind, P(X > t) = (scale / t)^shape from t = scale on."""

import math
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.ir.distributions.base import LAST_SCORE, Density, Sampler, require
from sojourn.compiler.ir.distributions.constant import Constant, constant
from sojourn.compiler.ir.distributions.exponential import Exponential
from sojourn.compiler.ir.variates import Variates
from sojourn.grammar.base.array_types import Floats, Longs

_NO_SPREAD = 1e16
"""With a larger shape, the time differs from its scale by less than rounding."""
_LARGEST_LOG = 690.0
"""A drawn time is held below exp(_LARGEST_LOG), about 1e300, so that it is late and yet not never."""


def pareto(shape: float, scale: float) -> "Pareto | Constant | Exponential":
    """The nth moment is scale^n shape / (shape - n) for n < shape, and otherwise infinite."""
    require(shape > 0 and 0 < scale < math.inf, "a positive shape, and a positive, finite scale")
    if shape > _NO_SPREAD:
        return constant(scale)
    mean = scale * (shape / (shape - 1)) if shape > 1 else math.inf
    scv = 1 / shape / (shape - 2) if shape > 2 else math.inf
    return Pareto(mean, scv, shape=shape, scale=scale)


def _draw(variates: Variates, stream: Longs, args: Floats) -> float:
    shape, scale = args[0], args[1]
    return math.exp(min(_LARGEST_LOG, math.log(scale) + variates.exponential(stream) / shape))


@dataclass(frozen=True, eq=False)
class Pareto(Density):
    """The logarithm of X / scale is an exponential time with the rate `shape`."""

    shape: float
    scale: float

    @staticmethod
    def sampler() -> Sampler:
        return _draw

    @property
    def args(self) -> tuple[float, ...]:
        return self.shape, self.scale

    @property
    def support(self) -> tuple[float, float]:
        return self.scale, math.inf

    @property
    def kinks(self) -> tuple[float, ...]:
        return ()

    @property
    def is_heavy_tailed(self) -> bool:
        return True

    @property
    def tail_index(self) -> float:
        return self.shape

    def cdf(self, times: Floats) -> Floats:
        return -np.expm1(-self.shape * self._log_ratios(times))

    def survival(self, times: Floats) -> Floats:
        return np.exp(-self.shape * self._log_ratios(times))

    def quantile(self, below: Floats, above: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            hazard = np.where(below < above, -np.log1p(-below), -np.log(above))
            return self.scale * np.exp(hazard / self.shape)

    def log_density(self, times: Floats) -> Floats:
        return -(self.shape + 1) * self._log_ratios(times)

    def last_score(self) -> float:
        """No reach takes in its moments. A method must answer for the times past this one in another way."""
        return LAST_SCORE

    def _log_ratios(self, times: Floats) -> Floats:
        """log(time / scale), with its digits just past the scale, and 0 before it."""
        return np.log1p(np.maximum(times - self.scale, 0.0) / self.scale)
