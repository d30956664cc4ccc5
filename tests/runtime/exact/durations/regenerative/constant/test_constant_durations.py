"""Chances, atoms and densities of durations under constant clocks, against closed forms."""

import math
import random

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
from sojourn.runtime.exact.durations.regenerative.law import RegenerativeLaw
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.measures.requests import DurationRequest

WAIT = "stay(line, until = place == 1)"
CONSTANTS = [
    "constant(1)",
    "constant(0.5)",
    "constant(1.5)",
    "constant(2) speed 2",
    "pick([0.5, 1.5], [0.6, 0.4])",
    "pick([0, 1], [0.2, 0.8])",
]
TWO_UNITS = """state down: 0..2
event fail when down < 2 rate {} * (2 - down) -> down += 1
event mend when down == 1 after constant(1) -> down = 0"""


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(110):
        yield


class Law:
    """A duration of a spec whose unbounded variables are cut off, as shares of those that are kept."""

    def __init__(self, text, duration, cut=None):
        instance = sojourn.loads(f"{text}\nmeasure m = var({duration})")._checked.bind({})
        query = next(term.value for term in walk(list(instance.flat.measures.values())) if term.op == "query")
        process = Process(explore(instance, 10**6, dict.fromkeys(instance.unbounded, cut)), 10**6)
        duration = query.of_duration.duration
        followed = follow(process, duration, instance.constants, 10**6, duration.is_long_run)
        model = process.reflected() if duration.is_long_run else None
        keeps_endless = model is None and not duration.ended_by
        self.law = RegenerativeLaw(DurationProblem(model, followed, keeps_endless, 1e-10, Effort(2, 1000)))
        self.weight = self.values("moment", 0)[0]

    def ask(self, kind, *times, order=0):
        return self.law.estimate([DurationRequest(kind, None, time, order) for time in times])

    def values(self, kind, *times, order=0):
        return np.array([cut.estimate.value for cut in self.ask(kind, *times, order=order)])

    def check(self, kind, times, truth, relative=1e-9, order=0):
        """Each value is within its error of the truth, and the error is small beside the value."""
        for time, cut in zip(times, self.ask(kind, *times, order=order), strict=True):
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


def test_a_busy_period_has_borels_law():
    law = Law(single_server(0.4), "spell(n > 0)", 50)
    law.check("atom", [1, 2, 30], lambda t: borel(0.4, t))
    law.check("above", [1, 2.5, 30], lambda t: 1 - sum(borel(0.4, k) for k in range(1, int(t) + 1)))
    law.check("density", [1, 1.5], lambda t: 0)
    assert law.ask("atoms", 3)[0].estimate.values.tolist() == [1, 2, 3]
    assert law.ask("atom", 2.5)[0].estimate[:2] == law.ask("below", 1)[0].estimate[:2] == (0, 0)


def test_last_come_first_served():
    law = Law(single_server(0.4) + ", arrive joins at min(n + 1, 2)", WAIT, 24)
    # A job that finds the server busy is served when the clock next fires, unless another comes first.
    law.check("below", [0.3, 1], lambda t: 0.6 - mpmath.expm1(-0.4 * t))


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


def test_a_picked_service_of_nothing_thins_the_arrivals():
    law = Law(single_server(1, "pick([0, 1], [0.6, 0.4])"), "stay(line)", 80)
    law.check("above", [1, 2.5], lambda t: 1 - 0.6 * erlang(0.4, t) - 0.4 * erlang(0.4, t - 1))
    law.check("atom", [0, 1], lambda t: 0.6 * (0.4 if t else 0.6))


def test_later_rounds_reuse_the_work():
    law = Law(single_server(0.5), WAIT, 40)
    with cost.allowance() as first:
        law.ask("above", 20)
    with cost.allowance() as second:
        law.ask("above", *np.linspace(0, 20, 50).tolist())
    assert second.spent == 0 < first.spent


def test_a_time_long_after_every_duration_has_ended_costs_only_the_steps_until_then():
    law = Law(single_server(0.5), WAIT, 100)
    with cost.allowance(1.0):
        assert law.values("above", 1e9)[0] == 0


def test_the_excess_over_a_time_has_its_moments():
    text = """state done: bool
    event tick when not done after constant(1) -> done = true chance 0.25 -> skip otherwise"""
    law = Law(text, "passage(done)")
    for order in (1, 3):
        law.check(
            "above",
            [0, 2, 2.5, 300.25],
            lambda t, k=order: sum((n - float(t)) ** k * 0.75**n / 3 for n in range(int(t) + 1, 600)),
            order=order,
        )


def test_only_the_chosen_ending_counts():
    text = """state s: 0..2
    event quit when s == 0 rate 2 -> s = 1
    event expire when s == 0 after constant(1) -> s = 2"""
    law = Law(text, "passage(s > 0, ended_by = quit)")
    law.check("above", [0, 0.4], lambda t: mpmath.expm1(2 - 2 * t) / mpmath.expm1(2))
    law.check("above", [1, 7], lambda t: 0)


