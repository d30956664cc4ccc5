"""The normal time, given that it is positive.

In standard deviations, 0 lies at the *cut* a = -mean / sd, and the time is u = Z - a, given Z > a. With the
normal hazard rate h(z) = φ(z) / P(Z > z), its survival function is exp(-H), where H(u) = ∫ h from a to a + u.
All is derived from H, since differences of normal chances lose their digits at short times and far cuts.
"""

import math
import sys
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.ir.distributions.base import Density, Sampler, require
from sojourn.compiler.ir.distributions.constant import Constant, constant
from sojourn.compiler.ir.distributions.exponential import Exponential
from sojourn.compiler.ir.variates import Variates
from sojourn.grammar.base.array_types import Floats, Longs

_FAR_CUT = 2.0
"""From here the moments come from a continued fraction, since h(a) - a cancels."""
_FRACTION_DEPTH = 200
"""At the cut a, n terms leave an error of about exp(-2 a sqrt(n)): here 1e-24."""
_SHORT_RULE = 10
"""Gauss points that integrate h to rounding, over a stretch in which log h changes by about 1 at most."""
_NEWTON_STEPS = 6
"""H is convex, and the first guess is within a tenth, so this many steps reach rounding."""
_ROUGH = 1e-3
"""Below this share of a short stretch, a quantile is better guessed from the hazard rate at 0."""
_NO_SPREAD = 1e-17
"""A deviation below this share of the mean is lost in rounding."""


def normal(mean: float, sd: float) -> "Normal | Constant | Exponential":
    """The arguments are those before the cut. As `sd` falls to 0, the time tends to max(mean, 0)."""
    require(math.isfinite(mean) and 0 <= sd < math.inf, "a finite mean, and a finite sd of 0 or more")
    if sd <= _NO_SPREAD * abs(mean):
        return constant(max(mean, 0.0))
    excess, scv = _moments(-mean / sd)
    if sd * excess < sys.float_info.min:
        return constant(0.0)
    return Normal(sd * excess, scv, centre=mean, sd=sd)


def _moments(cut: float) -> tuple[float, float]:
    """The mean of u, which is h(a) - a, and its scv, from E[u²] = 1 - a E[u].

    Laplace's continued fraction h(a) = a + 1 / (a + 2 / (a + ...)) gives both without subtraction.
    """
    if cut < _FAR_CUT:
        hazard = math.sqrt(2 / math.pi) * math.exp(-(cut**2) / 2) / math.erfc(cut / math.sqrt(2))
        excess = hazard - cut
        return excess, (1 - hazard * excess) / excess**2
    rest = 0.0
    for n in range(_FRACTION_DEPTH, 1, -1):
        rest = n / (cut + rest)
    return 1 / (cut + rest), rest * (cut + rest) - 1


def _draw(variates: Variates, stream: Longs, args: Floats) -> float:
    """By rejection: from normal times or, if most are negative, from exponential ones (Robert, 1995)."""
    centre, sd = args[0], args[1]
    if centre >= 0.0:
        time = 0.0
        while time <= 0.0:
            time = centre + sd * variates.normal(stream)
        return time
    cut = -centre / sd
    peak = 2.0 / (cut + math.sqrt(cut * cut + 4.0))
    while True:
        excess = variates.exponential(stream) * peak
        if 2.0 * variates.exponential(stream) > (excess - peak) * (excess - peak):
            return float(sd * excess)


@dataclass(frozen=True, eq=False)
class Normal(Density):
    """`centre` and `sd` are the mean and the standard deviation before the cut."""

    centre: float
    sd: float

    @staticmethod
    def sampler() -> Sampler:
        return _draw

    @property
    def args(self) -> tuple[float, ...]:
        return self.centre, self.sd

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
        return True

    def cdf(self, times: Floats) -> Floats:
        return -np.expm1(-self._cumulative_hazard(times))

    def survival(self, times: Floats) -> Floats:
        return np.exp(-self._cumulative_hazard(times))

    def quantile(self, below: Floats, above: Floats) -> Floats:
        """By Newton's method on H."""
        with np.errstate(all="ignore"):
            wanted = np.where(below < above, -np.log1p(-below), -np.log(above))
            times = self._first_guess(wanted)
            for _ in range(_NEWTON_STEPS):
                slopes = _hazard((times - self.centre) / self.sd) / self.sd
                steps = (wanted - self._cumulative_hazard(times)) / slopes
                times = times + np.where(np.isfinite(steps), steps, 0.0)
        return times

    def log_density(self, times: Floats) -> Floats:
        # Written about the peak, so that a narrow time and a far cut both keep their digits.
        if self.centre >= 0:
            return -(((times - self.centre) / self.sd) ** 2) / 2
        return -times / self.sd * (self._cut + times / self.sd / 2)

    @property
    def _cut(self) -> float:
        return -self.centre / self.sd

    @property
    def _short(self) -> float:
        """A stretch of u from 0 over which h changes little, and past which H does not cancel."""
        return 1 / max(1.0, abs(self._cut))

    def _cumulative_hazard(self, times: Floats) -> Floats:
        from scipy import special

        cut = self._cut
        with np.errstate(all="ignore"):
            lengths = times / self.sd
            if cut > 0:
                growth = np.log(_hazard(cut + lengths) / _hazard(np.array(cut)))
                totals = lengths * (cut + lengths / 2) + growth
            else:
                totals = special.log_ndtr(-cut) - special.log_ndtr((self.centre - times) / self.sd)
        points, weights = np.polynomial.legendre.leggauss(_SHORT_RULE)
        halves = np.minimum(lengths, self._short) / 2
        early = halves * (_hazard(cut + np.multiply.outer(halves, 1 + points)) @ weights)
        return np.where(lengths < self._short, early, totals)

    def _first_guess(self, hazards: Floats) -> Floats:
        """Times at which H is about this much."""
        from scipy import special

        cut = self._cut
        first = float(_hazard(np.array(cut)))
        # The slope of h lies between 0 and 1, and is near 1 past a far cut.
        early = np.where(hazards > 0, 2 * hazards / (first + np.sqrt(first**2 + 2 * hazards)), hazards)
        if cut >= _FAR_CUT:
            return np.where(hazards < math.inf, self.sd * early, math.inf)
        late = self.centre - self.sd * special.ndtri_exp(special.log_ndtr(-cut) - hazards)
        linear = np.where(hazards > 0, hazards / first, 0.0)
        return np.where(linear < _ROUGH * self._short, self.sd * linear, late)


def _hazard(scores: Floats) -> Floats:
    """φ(z) / P(Z > z), by the scaled complementary error function."""
    from scipy import special

    return np.asarray(math.sqrt(2 / math.pi) / special.erfcx(scores / math.sqrt(2)))
