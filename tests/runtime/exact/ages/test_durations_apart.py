"""Durations under general clocks that start apart, against closed forms and models with a single clock."""

import math
import random

import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_right, solve

import sojourn

QUEUE = """state n: 0..inf
event arrive after {0} -> n += 1
event serve after {1} copies min(n, {2}) -> n -= 1
queue line: n, serve takes 1..min(n, {2})
let W = stay(line, until = place <= {2})
let S = stay(line)
"""
NEARLY_EXPONENTIAL = "weibull(mean = {}, shape = 1 + 1e-10)"
"""The method cannot tell that it has phases, but the formulas for an exponential time hold."""


def assert_fitted(text, truths, tolerance):
    """`truths` is by the text of a measure."""
    text += "".join(f"measure m{k} = {measure}\n" for k, measure in enumerate(truths))
    result = solve(text, method="exact", tolerance=tolerance)
    for k, truth in enumerate(truths.values()):
        assert "matrix-exponential" in result[f"m{k}"].algorithm
        assert_right(result[f"m{k}"], truth, tolerance, known_to=1e-9)


def test_a_stay_behind_exponential_services_is_exponential():
    """With z for the root of z = A(mu (1 - z)), its rate is mu (1 - z) (Asmussen, 2003)."""
    rng = random.Random(0)
    scv, load = rng.uniform(0.2, 1.5), rng.uniform(0.3, 0.6)
    root = optimize.brentq(lambda z: (1 + scv * (1 - z) / load) ** (-1 / scv) - z, 0, 1 - 1e-6, xtol=1e-15)
    rate = (1 - root) / load
    truths = {
        "mean(W)": root / rate,
        "prob(W == 0)": 1 - root,
        "prob(W > 2)": root * math.exp(-2 * rate),
        "prob(S < 1)": -math.expm1(-rate),
        "var(S)": rate**-2,
        "density(S, at = 1)": rate * math.exp(-rate),
        "mean(min(S, 30))": -math.expm1(-30 * rate) / rate,
        "quantile(S, 0.9)": math.log(10) / rate,
        "mean(spell(n > 0))": 1 / rate,
    }
    assert_fitted(QUEUE.format(f"gamma(1, {scv})", NEARLY_EXPONENTIAL.format(load), 1), truths, 1e-4)


def test_the_mean_wait_under_a_heavy_load_meets_spitzers_identity():
    counts = np.arange(1, 200_000)
    late = [stats.gamma.sf(counts, 2.5 * counts + extra, scale=0.392) for extra in (1, 0)]
    truth = (0.98 * late[0] - late[1]).sum()
    assert_fitted(QUEUE.format("constant(1)", "gamma(0.98, 0.4)", 1), {"mean(W)": truth}, 1e-5)


def test_the_wait_for_constant_services_meets_crommelins_equations():
    """A job waits at most t in (D, 2 D) if those waiting 2 D - t before it, and those since, are under 4."""
    levels = np.arange(80)
    steps = stats.poisson.pmf(levels - np.maximum(levels - 2, 0)[:, None], 1.4)
    chances = np.linalg.matrix_power(steps, 4096)[0]
    prompt = stats.poisson.pmf(range(4), 0.8) @ np.cumsum(chances)[5:1:-1]
    truths = {"mean(W)": chances @ np.maximum(levels - 2, 0), "prob(W > 2)": 1 - prompt}
    assert_fitted(QUEUE.format("exponential(1)", "constant(1.4)", 2), truths, 1e-2)


@pytest.mark.parametrize(
    ("clause", "measure"),
    [
        ("", "mean(stay(line, until = place <= 1, ended_by = serve))"),
        (", arrive joins at 1", "mean(stay(line, until = place <= 1))"),
        (", serve takes 1..n", "var(stay(line))"),
        ("", "var(passage(n == 4))"),
        ("", "prob(passage(n == 4) > 5)"),
    ],
)
def test_fits_agree_with_the_embedded_chain(clause, measure):
    text = """state n: 0..4
    event arrive when n < 4 after {} -> n += 1
    event serve when n > 0 after lognormal(0.8, 0.3) -> n -= 1
    queue line: n{}
    """
    truth = solve(text.format("exponential(1)", clause) + "measure m = " + measure)["m"].value
    assert_fitted(text.format(NEARLY_EXPONENTIAL.format(1), clause), {measure: truth}, 1e-4)


def test_a_job_that_is_never_served_is_not_counted_by_littles_law():
    text = """state n: 1..2 = 1
    event arrive after weibull(2, 1) -> n = 2
    event serve when n == 2 after gamma(0.5, 0.4) -> n = 1
    queue line: n, serve takes 2..2
    """
    assert_fitted(text, {"mean(stay(line))": 0.5}, 1e-6)


def test_a_constant_that_is_kept_exact_begins_spells():
    text = """state up: bool = true
    event plan after constant(500) -> up = false
    event fail when up after weibull(2, 400) -> up = false
    event mend when not up after gamma(2, 0.4) -> up = true
    """
    assert_fitted(text, {"var(spell(not up, begun_by = plan))": 1.6}, 1e-5)


@pytest.mark.parametrize("measure", ["prob(S > 1.01)", "quantile(S, 0.3)", "density(W, at = 1)"])
def test_a_law_that_may_jump_is_declined(measure):
    with pytest.raises(sojourn.SolveError, match="can jump"):
        solve(QUEUE.format("exponential(1)", "constant(1)", 2) + f"measure m = {measure}", method="exact")


def test_a_tail_past_the_phases_of_every_fit_is_within_its_error():
    text = """state n: 0..1
    event arrive after weibull(2, 1) -> n = 1
    event serve when n > 0 after lognormal(0.3, 1) -> n = 0
    queue line: n
    measure m = prob(stay(line) > 100)"""
    tail = solve(text, method="exact", tolerance=1e-3)["m"]
    truth = stats.lognorm.sf(100, math.sqrt(math.log(2)), scale=0.3 / math.sqrt(2))
    assert abs(tail.value - truth) <= tail.error < 1e-7
