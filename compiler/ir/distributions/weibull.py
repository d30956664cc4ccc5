"""The Weibull time, P(X > t) = exp(-(t / scale)^shape)."""

import math
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.ir.distributions.base import Density, Sampler, require
from sojourn.compiler.ir.distributions.exponential import Exponential, exponential
from sojourn.compiler.ir.variates import Variates
from sojourn.grammar.base.array_types import Floats, Longs

_LARGE_SHAPE = 1e5
"""Above this, the difference of log-gammas in the scv has cancelled, and its series in 1 / shape is used."""
_TWICE_ZETA_3 = 2.4041138063191886


def weibull(shape: float, scale: float) -> "Weibull | Exponential":
    """The nth moment is scale^n Γ(1 + n / shape)."""
    require(0 < shape < math.inf and scale > 0, "a positive shape and scale")
    if shape == 1:
        return exponential(1 / scale)
    if shape > _LARGE_SHAPE:
        scv = (math.pi**2 / 6 - _TWICE_ZETA_3 / shape) / shape**2
    else:
        scv = math.expm1(math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape))
    return Weibull(mean=scale * math.gamma(1 + 1 / shape), scv=scv, shape=shape, scale=scale)


def weibull_by_mean(mean: float, shape: float) -> "Weibull | Exponential":
    """The scale is mean / Γ(1 + 1 / shape)."""
    require(mean > 0 and 0 < shape < math.inf, "a positive mean and shape")
    return weibull(shape, mean / math.gamma(1 + 1 / shape))


def _draw(variates: Variates, stream: Longs, args: Floats) -> float:
    shape, scale = args[0], args[1]
    return float(scale * math.pow(variates.exponential(stream), 1.0 / shape))


@dataclass(frozen=True, eq=False)
class Weibull(Density):
    """The hazard rate rises with age if the shape is above 1, and falls if it is below."""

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
        return 0.0, math.inf

    @property
    def kinks(self) -> tuple[float, ...]:
        return ()

    @property
    def is_heavy_tailed(self) -> bool:
        return self.shape < 1

    @property
    def ages(self) -> bool:
        return self.shape >= 1

    def cdf(self, times: Floats) -> Floats:
        return -np.expm1(-self._cumulative_hazard(times))

    def survival(self, times: Floats) -> Floats:
        return np.exp(-self._cumulative_hazard(times))

    def quantile(self, below: Floats, above: Floats) -> Floats:
        hazard = np.where(below < above, -np.log1p(-below), -np.log(above))
        return self.scale * hazard ** (1 / self.shape)

    def log_density(self, times: Floats) -> Floats:
        return (self.shape - 1) * np.log(times / self.scale) - self._cumulative_hazard(times)

    def chance_within(self, time: float) -> float:
        """At most the cumulative hazard."""
        return math.exp(min(0.0, self.shape * math.log(time / self.scale))) if time else 0.0

    def _cumulative_hazard(self, times: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return (times / self.scale) ** self.shape
