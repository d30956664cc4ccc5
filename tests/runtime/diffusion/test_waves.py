"""Sines and cosines of a diffusion's state, which turn more often than any samples would show."""

import math

import mpmath
from support import assert_right, solve


def test_a_fast_wave_in_a_reward():
    result = solve(
        "state x: real -inf..inf = 0 drift x = -x variance x = 2 "
        "measure p = prob(sin(40 * x + 1) > 0.5) measure m = mean(cos(x), at = 1)"
    )
    assert_right(result["p"], 1 / 3)
    assert_right(result["m"], math.exp(math.expm1(-2) / 2))


def test_a_washboard_potential():
    def moment(k):
        return mpmath.quad(lambda x: x**k * mpmath.exp(-x * x / 20 - 3 * mpmath.cos(x)), range(0, 41, 2))

    text = "state x: real -inf..inf = 0 drift x = 3 * sin(x) - x / 10 variance x = 2 measure m = mean(x^2)"
    assert_right(solve(text)["m"], moment(2) / moment(0))
