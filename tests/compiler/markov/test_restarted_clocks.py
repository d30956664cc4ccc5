"""Restarted clocks in the exact method, against closed forms."""

import math

import pytest
from followed_laws import MOST
from support import assert_right, solve

import sojourn
from sojourn.compiler.markov.exploration import explore
from sojourn.compiler.markov.process import Process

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


def test_copies_of_a_general_time_change_their_colour_only_on_a_restart():
    text = """state ok: 0..3 = 3
    event fail after weibull(2, 9) copies ok -> ok -= 1
    event renew rate 0.1 -> ok = 3, restart fail"""
    space = explore(sojourn.loads(text)._checked.bind({}), MOST)
    process = Process(space, MOST, copies_together=True)
    working = space.column(0)[process.states]
    assert len(process.clocks) == 2
    for clock in process.clocks:
        assert clock.copies.tolist() == (working * clock.started).tolist()
        assert clock.firing.row_sums(clock.firing.weights).tolist() == clock.started.tolist()
        assert (clock.started | (working == 0))[clock.firing.targets].all()
        assert not process.graph.flow_into(clock.started)[clock.started].any()
