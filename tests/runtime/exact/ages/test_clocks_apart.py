"""General clocks that start apart, against closed forms and against models with a single clock."""

import math
import random

import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_right, solve

import sojourn
from sojourn.runtime.exact.ages import solver

ALGORITHM = "matrix-exponential"
QUEUE = """state n: 0..inf
event arrive after {} -> n += 1
event serve after {} copies min(n, {}) -> n -= 1
"""
UNIT = """state {0}: bool = true
event fail_{0} when {0} after {1} -> {0} = false
event mend_{0} when not {0} after {2} -> {0} = true
"""
NEARLY_EXPONENTIAL = "weibull(mean = {}, shape = 1 + 1e-10)"
"""The method cannot tell that it has phases, but the formulas for an exponential time hold."""


def exactly(text, tolerance=1e-4):
    return solve(text, method="exact", tolerance=tolerance)


def assert_fitted(measure, truth, relative=1e-4):
    assert ALGORITHM in measure.algorithm and "fits" in measure.note
    assert_right(measure, truth, relative, known_to=1e-9)
    assert measure.error <= relative * truth


def test_appointments_meet_spitzers_identity():
    text = QUEUE.format("constant(10)", "gamma(mean = 8, scv = 0.4)", 1)
    counts = np.arange(1, 1000)
    late = [stats.gamma.sf(10 * counts, 2.5 * counts + extra, scale=3.2) for extra in (1, 0)]
    truth = (8 * late[0] - 10 * late[1]).sum()
    assert_fitted(exactly(text + "measure Wq = mean(10 * max(0, n - 1))", 1e-7)["Wq"], truth, 1e-7)


@pytest.mark.parametrize("seed", range(2))
def test_arrivals_see_a_geometric_queue(seed):
    """The root of z = A(mu (1 - z)), for the transform A of a gamma time (Asmussen, 2003)."""
    rng = random.Random(seed)
    scv, load = rng.uniform(0.1, 3), rng.uniform(0.3, 0.95)
    root = optimize.brentq(lambda z: (1 + scv * (1 - z) / load) ** (-1 / scv) - z, 0, 1 - 1e-6, xtol=1e-15)
    measures = "measure p = prob(n >= 6, seen_by = arrive)\nmeasure v = var(n, seen_by = arrive)\n"
    text = QUEUE.format(f"gamma(1, {scv})", NEARLY_EXPONENTIAL.format(load), 1) + measures
    result = exactly(text + "measure q = quantile(n, 0.9, seen_by = arrive)", 1e-6)
    assert_fitted(result["p"], root**6)
    assert_fitted(result["v"], root / (1 - root) ** 2)
    assert result["q"].value == math.ceil(math.log(0.1, root)) - 1


def test_constant_service_meets_crommelins_equations():
    levels = np.arange(80)
    steps = stats.poisson.pmf(levels - np.maximum(levels - 2, 0)[:, None], 1.4)
    chances = np.linalg.matrix_power(steps, 4096)[0]
    text = QUEUE.format("exponential(1)", "constant(1.4)", 2) + "measure L = mean(n)"
    assert_fitted(exactly(text)["L"], chances @ levels)


def test_loss_is_insensitive_to_the_service_time():
    text = """state n: 0..3
    event arrive when n < 3 rate 1 -> n += 1
    event serve after weibull(mean = 2, shape = 1.7) copies n -> n -= 1
    measure B = prob(n == 3)"""
    assert_fitted(solve(text)["B"], 4 / 19, 1e-9)


def test_independent_units_multiply():
    units = {"a": ("weibull(2, 100)", "lognormal(5, 0.5)"), "b": ("gamma(80, 0.4)", "weibull(1.5, 4)")}
    measures = "measure U = prob({0})\nmeasure early = prob({0}, at = 60)"
    texts = {name: UNIT.format(name, *times) for name, times in units.items()}
    a, b = (solve(text + measures.format(f"not {name}")) for name, text in texts.items())
    both = exactly("".join(texts.values()) + measures.format("not a and not b"), 1e-3)
    for name in ("U", "early"):
        assert_fitted(both[name], a[name].value * b[name].value, 1e-3)


