"""`given` in the functions of a state, and `count` up to a target."""

import math
from fractions import Fraction

import pytest
from support import assert_covers, assert_right, solve

QUEUE = """
param lambda = 0.5
state n: 0..inf
event arrive rate lambda -> n += 1
event serve when n > 0 rate 1 -> n -= 1
"""
# Past any level the queue is that level plus a geometric number.
TRUTHS = {
    "mean(n, given = n > 3)": 5,
    "var(n, given = n > 3)": 2,
    "prob(n > 5, given = n > 3)": 0.25,
    "quantile(n, 0.8, given = n > 3)": 6,
    "mean(1 / n, given = n > 0)": math.log(2),
    "mean(n, given = n > 1, seen_by = serve)": 3,
}
LIFE = """
state down: 0..2
event fail when down < 2 rate 1 -> down += 1
event mend when down == 1 rate 3 -> down -= 1
"""


def measure(spec, text, **keywords):
    return solve(f"{spec}\nmeasure m = {text}", **keywords).measures["m"]


@pytest.mark.parametrize(("text", "truth"), TRUTHS.items())
def test_conditional_measures_of_a_queue(text, truth):
    assert_right(measure(QUEUE, text), truth)


def test_a_condition_far_in_the_tail_keeps_its_digits():
    assert_right(measure(QUEUE, "mean(n, given = n >= 300)"), 301)
    assert_right(measure(QUEUE, "1 - prob(n < 400, given = n >= 300)"), Fraction(1, 2**100))
    assert_right(measure(QUEUE, "quantile(n, 0.8, given = n >= 300)"), 302)


def test_chances_under_different_conditions_are_not_one_distribution():
    assert_right(measure(QUEUE, "1 - prob(n == 1, given = n > 0) - prob(n == 0, given = n < 2)"), -1 / 6)


def test_the_slope_of_a_conditional_mean():
    assert_right(measure(QUEUE, "slope(mean(n, given = n > 3), lambda)"), 4, relative=1e-7)


def test_simulated():
    assert_covers(measure(QUEUE, "mean(n, given = n > 3)", method="simulate", tolerance=0.02), 5)


def test_a_condition_without_a_chance_is_refused():
    assert "`given` has no chance" in measure(LIFE, "mean(down, given = down > 2, at = 1)").problem


def test_firings_until_a_target():
    """A first failure is followed by a second with chance 1/4, so there are 4 rounds."""
    assert_right(measure(LIFE, "count(fail, until = down == 2)"), 5)
    assert_right(measure(LIFE, "count(mend, until = down == 2)"), 3)
    assert_right(measure(LIFE, "count(fail, by = 2, until = down == 1)"), 1 - math.exp(-2))
