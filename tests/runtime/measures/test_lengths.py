"""Functions of a duration. The wait in M/M/1 is 0 with chance 1 - load, and otherwise exponential."""

import math
import random

import mpmath
import pytest
from support import assert_covers, assert_right, solve

QUEUE = """
param lambda = 0.75
state n: 0..inf
event arrive rate lambda -> n += 1
event serve when n > 0 rate 1 -> n -= 1
queue line: n
let T = stay(line, until = place == 1)
"""
LOAD, DECAY = 0.75, 0.25
# The passage is over after a time of mean 1, or with chance 3/4 never.
RACE = """
state s: {going, won, lost}
event win when s == going rate 0.25 -> s = won
event lose when s == going rate 0.75 -> s = lost
let T = passage(s == won)
"""


def measure(spec, text, **keywords):
    return solve(f"{spec}\nmeasure m = {text}", **keywords).measures["m"]


def tail(time):
    return LOAD * math.exp(-DECAY * time)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("prob(T == 0)", 1 - LOAD),
        ("prob(T < 0)", 0),
        ("prob(T >= 0)", 1),
        ("prob(T != 2)", 1),
        ("prob(T < inf)", 1),
        ("prob(60 * T > 30)", tail(0.5)),
        ("prob(0 < T <= 1e-3)", -LOAD * math.expm1(-DECAY * 1e-3)),
        ("prob(400 < T <= 401)", tail(400) - tail(401)),
        ("1 - prob(T <= 400)", tail(400)),
        ("prob(T^2 - 5 * T + 6 < 0)", tail(2) - tail(3)),
        ("prob((T - 1.1)^3 > 0)", tail(1.1)),
        ("prob((T - 1.1)^4 > 0)", 1),
        ("prob(1e-20 * T^2 + T > 2)", tail(2)),
        ("prob(stay(line)^2 + stay(line) < 1e-20)", DECAY * 1e-20),
        ("mean((T - 400.1)^4, given = T > 400.1)", 24 / DECAY**4),
        ("mean(min(T, inf) + max(T - inf, 0))", LOAD / DECAY),
        ("quantile((T - 1)^3, 0.99)", (math.log(LOAD / 0.01) / DECAY - 1) ** 3),
        ("mean(T^3)", LOAD * 6 / DECAY**3),
        ("mean(max(T - 2, 0))", tail(2) / DECAY),
        ("mean(min(T, 2))", (LOAD - tail(2)) / DECAY),
        ("mean(T, given = T > 0)", 1 / DECAY),
        ("var(60 * T, given = T > 100)", (60 / DECAY) ** 2),
        ("quantile(T, 0.2)", 0),
        ("quantile(T, 0.25)", 0),
        ("quantile(T, 0.3)", math.log(LOAD / 0.7) / DECAY),
        ("quantile(60 * T, 0.5, given = T > 0)", 60 * math.log(2) / DECAY),
        ("quantile(max(T - 1, 0), 0.99)", math.log(LOAD / 0.01) / DECAY - 1),
        ("density(T, at = 0)", LOAD * DECAY),
        ("density(60 * T, at = 120)", DECAY * tail(2) / 60),
    ],
)
def test_functions_of_a_wait(text, truth):
    assert_right(measure(QUEUE, text, method="exact"), truth, relative=1e-8, known_to=1e-13)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("mean(T)", math.inf),
        ("var(T)", math.inf),
        ("mean(-T^2)", -math.inf),
        ("prob(T == inf)", 0.75),
        ("prob(T < inf)", 0.25),
        ("prob(T >= 1)", 0.75 + 0.25 / math.e),
        ("mean(T, given = T < inf)", 1),
        ("mean(T * (T < inf))", 0.25),
        ("prob(T > 60, given = T < inf)", math.exp(-60)),
        ("mean(min(T, 1))", 0.75 + 0.25 * (1 - 1 / math.e)),
        ("quantile(T, 0.125)", math.log(2)),
        ("quantile(T, 0.5)", math.inf),
        ("quantile(T, 0.5, given = T < inf)", math.log(2)),
    ],
)
def test_a_passage_that_may_never_end(text, truth):
    assert_right(measure(RACE, text, method="exact"), truth)