def test_the_error_covers_what_is_left_of_lives_that_have_fired():
    text = """state n: 0..2
    event arrive when n < 2 rate 12 -> n += 1
    event serve when n > 0 after constant(1) -> n -= 1
    event quit when n == 2 rate 24 -> n -= 1
    queue line: n, quit takes 2..2"""
    law = Law(text, "stay(line, ended_by = quit)")

    def empty(age):
        """The mean time for which the second place has been empty, by this age of a service."""
        return (24 * age - mpmath.expm1(-36 * age) / 3) / 36

    whole = mpmath.quad(
        lambda t: mpmath.exp(-24 * t) * empty(1 - t), [0, 1], method="gauss-legendre", maxdegree=5
    )
    law.check("density", [0.5, 0.999, 1 - 1e-7], lambda t: mpmath.exp(-24 * t) * empty(1 - t) / whole, 1e-4)


def test_pauses_lengthen_a_service():
    text = """state done: bool
    state up: bool = true
    event work when up and not done after constant(2) resume -> done = true
    event fail when up rate 0.3 -> up = false
    event mend when not up rate 5 -> up = true"""
    law = Law(text, "passage(done)")

    def mixed(function):
        return sum(
            mpmath.exp(-0.6) * mpmath.mpf(0.6) ** k / mpmath.factorial(k) * function(k) for k in range(1, 60)
        )

    law.check("below", [2], lambda t: 0)
    law.check("atom", [2], lambda t: mpmath.exp(-0.6))
    law.check(
        "above", [2, 2.1, 19], lambda t: mixed(lambda k: mpmath.gammainc(k, 5 * (t - 2), regularized=True))
    )


def test_an_outage_under_a_periodic_test_that_runs_beside_the_repair():
    text = """state s: 0..2
    event fail when s == 0 rate 0.01 -> s = 1
    event test after constant(30) -> s = if s == 1 then 2 else s
    event mend when s == 2 after constant(4) -> s = 0"""
    law = Law(text, "spell(s > 0)")
    rate = mpmath.mpf(0.01)

    def outlasts(time):
        """The unit is new 4 after a test, and mended 4 after the first test that follows its failure."""
        wait = min(max(time - 4, 0), 30)
        first = -mpmath.expm1(-rate * max(26 - wait, 0))
        return first + mpmath.exp(-26 * rate) * mpmath.expm1(-rate * (30 - wait)) / mpmath.expm1(-30 * rate)

    law.check("above", [3, 4, 10, 31.5, 34], outlasts)
    law.check("density", [3, 4, 30], from_the_right(lambda t: -outlasts(t)))


def random_queue(seed):
    """A small queue whose constant times are multiples of 0.5, and a duration of it."""
    rng = random.Random(seed)
    top = rng.choice([2, 3, 5])
    size = rng.choice(["1", "1", "pick([1, 2], [0.7, 0.3])"])
    constant = rng.choice(CONSTANTS)
    arrival, service = rng.choice(
        [("rate 0.7", f"after {constant}")] * 3
        + [("after erlang(2, 0.6)", f"after {constant}"), ("after constant(1.5)", "rate 0.9")]
    )
    lines = [
        f"state n: 0..{top}",
        "state up: bool = true",
        f"event arrive {arrival} -> n = min({top}, n + {size})",
    ]
    trouble = rng.choice(
        ["none", "restart", "resume", "setup"] if "after" in service else ["none", "restart"]
    )
    rests = ", up = n > 1" if trouble == "setup" else ""
    resumes = " resume" if trouble == "resume" else ""
    again = rng.choice(["", " chance 0.8 -> skip otherwise"])
    lines.append(f"event serve when n > 0 and up {service}{resumes} -> n -= 1{rests}{again}")
    if trouble == "setup":
        lines.append(f"event warm when n > 0 and not up after {rng.choice(CONSTANTS)} -> up = true")
    elif trouble != "none":
        lines += ["event fail when up rate 0.3 -> up = false", "event mend when not up rate 2 -> up = true"]
    clauses, ending = rng.choice(["", ", arrive joins at min(n + 1, 2)"]), ""
    if trouble != "resume" and rng.random() < 0.5:
        lines.append("event quit when n > 1 rate 0.4 * (n - 1) -> n -= 1")
        clauses += ", quit takes 2..n"
        ending = rng.choice(["", ", ended_by = quit"])
    lines.append(f"queue line: n{clauses}")
    durations = [f"stay(line{ending})", f"stay(line, until = place == 1{ending})", "spell(n > 0)"]
    if trouble != "resume":
        durations.append(f"passage(n == {top})")
    return "\n".join(lines), rng.choice(durations)


@pytest.mark.parametrize("seed", range(8))
def test_the_parts_of_a_law_fit_each_other_and_its_mean(seed):
    law = Law(*random_queue(seed))
    end = 4.0
    points, weights = np.polynomial.legendre.leggauss(10)
    cuts = np.arange(0, end, 0.5)
    times = (cuts[:, None] + (points + 1) / 4).ravel().tolist()
    weights = np.tile(weights / 4, len(cuts))
    if isinstance(law.ask("above", end, order=1)[0], NotCovered):
        assert "resume" in random_queue(seed)[0]
    else:
        mean = weights @ law.values("above", *times) + law.values("above", end, order=1)[0]
        assert mean == pytest.approx(law.values("moment", 0, order=1)[0], rel=1e-10)
    whole = sum(law.values(kind, 1, 2.3, end) for kind in ("below", "atom", "above"))
    assert whole == pytest.approx([law.weight] * 3, rel=1e-10)
    atoms = law.ask("atoms", end - 0.1)[0].estimate.values.tolist()
    below = weights @ law.values("density", *times) + law.values("atom", *atoms).sum()
    assert below == pytest.approx(law.values("below", end)[0], rel=1e-10)
