"""The lognormal time, exp(μ + σ Z) for a standard normal Z."""

import math
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.ir.distributions.base import LAST_SCORE, Density, Sampler, normal_tail, require
from sojourn.compiler.ir.distributions.constant import Constant, constant
from sojourn.compiler.ir.distributions.exponential import Exponential
from sojourn.compiler.ir.variates import Variates
from sojourn.grammar.base.array_types import Floats, Longs


def lognormal(mean: float, scv: float) -> "Lognormal | Constant | Exponential":
    """The arguments are those of the time itself: σ² = log(1 + scv), and μ = log(mean) - σ² / 2."""
    require(mean > 0 and scv >= 0, "a positive mean and an scv of 0 or more")
    if not scv:
        return constant(mean)
    variance = math.log1p(scv)
    return Lognormal(mean, scv, mu=math.log(mean) - variance / 2, sigma=math.sqrt(variance))


def lognormal_by_logs(mu: float, sigma: float) -> "Lognormal | Constant | Exponential":
    """The arguments are the mean and the standard deviation of the time's logarithm."""
    require(math.isfinite(mu) and 0 <= sigma < math.inf, "a finite mu and a sigma of 0 or more")
    mean = math.exp(mu + sigma**2 / 2)
    require(mean > 0, "a mean, exp(mu + sigma^2 / 2), that does not round to 0")
    return lognormal(mean, math.expm1(sigma**2))


def _draw(variates: Variates, stream: Longs, args: Floats) -> float:
    mu, sigma = args[0], args[1]
    return math.exp(mu + sigma * variates.normal(stream))


@dataclass(frozen=True, eq=False)
class Lognormal(Density):
    """Its normal score is Z itself."""

    mu: float
    sigma: float

    @staticmethod
    def sampler() -> Sampler:
        return _draw

    @property
    def args(self) -> tuple[float, ...]:
        return self.mu, self.sigma

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def kinks(self) -> tuple[float, ...]:
        return ()

    @property
    def is_heavy_tailed(self) -> bool:
        return True

    def cdf(self, times: Floats) -> Floats:
        return normal_tail(-self.score_at(times))

    def survival(self, times: Floats) -> Floats:
        return normal_tail(self.score_at(times))

    def quantile(self, below: Floats, above: Floats) -> Floats:
        from scipy import special

        return self.time_at(np.where(below < above, special.ndtri(below), -special.ndtri(above)))

    def log_density(self, times: Floats) -> Floats:
        # Written about the mean, so that a narrow time keeps its digits.
        scores = np.log(times / self.mean) / self.sigma + self.sigma / 2
        return -np.log(times) - scores**2 / 2

    def time_at(self, scores: Floats) -> Floats:
        return np.exp(self.mu + self.sigma * scores)

    def landmarks(self, scores: Floats) -> Floats:
        return self.time_at(scores)

    def score_at(self, times: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return (np.log(times) - self.mu) / self.sigma

    def last_score(self) -> float:
        """The nth moment comes from scores about n σ, and this reach takes in the third."""
        return LAST_SCORE + 3 * self.sigma