def test_block_replacement_keeps_its_constant_exact():
    """Each block is a new start, so the long run is the average over one of a model without the plan."""
    unit = UNIT.format("up", "weibull(2.5, 1000)", "lognormal(10, 0.5)")
    plan = "event plan after constant(500) -> up = true, restart fail_up\n"
    one = solve(unit + "measure f = count(fail_up, by = 500)\nmeasure early = count(fail_up, by = 200)")
    measures = "measure f = freq(fail_up)\nmeasure late = count(fail_up, by = 1700)\n"
    result = exactly(unit + plan + measures + "measure plans = count(plan, by = 1500)", 1e-6)
    assert_fitted(result["f"], one["f"].value / 500, 1e-6)
    assert_fitted(result["late"], 3 * one["f"].value + one["early"].value, 1e-6)
    assert_fitted(result["plans"], 3, 1e-6)


@pytest.mark.parametrize(
    "measure",
    ["mean(n)", "time_to(n == 4)", "reach(n == 4, avoid = n == 0 and seen)", "total(n, by = 3)"],
)
def test_a_queue_that_does_not_repeat_is_cut_off(measure):
    text = """state n: 0..inf
    state seen: bool
    event arrive after {} -> n += 1, seen = true
    event serve when n > 0 after lognormal(0.5, 0.3) -> n -= 1
    event leave when n > 1 rate (n - 1) / 2 -> n -= 1
    measure m = """
    truth = solve(text.format("exponential(1)") + measure)["m"].value
    assert_fitted(exactly(text.format(NEARLY_EXPONENTIAL.format(1)) + measure, 1e-3)["m"], truth, 1e-3)


def test_a_tick_beside_a_kink_is_within_its_error():
    text = UNIT.format("up", "uniform(5, 10.05)", "uniform(0.1, 0.3)")
    text += "event save when up after constant(2.5) -> skip\nmeasure m = count(save, until = not up)"
    assert_fitted(exactly(text, 5e-3)["m"], 2 + 2.6 / 5.05, 5e-3)


def is_declined(text):
    """Whether the exact methods refuse the measure `m`."""
    try:
        return exactly(text, 1e-2)["m"].value is None
    except sojourn.SolveError:
        return True


RACE = """state s: 0..2
state noise: bool
event flip after weibull(2, 0.5) -> noise = not noise
event one when s == 0 after {} -> s = 1
event two when s == 0 after {} -> s = 2
"""


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(
            RACE.format("constant(1)", "constant(1.01)") + "measure m = reach(s == 1 and noise)",
            id="a near tie",
        ),
        pytest.param(
            RACE.format("constant(1)", "exponential(1)") + "measure m = prob(s == 1 and noise, at = 1)",
            id="a time at a jump",
        ),
        pytest.param(
            QUEUE.format("pareto(2.5, 1)", "weibull(2, 1)", 1) + "measure m = mean(n)", id="a power tail"
        ),
        pytest.param(
            QUEUE.format("exponential(30)", "lognormal(1, 1)", 50) + "measure m = mean(n)", id="fifty copies"
        ),
    ],
)
def test_what_fits_cannot_settle_is_declined(text):
    assert is_declined(text)


@pytest.mark.parametrize("measure", ["prob(s < 2 and z)", "reach(s >= 2 and z)", "time_to(s >= 2 and z)"])
def test_a_move_that_bounded_times_forbid_is_not_believed(measure, monkeypatch):
    """`cross` never fires. It does under every fit, equally often both ways, so the chances hold still."""
    monkeypatch.setattr(solver, "_MOST_SECONDS", 0.35)
    text = """state s: 0..3
    state z: bool
    event flip after weibull(2, 3) -> z = not z
    event step after uniform(0, 1) -> s = if s < 2 then 1 - s else 5 - s, restart cross
    event cross after uniform(1.2, 2) -> s = 3 - s
    measure m = """
    assert is_declined(text + measure)


def test_a_chance_that_the_fits_round_to_0_is_not_called_0(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_SECONDS", 0.5)
    assert is_declined("""state s: 0..2
    state gone: bool
    event one when s == 0 after lognormal(1, 4) -> s = 1
    event two when s == 1 after weibull(0.5, 1) -> s = 2
    event go when not gone after weibull(2, 10000) -> gone = true
    measure m = prob(s < 2 and not gone, at = 3000)""")
