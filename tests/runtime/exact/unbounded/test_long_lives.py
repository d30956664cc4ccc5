"""Pareto times beside an unbounded variable, against the Pollaczek-Khinchine formula and that for GI/M/1."""

import math

import mpmath
import pytest
from support import assert_right, solve


def queue(shape, load, *measures, arrivals=""):
    """Its mean service time is 1."""
    lines = [
        "state n: 0..inf",
        f"event arrive rate {load}{arrivals} -> n += 1",
        f"event serve when n > 0 after pareto({shape}, {(shape - 1) / shape!r}) -> n -= 1",
    ]
    return "\n".join([*lines, *(f"measure {each}" for each in measures)])


def moment(shape, order):
    return shape * ((shape - 1) / shape) ** order / (shape - order) if order < shape else math.inf


@pytest.mark.parametrize(("shape", "load"), [(2, 1e-6), (2.5, 0.5), (3, 0.3), (3.5, 0.7), (5, 0.8)])
def test_moments_are_right_or_infinite(shape, load):
    result = solve(queue(shape, load, "L = mean(n)", "V = var(n)", "idle = prob(n == 0)"), method="exact")
    waiting = load**2 * moment(shape, 2) / (2 * (1 - load))
    third = load**3 * moment(shape, 3) / (3 * (1 - load))
    assert_right(result["L"], load + waiting)
    assert_right(result["V"], third + waiting**2 + (3 - 2 * load) * waiting + load * (1 - load))
    assert_right(result["idle"], 1 - load)


def test_a_busy_period():
    spec = queue(2.5, 0.5, "B = time_to(n == 0)").replace("0..inf", "0..inf = 1")
    assert_right(solve(spec, method="exact")["B"], 2)


def test_a_level_that_falls_during_long_lives_has_a_light_tail():
    spec = """state n: 0..inf
    event arrive after pareto(1.5, 1.2) -> n += 1
    event serve when n > 0 rate 1 -> n -= 1
    measure L = mean(n)"""
    root = mpmath.findroot(lambda z: 1.5 * mpmath.expint(2.5, 1.2 * (1 - z)) - z, 0.2)
    assert_right(solve(spec, method="exact")["L"], 1 / 3.6 / (1 - root), known_to=1e-14)


def test_an_overloaded_queue_is_unstable_rather_than_infinite():
    assert "unstable" in str(solve(queue(1.5, 1.2, "L = mean(n)"), method="exact")["L"].problem)


@pytest.mark.parametrize(
    ("reward", "arrivals"), [("min(n, 1e9)", ""), ("n * exp(-n / 1e9)", ""), ("n", " / (1 + n / 1e12)")]
)
def test_a_change_far_out_is_not_taken_for_a_polynomial(reward, arrivals):
    spec = queue(2.5, 0.5, f"L = mean({reward})", arrivals=arrivals)
    assert "power tail" in str(solve(spec, method="exact")["L"].problem)
