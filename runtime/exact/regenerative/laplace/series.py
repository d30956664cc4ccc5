"""Sums a Fourier series under ever wider Gaussian windows, and judges the rest by how the sums change."""

import math

import numpy as np
from scipy import special

from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.regenerative.laplace.spectrum import DEVIATIONS, Contour, Terms

GROWTH = 1.5
"""Of the number of terms, from one cut to the next."""
EDGE_SHARE = 0.05
"""The width of the cut's edge, as a share of the terms."""
_SLOWEST = 0.93
"""Changes must shrink by this factor for their sum to be trusted."""
_EXTRAPOLATIONS = 5
"""Powers of 1 / N that may be removed at a jump."""
NOISE_FLOOR = 6
"""Rounding alone can make the later terms seem to add this many times itself: see `_tails`."""
_LEAST_TAIL = 5
"""However fast changes shrink, those to come are put at this many times the last."""
_TAIL_MARGIN = 3
"""On the sum of a geometric series of changes, and on a change that is only rounding."""
_BAND_BEFORE = 0.1
"""One band can fall on a zero of the spectrum, so this share of the band before it counts too."""
_CONJUGATE_NOISE = 5
"""Adding half of a jump, as measured by the conjugate series, magnifies rounding this much."""
_TINY = 1e-300
"""Stands for 0 in a divisor."""
_ROUNDED_CUT = 0.999
"""Keeps a cut that equals the least but for rounding."""


def fewest_terms(contour: Contour) -> float:
    """The count that gives two sums to compare."""
    return GROWTH * _least_cut(contour)


def summed(terms: Terms, count: float, contour: Contour, breaks: bool) -> tuple[Floats, Floats, Floats]:
    """By column: the sum of so many terms, what later ones may add, and the rounding.

    With `breaks`, the time may be that of a jump or a kink, and the value is the limit from the right.
    """
    cuts = count / GROWTH ** np.arange(_EXTRAPOLATIONS + 3, -1, -1)
    usable = cuts[cuts > _ROUNDED_CUT * _least_cut(contour)]
    sums = np.array([_cut_sum(terms, cut, contour) for cut in usable])
    noise = 2 * np.sqrt((terms.noise**2).sum(axis=0)) + terms.skipped
    latest = sums[-1].real
    tails = _tails(sums, noise)
    if not breaks:
        return latest, tails, noise
    scaled = int((cuts * EDGE_SHARE >= contour.edge).sum())
    return _from_the_right(sums[-scaled:], latest, tails, noise)


def _least_cut(contour: Contour) -> float:
    return 2 * DEVIATIONS * contour.edge


def _cut_sum(terms: Terms, count: float, contour: Contour) -> Numbers:
    """The series under a window that has fallen to nothing by so many terms."""
    edge = max(contour.edge, EDGE_SHARE * count)
    return np.asarray(special.ndtr((count - terms.numbers) / edge - DEVIATIONS) @ terms.values)


def _tails(sums: Numbers, noise: Floats) -> Floats:
    """What all later changes of a sequence may add up to; infinite unless they shrink or are rounding."""
    last = np.abs(sums[-1] - sums[-2])
    tails = np.full(len(last), np.inf)
    if len(sums) > 2:
        before = np.abs(sums[-2] - sums[-3])
        ratios = last / np.maximum(before, _TINY)
        shrinking = ratios < _SLOWEST
        series = last * np.maximum(_LEAST_TAIL, _TAIL_MARGIN / (1 - np.minimum(ratios, _SLOWEST)))
        tails[shrinking] = np.maximum(series, _BAND_BEFORE * before)[shrinking]
    return np.where(last <= 2 * noise, _TAIL_MARGIN * last, tails)


def _from_the_right(
    sums: Numbers, values: Floats, tails: Floats, noise: Floats
) -> tuple[Floats, Floats, Floats]:
    """Sharpens the values where the time is that of a jump or a kink.

    With N terms the sum is the midpoint of a jump J, plus a series in 1 / N, and its conjugate falls like
    (J / π) log N. So half of J is added, and the powers of 1 / N are removed by Richardson's extrapolation.
    """
    sequence = sums[1:].real - math.pi / (2 * math.log(GROWTH)) * np.diff(sums, axis=0).imag
    magnified = _CONJUGATE_NOISE * noise
    for power in range(1, _EXTRAPOLATIONS + 2):
        if len(sequence) < 3:
            break
        # One small change can be a change of sign, so the one before it counts as well.
        earlier = np.abs(sequence[-2] - sequence[-3]) / GROWTH**power
        remainder = np.maximum(_tails(sequence, magnified), 2 * earlier)
        better = remainder + magnified < tails + noise
        values = np.where(better, sequence[-1], values)
        tails = np.where(better, remainder, tails)
        noise = np.where(better, magnified, noise)
        sequence = sequence[1:] + np.diff(sequence, axis=0) / (GROWTH**power - 1)
        magnified = magnified * (1 + 1 / (GROWTH**power - 1))
    return values, tails, noise
