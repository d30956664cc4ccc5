"""Restarted clocks in the exact method, against closed forms."""

import math

import pytest
from support import assert_right, solve

WATCHDOG = """
state busy: bool
event begin when not busy rate 1 -> busy = true
event shock rate 0.5 -> restart finish
event finish when busy after {time} -> busy = false
measure busy_share = prob(busy)
"""
# A time with the transform f, begun again at rate r until it is through, takes (1 / f(r) - 1) / r on average.
TRANSFORMS = {
    "constant(2)": math.exp(-1),
    "erlang(2, 2)": 1.5**-2,
    "gamma(mean = 2, scv = 0.4)": 1.4**-2.5,
    "uniform(1, 3)": math.exp(-0.5) - math.exp(-1.5),
    "hyperexponential([0.5, 0.5], [1, 4])": 0.5 / 1.5 + 2 / 4.5,
    "exponential(0.5)": 0.5,
}


@pytest.mark.parametrize(("time", "transform"), TRANSFORMS.items())
def test_a_restart_that_changes_no_variable_repeats_the_work(time, transform):
    work = (1 / transform - 1) / 0.5
    assert_right(solve(WATCHDOG.format(time=time))["busy_share"], work / (1 + work))


@pytest.mark.parametrize(("time", "transform"), TRANSFORMS.items())
def test_a_restart_is_carried_through_instant_events_with_its_chance(time, transform):
    text = WATCHDOG.format(time=time).replace(
        "event shock rate 0.5 -> restart finish",
        """state hit: 0..2
event shock rate 2 -> hit = 1
event judge when hit == 1 instant
  -> hit = 2, restart finish chance 0.25
  -> hit = 2 otherwise
event clear when hit == 2 instant -> hit = 0""",
    )
    work = (1 / transform - 1) / 0.5
    assert_right(solve(text)["busy_share"], work / (1 + work))
