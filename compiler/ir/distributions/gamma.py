"""The gamma time, with density proportional to t^(shape - 1) exp(-t / scale), and the Erlang time."""

import math
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.ir.distributions.base import Density, Phases, Sampler, require
from sojourn.compiler.ir.distributions.constant import Constant, constant
from sojourn.compiler.ir.distributions.exponential import Exponential, exponential
from sojourn.compiler.ir.operators import whole
from sojourn.compiler.ir.variates import Variates
from sojourn.grammar.base.array_types import Flags, Floats, Longs

MOST_ERLANG_PHASES = 200
"""Each phase multiplies the states, so an Erlang time with more is integrated over like any other."""
_LARGE_SHAPE = 1e4
"""Above this, SciPy's incomplete gamma function loses digits."""
_EARLY = 4.0
"""It does so from about this many standard deviations before the mean."""
_LAGUERRE_POINTS = 30
"""They integrate the density's fall from such a time, which is nearly exponential, to rounding."""


def gamma(mean: float, scv: float) -> "Gamma | Constant | Exponential":
    """The shape is 1 / scv. If that is whole, the time is an Erlang one, and has phases."""
    require(mean > 0 and 0 <= scv < math.inf, "a positive mean and an scv of 0 or more")
    if scv == 0:
        return constant(mean)
    stages = whole(1 / scv)
    if stages == 1:
        return exponential(1 / mean)
    phases = Phases.in_series(int(stages), mean) if stages <= MOST_ERLANG_PHASES else None
    law = _NarrowGamma if 1 / scv > _LARGE_SHAPE else Gamma
    return law(mean, scv, shape=1 / scv, scale=mean * scv, phases=phases)


def gamma_by_shape(shape: float, scale: float) -> "Gamma | Constant | Exponential":
    """The mean is shape * scale, and the scv is 1 / shape."""
    require(0 < shape < math.inf and scale > 0, "a positive shape and scale")
    return gamma(shape * scale, 1 / shape)


def erlang(k: float, mean: float) -> "Gamma | Constant | Exponential":
    """The sum of k exponential times with equal rates."""
    require(whole(float(k)) >= 1 and mean > 0, "a whole k of 1 or more and a positive mean")
    return gamma(mean, 1 / k)


def _draw(variates: Variates, stream: Longs, args: Floats) -> float:
    shape, scale = args[0], args[1]
    return float(scale * variates.gamma(stream, shape))


@dataclass(frozen=True, eq=False)
class Gamma(Density):
    """Its distribution is the regularised incomplete gamma function."""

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
        return False

    @property
    def ages(self) -> bool:
        return self.shape >= 1

    def cdf(self, times: Floats) -> Floats:
        from scipy import special

        return np.asarray(special.gammainc(self.shape, times / self.scale))

    def survival(self, times: Floats) -> Floats:
        from scipy import special

        return np.asarray(special.gammaincc(self.shape, times / self.scale))

    def quantile(self, below: Floats, above: Floats) -> Floats:
        from scipy import special

        early = special.gammaincinv(self.shape, below)
        late = special.gammainccinv(self.shape, above)
        return np.asarray(self.scale * np.where(below < above, early, late))

    def log_density(self, times: Floats) -> Floats:
        # Written about the mean, so that a narrow time keeps its digits.
        ratios = times / self.mean
        return (self.shape - 1) * np.log(ratios) - self.shape * (ratios - 1)

    def chance_within(self, time: float) -> float:
        """At most x^shape / Γ(shape + 1) for x = time / scale: the density without its exponential factor."""
        if not time:
            return 0.0
        return math.exp(min(0.0, self.shape * math.log(time / self.scale) - math.lgamma(self.shape + 1)))

    def chance_beyond(self, times: Floats) -> Floats:
        """For a shape below 1 the hazard rate is above 1 / scale, so the density bounds its own tail."""
        if self.ages:
            return self.survival(times)
        scaled = times / self.scale
        return np.minimum(1.0, np.exp((self.shape - 1) * np.log(scaled) - scaled - math.lgamma(self.shape)))


class _NarrowGamma(Gamma):
    """A gamma time that is nearly normal, with approximate scores from its cube root.

    The cube root has about the mean 1 - 1 / (9 shape) and the variance 1 / (9 shape), if the time has mean 1
    (Wilson and Hilferty, 1931). The scores only place the quadrature's points: the weights are exact.
    """

    def cdf(self, times: Floats) -> Floats:
        """At early times, by Gauss-Laguerre quadrature of the density, scaled by Stirling's series."""
        chances = super().cdf(times)
        is_early = self._is_early(times)
        early = times[is_early, None]
        slopes = (self.shape - 1) / early - 1 / self.scale
        points, weights = np.polynomial.laguerre.laggauss(_LAGUERRE_POINTS)
        peak = math.sqrt(self.shape / (2 * math.pi)) * math.exp(-1 / (12 * self.shape)) / self.mean
        chances[is_early] = (
            peak * (np.exp(self.log_density(early - points / slopes) + points) / slopes) @ weights
        )
        return chances

    def survival(self, times: Floats) -> Floats:
        chances = super().survival(times)
        is_early = self._is_early(times)
        chances[is_early] = 1 - self.cdf(times[is_early])
        return chances

    def _is_early(self, times: Floats) -> Flags:
        """Before half the mean the chance underflows in any case."""
        return (times > self.mean / 2) & (times < self.mean * (1 - _EARLY / math.sqrt(self.shape)))

    def time_at(self, scores: Floats) -> Floats:
        return self.mean * (1 - 1 / (9 * self.shape) + scores / (3 * math.sqrt(self.shape))) ** 3

    def score_at(self, times: Floats) -> Floats:
        roots: Floats = np.cbrt(times / self.mean)
        return 3 * math.sqrt(self.shape) * (roots - 1 + 1 / (9 * self.shape))

    def log_score_density(self, scores: Floats) -> Floats:
        """The density of the time, times the slope of `time_at`, which goes as time^(2/3)."""
        times = self.time_at(scores)
        return self.log_density(times) + 2 / 3 * np.log(times / self.mean)
