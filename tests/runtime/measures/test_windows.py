"""Functions of a duration that are found from chances inside a window, and quantiles at atoms."""

import math
import random

import mpmath
import pytest
from support import assert_right, solve

from sojourn.runtime.measures.functions import levels

QUEUE = """
state n: 0..inf
event arrive rate 0.5 -> n += 1
event serve when n > 0 after {} -> n -= 1
queue line: n
let T = stay(line)
"""
# The passage is over after a time of mean 1, or with chance 3/4 never.
RACE = """
state s: {going, won, lost}
event win when s == going rate 0.25 -> s = won
event lose when s == going rate 0.75 -> s = lost
let T = passage(s == won)
"""
PICK = "pick([0.1, 0.3, 0.7], [0.25, 0.25, 0.5])"
GOMPERTZ = math.e * mpmath.e1(1)
"""E[log(1 + T)] and E[1 / (1 + T)], for an exponential time of mean 1."""


def life(time):
    return f"state up: bool = true\nevent fail when up after {time} -> up = false\nlet T = passage(not up)"


def measure(spec, text, method="exact"):
    return solve(f"{spec}\nmeasure m = {text}", method=method).measures["m"]


def check(spec, text, truth, method="exact"):
    found = measure(spec, text, method)
    assert_right(found, truth, relative=1e-8, known_to=1e-14)
    assert found.error <= 1e-7 * abs(truth)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("mean(T, given = T < 1e-9)", 5e-10 - 1e-18 / 12),
        ("var(T, given = T < 1e-7)", 1e-14 / 12),
        ("mean(exp(-1e9 * T))", 1 / (1 + 1e9)),
        ("mean(T * exp(-1e6 * T))", 1 / (1 + 1e6) ** 2),
        ("mean(exp(-((T - 3) / 1e-4)^2))", math.sqrt(math.pi) * 1e-4 * math.exp(2.5e-9 - 3)),
        ("mean(exp(-T), given = T > 50)", math.exp(-50) / 2),
        ("var(exp(-T))", 1 / 12),
        ("mean(0.9^T)", 1 / (1 - math.log(0.9))),
        ("mean(sqrt(T))", math.gamma(1.5)),
        ("mean(log(1 + T))", GOMPERTZ),
        ("mean(T / (1 + T))", 1 - GOMPERTZ),
        ("prob(log(T) > 3)", math.exp(-math.exp(3))),
        ("prob(1 / T > 4)", -math.expm1(-0.25)),
        ("prob(1 / (T - 1) < -2)", math.exp(-0.5) - math.exp(-1)),
        ("prob(exp(-T) > 0)", 1),
        ("quantile(sqrt(T), 0.5)", math.sqrt(math.log(2))),
    ],
)
def test_an_exponential_time(text, truth):
    check(life("exponential(1)"), text, truth)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("mean(1 - exp(-T))", 0.875),
        ("mean(1 - exp(-T), given = T < inf)", 0.5),
        ("mean(T^1.5, given = T < inf)", math.gamma(2.5)),
    ],
)
def test_a_passage_that_may_never_end(text, truth):
    check(RACE, text, truth)


def test_a_bounded_function_of_a_passage_with_no_mean():
    spec = QUEUE.format("exponential(0.5)").replace("inf", "inf = 1").replace("stay(line)", "passage(n == 0)")
    truth = mpmath.quad(lambda t: mpmath.exp(-t) * (mpmath.besseli(0, t) + mpmath.besseli(1, t)), [0, 4])
    check(spec, "mean(min(T, 4))", truth)


def test_the_transform_of_a_stay_under_constant_service():
    """By the formula of Pollaczek and Khinchine."""
    service = math.exp(-1)
    check(QUEUE.format("constant(1)"), "mean(exp(-T))", service / (1 + service))


def test_the_transform_of_a_diffusion_s_passage():
    spec = "state x: real 0..1 = 1\ndrift x = 0\nvariance x = 1\nlet T = passage(x <= 0)"
    late = [(k + 0.5) * math.pi for k in range(9)]
    weights = [(-1) ** k / root * math.exp(-(root**2) / 2) for k, root in enumerate(late)]
    discounts = [math.exp(-20) * root**2 / (root**2 + 40) for root in late]
    truth = math.fsum(a * b for a, b in zip(weights, discounts, strict=True)) / math.fsum(weights)
    check(spec, "mean(exp(-20 * T), given = T > 1)", truth, "diffusion")


def test_a_uniform_time():
    check(life("uniform(1, 3)"), "mean(exp(-T))", (math.exp(-1) - math.exp(-3)) / 2)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("mean(sqrt(T))", (0.1**0.5 + 0.3**0.5 + 2 * 0.7**0.5) / 4),
        ("prob(log(T) <= log(0.3))", 0.5),
        ("prob(sqrt(T) < sqrt(0.3))", 0.25),
        ("quantile(T, 0.25)", 0.1),
        ("quantile(T, 0.5)", 0.3),
        ("quantile(T, 0.5000001)", 0.7),
        ("quantile(T, 1)", 0.7),
    ],
)
def test_atoms(text, truth):
    check(life(PICK), text, truth)


def test_a_tie_that_the_error_leaves_open_reaches_to_the_next_atom(monkeypatch):
    monkeypatch.setattr(levels, "_TIE_ERROR", 0.0)
    found = measure(life(PICK), "quantile(T, 0.5)")
    assert (found.value, found.error) == pytest.approx((0.3, 0.4))


@pytest.mark.parametrize("seed", range(4))
def test_random_discounted_pieces(seed):
    rng = random.Random(seed)
    a, b, s = (rng.randint(1, 40) / 8 for _ in range(3))
    text = f"abs(T - {a}) * exp(-{s} * T) + min(log(1 + T), {b})"
    marks = sorted({0, a, math.expm1(b), 200})
    truth = mpmath.quad(
        lambda t: eval(text, {"T": t, "exp": mpmath.exp, "log": mpmath.log}) * mpmath.exp(-t), marks
    )
    check(life("exponential(1)"), f"mean({text})", truth)