@pytest.mark.parametrize("seed", range(8))
def test_random_polynomial_pieces(seed):
    rng = random.Random(seed)
    a, b, c, d = (rng.randint(1, 40) / 4 for _ in range(4))
    text = f"abs(T - {a}) * min(T, {b}) + (T > {c}) * (T - {d})**2"

    def f(time):
        return eval(text, {"T": time})

    truth = (1 - LOAD) * f(0) + mpmath.quad(
        lambda t: f(t) * DECAY * tail(t), [0, *sorted({a, b, c}), 50, 300]
    )
    assert_right(measure(QUEUE, f"mean({text.replace('**', '^')})", method="exact"), truth, 1e-8, 1e-13)


def test_the_slope_of_a_tail():
    assert_right(measure(QUEUE, "slope(prob(T > 2), lambda)"), tail(2) * (1 / LOAD + 2), relative=1e-6)


@pytest.mark.parametrize(
    ("spec", "text", "words"),
    [
        (QUEUE, "mean(floor(T))", "not made of smooth, monotone parts"),
        (QUEUE, "mean(exp(-(T - sqrt(T))^2))", "not made of smooth, monotone parts"),
        (QUEUE, "mean(exp(T))", "bounded neither"),
        (QUEUE, "prob(sqrt(T) > T)", "more than once"),
        (QUEUE, "prob(log(T) > 1)", "log(0) is undefined"),
        (QUEUE, "quantile(-T, 0.5)", "falls or jumps"),
        (QUEUE, "quantile(T, 1)", "may be infinite"),
        (QUEUE, "density(T^2, at = 1)", "scaled or shifted"),
        (QUEUE, "mean(T, given = T < 0)", "has no chance"),
        (QUEUE, "mean(stay(line, begun_by = serve))", "no stay is begun and ended"),
        (QUEUE, "mean(spell(n >= 0))", "no such spell begins"),
        (QUEUE.replace("0.75", "0"), "mean(T)", "no job joins this queue"),
        (RACE, "mean(passage(s == won, ended_by = lose))", "ever ends this passage"),
    ],
)
def test_refusals(spec, text, words):
    assert words in measure(spec, text, method="exact").problem


@pytest.mark.parametrize(("text", "truth"), [("-n", -229), ("1 / (n + 1)", 1 / 230)])
def test_a_quantile_among_low_values_that_a_cut_off_hides(text, truth):
    assert_right(measure(QUEUE.replace("0.75", "0.99"), f"quantile({text}, 0.1)"), truth)


def test_a_density_that_is_infinite_at_0():
    spec = QUEUE.replace("rate 1 ->", "after gamma(shape = 0.5, scale = 1) ->")
    assert measure(spec, "density(stay(line), at = 0)", method="exact").value == math.inf


@pytest.mark.parametrize("text", ["density(1e-320 * T, at = 1)", "prob(stay(line) < 5e-324)"])
def test_times_at_the_ends_of_the_floats(text):
    assert measure(QUEUE, text, method="exact").value == pytest.approx(0, abs=1e-300)


@pytest.mark.parametrize("text", ["mean(1 / T)", "var(T^-10)", "mean(exp(0.3 * T))", "mean(2^T)"])
def test_a_simulated_mean_that_may_be_infinite_is_refused(text):
    spec = QUEUE.replace(", until = place == 1", "")
    assert "may be infinite" in measure(spec, text, method="simulate").problem


@pytest.mark.parametrize(
    ("text", "truth"), [("mean(exp(-T))", 0.2), ("mean(log(T))", math.log(4) - 0.5772156649015329)]
)
def test_a_simulated_mean_of_a_tame_function(text, truth):
    spec = QUEUE.replace(", until = place == 1", "")
    assert_covers(measure(spec, text, method="simulate", tolerance=0.05), truth)
