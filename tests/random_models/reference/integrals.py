"""Integrals over time in ball arithmetic, and the densities and tails of times."""

from functools import cache
from itertools import pairwise

from flint import arb

from ..case import Unsuitable, give_or_take

STEP, REACH = 2.0**-4, 4.75
"""The rule's points come within 1e-78 of each end, which is enough for a pole like t^-0.75."""
WIDEST = 1e-12


@cache
def _tanh_sinh():
    """Each point's share of the way along a panel, and its weight (Takahasi and Mori, 1974)."""
    count, points = int(REACH / STEP), []
    for k in range(-count, count + 1):
        share = 1 / (1 + (-arb.pi() * arb(k * STEP).sinh()).exp())
        points.append((share.mid(), (STEP * arb.pi() * arb(k * STEP).cosh() * share * (1 - share)).mid()))
    return points


class Rule:
    """For functions that are smooth between the cuts, and negligible outside them."""

    def __init__(self, cuts):
        panels = list(pairwise(map(arb, sorted(set(cuts)))))
        self.points = [
            (low + (high - low) * share).mid() for low, high in panels for share, _ in _tanh_sinh()
        ]
        self.weights = [(high - low) * weight for low, high in panels for _, weight in _tanh_sinh()]

    def sum(self, values):
        """From the values at `points`. It is known as well as half of the points agree with all."""
        terms = [value * weight for value, weight in zip(values, self.weights, strict=True)]
        size = len(_tanh_sinh())
        whole = sum(terms, arb(0))
        half = 2 * sum(term for k, term in enumerate(terms) if k % size % 2 == 0)
        if not abs(whole - half) <= WIDEST * abs(whole):
            raise Unsuitable
        return give_or_take(whole, abs(whole - half))

    def integral(self, function):
        return self.sum(map(function, self.points))


def cuts_of(law):
    """Where the law has a kink or most of its shape. Beyond the last, its tail is below 1e-60."""
    if law.name in ("constant", "uniform"):
        return list(law.arguments)
    cuts = [float(law.moment(1)) * share for share in (0.1, 0.5, 1, 2)]
    while survival(law, arb(cuts[-1])) > 1e-60:
        cuts.append(cuts[-1] * 4)
    return cuts


def survival(law, time):
    """P(X > time)."""
    if law.name == "constant":
        return arb(int(time < law.arguments[0]))
    if law.name == "uniform":
        low, high = map(arb, law.arguments)
        return arb(int(time < high)) if not low < time < high else (high - time) / (high - low)
    shape, scale = law.shape_and_scale()
    if law.name == "weibull":
        return (-((time / scale) ** shape).min(1e6)).exp()
    if law.name == "lognormal":
        return ((time / scale).log() / (shape * arb(2).sqrt())).erfc() / 2
    return (time / scale).mid().gamma_upper(shape.mid(), regularized=True)


def density(law, time):
    """It is 0 for a constant."""
    if law.name in ("constant", "uniform"):
        low, high = arb(law.arguments[0]), arb(law.arguments[-1])
        return 1 / (high - low) if low < time < high else arb(0)
    shape, scale = law.shape_and_scale()
    x = time / scale
    if law.name == "weibull":
        return shape / time * x**shape * survival(law, time)
    if law.name == "lognormal":
        z = x.log() / shape
        return (-z * z / 2).exp() / (time * shape * (2 * arb.pi()).sqrt())
    return (shape * x.log() - x - shape.lgamma()).exp() / time
