"""Chances, atoms and densities of durations under constant clocks, against closed forms."""

import math

import mpmath
import numpy as np
import pytest

import sojourn
from sojourn.compiler.ir.terms import walk
from sojourn.compiler.markov.exploration import explore
from sojourn.compiler.markov.following.follow import follow
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base import cost
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.durations.regenerative.births import birth_rates
from sojourn.runtime.exact.durations.regenerative.constant.law import ConstantLaw
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.measures.requests import DurationRequest

WAIT = "stay(line, until = place == 1)"
TWO_UNITS = """state down: 0..2
event fail when down < 2 rate {} * (2 - down) -> down += 1
event mend when down == 1 after constant(1) -> down = 0"""


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(150):
        yield


class Law:
    """A duration of a spec whose unbounded variables are cut off, as shares of all its births."""

    def __init__(self, text, duration, cut=None):
        instance = sojourn.loads(f"{text}\nmeasure m = var({duration})")._checked.bind({})
        query = next(term.value for term in walk(list(instance.flat.measures.values())) if term.op == "query")
        process = Process(explore(instance, 10**6, dict.fromkeys(instance.unbounded, cut)), 10**6)
        duration = query.of_duration.duration
        followed = follow(process, duration, instance.constants, 10**6, duration.is_long_run)
        model = process.reflected() if duration.is_long_run else None
        problem = DurationProblem(model, followed, model is None, 1e-10, Effort(2, 1000))
        births = birth_rates(problem)
        self.weight = births.born.values.sum()
        self.law = ConstantLaw(problem, births.lives, onward=None)

    def ask(self, kind, *times):
        return self.law.estimate([DurationRequest(kind, None, time) for time in times])

    def check(self, kind, times, truth, relative=1e-9):
        """Each value is within its error of the truth, and the error is small beside the value."""
        for time, cut in zip(times, self.ask(kind, *times), strict=True):
            value, error = cut.estimate.value / self.weight, cut.estimate.error / self.weight
            right = float(truth(mpmath.mpf(repr(time))))
            assert abs(value - right) <= error + 1e-14 * right, (kind, time)
            assert error <= relative * right + 1e-100, (kind, time)


def single_server(rate, service="constant(1)", top="inf"):
    return f"""state n: 0..{top}
    event arrive when n < {top} rate {rate} -> n += 1
    event serve when n > 0 after {service} -> n -= 1
    queue line: n"""


def erlang(load, time):
    """P(wait <= time) in M/D/1 with a service of 1."""
    load = mpmath.mpf(load)
    terms = (
        (load * (k - time)) ** k / mpmath.factorial(k) * mpmath.exp(load * (time - k))
        for k in range(int(mpmath.floor(time)) + 1)
    )
    return (1 - load) * sum(terms)


def from_the_right(function):
    step = mpmath.mpf(10) ** -30
    return lambda time: (function(time + step) - function(time)) / step


def borel(load, count):
    mean = mpmath.mpf(load) * count
    return mpmath.exp(-mean) * mean ** (count - 1) / mpmath.factorial(count)


@pytest.mark.parametrize(("load", "cut", "late"), [(0.5, 90, 55.5), (0.01, 30, 12.25)])
def test_a_wait_follows_erlangs_formula_into_the_far_tail(load, cut, late):
    law = Law(single_server(load), WAIT, cut)
    times = [0, 1e-9, 0.5, 1, 2.5, 3 - 1e-12, 3, 3 + 1e-12, late]
    assert 1 - erlang(load, mpmath.mpf(late)) < 1e-30
    law.check("above", times, lambda t: 1 - erlang(load, t))
    law.check("below", times[1:], lambda t: erlang(load, t))
    law.check("density", times, from_the_right(lambda t: erlang(load, t)))
    law.check("atom", times, lambda t: 0 if t else 1 - load)
    assert law.ask("atoms", 5)[0].estimate.values.tolist() == [0]


def test_a_stay_has_an_atom_at_the_service_time():
    law = Law(single_server(5, "constant(0.1 * 3) speed 3"), "stay(line)", 40)
    law.check("below", [0.05, 0.1], lambda t: 0)
    law.check("atom", [0.1, 0.3 / 3], lambda t: 0.5)
    law.check("atom", [0.1 + 1e-14, 0.2], lambda t: 0)
    law.check("above", [0.0999, 0.1, 0.3, 0.1 * 3, 0.77], lambda t: 1 - erlang(0.5, 10 * t - 1 + 1e-30))


