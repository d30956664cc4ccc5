"""All that the methods need to know of a time.

Whatever is abstract here must be given by each family. The rest is worked out from that, in a way that is
right for any family, which may put a closed form in its place. SciPy is imported late, since every model
loads this package.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sojourn.compiler.ir.variates import Variates
from sojourn.grammar.base.array_types import Floats, Longs

LAST_SCORE = 14.0
"""A time is integrated over at least this many normal deviations on each side: tails of 1e-44."""
_HIGHEST_SCORE = 37.0
"""The chance of a higher one underflows."""
_NEGLIGIBLE_SQUARE = 1e-18
"""A tail with this share of the mean square is lost in rounding."""


class InvalidArguments(Exception):
    """Its text says what a time needs of its arguments, as in "a positive mean"."""


def require(holds: bool | np.bool_, wanted: str) -> None:
    """Reject a time's arguments unless this holds. The message reads "`name` needs " and then `wanted`."""
    if not holds:
        raise InvalidArguments(wanted)


Sampler = Callable[[Variates, Longs, Floats], float]
"""A kernel (see `compiler.jit`) that draws one time, given a stream and an array that starts with `args`."""


@dataclass(frozen=True, eq=False)
class Phases:
    """A phase-type time (Neuts, 1981): the time until a Markov chain on the phases ends."""

    start: Floats
    """The chance of starting in each phase."""
    moves: Floats
    """The rates between phases, with 0 on the diagonal."""
    ends: Floats
    """The rate of ending from each phase."""

    @classmethod
    def in_series(cls, count: int, mean: float) -> "Phases":
        """The Erlang time with so many equal phases."""
        steps = np.eye(count + 1, k=1) * (count / mean)
        return cls(np.eye(count)[0], steps[:-1, :-1], steps[:-1, -1])


@dataclass(frozen=True, eq=False)
class BaseLaw(abc.ABC):
    """A time with numbers for its arguments. This much serves the simulator and the diffusion method."""

    mean: float
    scv: float
    """The squared coefficient of variation: the variance over the square of the mean."""
    phases: Phases | None = field(default=None, kw_only=True)
    """If given, the exact method writes these into its Markov chain, and has no need to integrate."""

    @staticmethod
    @abc.abstractmethod
    def sampler() -> Sampler:
        """The kernel that draws times of this family."""

    @property
    @abc.abstractmethod
    def args(self) -> tuple[float, ...]:
        """The numbers that the sampler reads."""

    @abc.abstractmethod
    def chance_within(self, time: float) -> float:
        """P(X <= time), or an upper bound on it, for a finite time of 0 or more."""

    @abc.abstractmethod
    def chance_beyond(self, times: Floats) -> Floats:
        """P(X > time), or an upper bound on it, for rising times from the mean on."""

    @property
    @abc.abstractmethod
    def is_heavy_tailed(self) -> bool:
        """Whether P(X > time) falls more slowly than every exponential, as a queue's length then may."""

    @property
    def ages(self) -> bool:
        """True only if its hazard rate never falls. The simulator then need not look for very long times."""
        return False

    @property
    def tail_index(self) -> float:
        """The α for which P(X > time) falls like time^-α. It is infinite if every moment is finite."""
        return math.inf

    def has_moment(self, order: float) -> bool:
        """Whether E[X^order] is finite. Without the second moment `scv` is infinite, as `mean` may be."""
        return order < self.tail_index

    @property
    def atoms(self) -> tuple[float, ...]:
        """The times that have a chance of their own, rising. A time with any takes no others."""
        return ()


class Density(BaseLaw):
    """A time with a density. The exact method integrates over it, and finds its transform by quadrature.

    The density must be smooth and positive within the support, apart from the kinks, and bounded except at 0.
    The *normal score* of a time t is the z with Φ(z) = P(X <= t). Equal steps in it resolve both tails.
    """

    @property
    @abc.abstractmethod
    def support(self) -> tuple[float, float]:
        """The shortest time and the longest, which may be infinite."""

    @property
    @abc.abstractmethod
    def kinks(self) -> tuple[float, ...]:
        """The times within the support at which the density or one of its derivatives jumps."""

    @abc.abstractmethod
    def cdf(self, times: Floats) -> Floats:
        """P(X <= time) for any times of 0 or more, with a small relative error even where it is tiny."""

    @abc.abstractmethod
    def survival(self, times: Floats) -> Floats:
        """P(X > time), likewise."""

    @abc.abstractmethod
    def quantile(self, below: Floats, above: Floats) -> Floats:
        """The times with these values of `cdf` and `survival`. The smaller of the two has the digits."""

    @abc.abstractmethod
    def log_density(self, times: Floats) -> Floats:
        """Up to an added constant, for times within the support."""

    def chance_within(self, time: float) -> float:
        return float(self.cdf(np.array([time]))[0])

    def chance_beyond(self, times: Floats) -> Floats:
        return self.survival(times)

    @property
    def is_flat(self) -> bool:
        """True only if the density is constant on the support, which then needs no finer panels."""
        return False

    @property
    def breaks(self) -> tuple[float, ...]:
        """The positive times where the density is not smooth. Each makes its transform decay slowly."""
        return tuple(sorted(time for time in (*self.support, *self.kinks) if 0 < time < math.inf))

    def time_at(self, scores: Floats) -> Floats:
        """The times with these normal scores."""
        from scipy import special

        with np.errstate(divide="ignore"):
            return self.quantile(special.ndtr(scores), special.ndtr(-scores))

    def landmarks(self, scores: Floats) -> Floats:
        """`time_at` for a few scores. It loads no SciPy unless the family needs that."""
        with np.errstate(divide="ignore"):
            return self.quantile(normal_tail(-scores), normal_tail(scores))

    def score_at(self, times: Floats) -> Floats:
        """The normal scores of these times."""
        from scipy import special

        below = self.cdf(times)
        return np.asarray(np.where(below < 0.5, special.ndtri(below), -special.ndtri(self.survival(times))))

    def log_score_density(self, scores: Floats) -> Floats:
        """Up to an added constant. A family whose `time_at` is only approximate must correct for it here."""
        return -(scores**2) / 2

    def last_score(self) -> float | None:
        """The score past which the tail adds nothing to the mean square; None if that is out of reach."""
        from scipy import special

        scores = np.arange(LAST_SCORE, _HIGHEST_SCORE + 1)
        with np.errstate(over="ignore"):
            log_squares = 2 * np.log(self.time_at(scores) / self.mean) + special.log_ndtr(-scores)
        enough = scores[log_squares < math.log(_NEGLIGIBLE_SQUARE * (1 + self.scv))]
        return float(enough[0]) if len(enough) else None


def normal_tail(scores: Floats) -> Floats:
    """P(Z > score) for a standard normal Z, without SciPy, which is slow to load."""
    return np.array([math.erfc(score) / 2 for score in (scores / math.sqrt(2)).tolist()])
