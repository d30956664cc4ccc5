"""The fits of general times, and the reading of an error from a series of answers."""

import math

import numpy as np
import pytest
from scipy import integrate

from sojourn.compiler.ir.distributions.constant import constant
from sojourn.compiler.ir.distributions.gamma import gamma
from sojourn.compiler.ir.distributions.lognormal import lognormal
from sojourn.compiler.ir.distributions.pareto import pareto
from sojourn.compiler.ir.distributions.pick import pick
from sojourn.compiler.ir.distributions.triangular import triangular
from sojourn.compiler.ir.distributions.uniform import uniform
from sojourn.compiler.ir.distributions.weibull import weibull
from sojourn.runtime.exact.ages.convergence import Reading, limit
from sojourn.runtime.exact.ages.fits import family_of


def transform(phases, s):
    leaving = phases.moves.sum(axis=1) + phases.ends
    return phases.start @ np.linalg.solve(np.diag(s + leaving) - phases.moves, phases.ends)


def true_transform(law, s):
    if law.atoms:
        return np.exp(-s * np.array(law.atoms)) @ getattr(law, "chances", [1.0])

    def discounted(time):
        return math.exp(-s * time) * law.cdf(np.array([time]))[0]

    return s * integrate.quad(discounted, 0, 40 / s, points=law.breaks or None, epsabs=1e-12, limit=200)[0]


@pytest.mark.parametrize(
    "law",
    [
        constant(1.5),
        pick([0.5, 2], [0.3, 0.7]),
        uniform(0, 2),
        triangular(0.2, 0.5, 1.5),
        gamma(1, 2.5),
        weibull(4, 1),
        lognormal(1, 2),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_fit_has_the_transform_of_its_time(law):
    family = family_of(law, 1.0)
    phases = family.fit(family.order_at(20)).phases
    for s in (0.3, 1.0, 4.0):
        assert transform(phases, s) == pytest.approx(true_transform(law, s), abs=1e-8)


@pytest.mark.parametrize("law", [pareto(3, 1), gamma(1, 1e-6)])
def test_times_that_no_few_phases_fit(law):
    assert family_of(law, 1.0) is None


ORDERS = np.array([4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24])


def limit_of(values, waits=0 * ORDERS):
    readings = [Reading(value, wait) for value, wait in zip(values, waits, strict=True)]
    return limit(readings, [[order**-5.0] for order in ORDERS], is_even=True)


@pytest.mark.parametrize("power", [1, 2, 3, 6])
@pytest.mark.parametrize("frequency", [0, 1, 2.5])
def test_the_error_covers_a_series_that_converges(power, frequency):
    found = limit_of(1 + np.cos(frequency * ORDERS) / ORDERS**power)
    assert found or frequency
    assert found is None or abs(found.value - 1) <= found.error


@pytest.mark.parametrize("drift", [ORDERS, np.log(ORDERS), ORDERS**2])
def test_a_small_drift_is_no_convergence(drift):
    assert limit_of(0.5 + 1e-7 * drift) is None


def test_a_value_that_holds_still_while_its_wait_grows_is_no_answer():
    assert limit_of(1.0 + 0 * ORDERS, ORDERS**3.0) is None