@pytest.mark.parametrize("duration", ["spell(n > 0)", "stay(line)"])
def test_a_busy_period_has_borels_law_and_so_has_a_stay_that_it_holds_up(duration):
    text = single_server(0.4)
    if duration == "stay(line)":
        # The newest job is served first, by the clock that is running.
        text += ", arrive joins at 1"
    law = Law(text, duration, 50)
    if duration == "spell(n > 0)":
        law.check("atom", [1, 2, 30], lambda t: borel(0.4, t))
        law.check("above", [1, 2.5, 30], lambda t: 1 - sum(borel(0.4, k) for k in range(1, int(t) + 1)))
        law.check("density", [1, 1.5], lambda t: 0)
        assert law.ask("atoms", 3)[0].estimate.values.tolist() == [1, 2, 3]
    else:
        # A job that finds the server busy leaves when the clock next fires, unless another comes first.
        law.check("below", [0.3, 1], lambda t: -mpmath.expm1(-0.4 * t))


def test_a_finite_room_ends_the_tail():
    law = Law(single_server(2, top=2), WAIT)
    # One job in service is joined by the first arrival, which waits for the rest of the service.
    law.check("above", [0.25, 1 - 1e-7], lambda t: -mpmath.expm1(-2 * (1 - t)), relative=1e-7)
    law.check("above", [1, 1.5, 1e12], lambda t: 0)


@pytest.mark.parametrize("rate", [1.5, 50, 1e4])
def test_constant_arrivals_give_an_exponential_stay(rate):
    text = f"""state n: 0..inf
    event arrive after constant(1) -> n += 1
    event serve when n > 0 rate {rate} -> n -= 1
    queue line: n"""
    root = mpmath.findroot(lambda x: x - mpmath.exp(-rate * (1 - x)), 0)
    law = Law(text, "stay(line)", 70 if rate < 2 else 8)
    law.check("above", [x / rate for x in (0.01, 1, 40)], lambda t: mpmath.exp(-rate * (1 - root) * t))


@pytest.mark.parametrize(("rate", "times"), [(1e-3, [200.5, 1e6, 1e8]), (1e-9, [1e3, 1e10 + 0.5, 1e19])])
def test_a_lifetime_of_very_many_repairs(rate, times):
    law = Law(TWO_UNITS.format(rate), "passage(down == 2)")
    one = mpmath.mpf(rate)
    # By then only the transform's rightmost pole counts.
    pole = mpmath.findroot(lambda s: s - 2 * one * mpmath.expm1(-s - one), -2 * one**2)
    mended = mpmath.exp(-pole - one)
    residue = 2 * one**2 / (pole + one) * (1 - mended) / (1 + 2 * one * mended)
    law.check("density", times, lambda t: residue * mpmath.exp(pole * t))
    law.check("above", times, lambda t: -residue / pole * mpmath.exp(pole * t))
    law.check("below", times, lambda t: 1 + residue / pole * mpmath.exp(pole * t))
    law.check("below", [1e-9, 1e-3, 0.5], lambda t: mpmath.expm1(-one * t) ** 2)


@pytest.mark.parametrize("vacation", [2, 0.37, math.sqrt(2)])
def test_vacations_add_an_even_wait(vacation):
    text = f"""state n: 0..inf
    state away: bool = true
    event arrive rate 0.3 -> n += 1
    event serve when not away after constant(1) -> n -= 1, away = n == 1
    event back when away after constant({vacation!r}) -> away = n == 0
    queue line: n"""

    def chance(time):
        """By the decomposition of Fuhrmann and Cooper."""
        low = time - 1 - vacation
        ends = [low, *range(math.ceil(low), math.ceil(time - 1)), time - 1]
        with mpmath.workdps(25):
            return mpmath.quad(lambda x: erlang(0.3, x), ends, method="gauss-legendre") / vacation

    Law(text, "stay(line)", 30).check("below", [1.2, 2, 4.6], chance)


def test_later_rounds_reuse_the_work():
    law = Law(single_server(0.5), WAIT, 40)
    with cost.allowance() as first:
        law.ask("above", 20)
    with cost.allowance() as second:
        law.ask("above", *np.linspace(0, 20, 50).tolist())
    assert second.spent == 0 < first.spent


def test_a_speed_that_changes_within_a_life_is_declined():
    with pytest.raises(NotCovered, match="speed"):
        Law(single_server(0.5, "constant(1) speed n"), WAIT, 10)
