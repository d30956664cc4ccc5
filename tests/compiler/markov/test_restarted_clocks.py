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


GAP = """
state dead: bool
event beat when not dead rate {rate} -> restart bite
event bite when not dead after constant({limit}) -> dead = true
"""


def test_a_watchdog_waits_for_the_first_long_gap():
    measures = ["time_to(dead)", "var(passage(dead))", "reach(dead, by = 3)", "prob(passage(dead) <= 3)"]
    text = GAP.format(rate=1, limit=2) + "".join(f"measure m{i} = {m}\n" for i, m in enumerate(measures))
    solved = solve(text, method="exact")
    truths = [math.e**2 - 1, math.e**4 - 4 * math.e**2 - 1, 2 / math.e**2, 2 / math.e**2]
    for i, truth in enumerate(truths):
        assert_right(solved[f"m{i}"], truth)


@pytest.mark.parametrize(("rate", "limit", "time"), [(20, 2, 1e16), (1, 0, 0)])
def test_a_time_too_late_for_rounding_or_a_firing_at_time_zero_is_declined(rate, limit, time):
    text = GAP.format(rate=rate, limit=limit) + f"measure R = reach(dead, by = {time})"
    assert solve(text, method="exact")["R"].problem


def test_a_clock_that_is_restarted_as_it_falls_due_does_not_fire():
    text = """state worn: bool
    event fail after pick([300, 500, 700], [0.2, 0.3, 0.5]) -> worn = true, restart planned
    event planned after constant(500) -> worn = false, restart fail
    measure planned_rate = freq(planned)
    measure failures = count(fail, by = 600)"""
    solved = solve(text, method="exact")
    assert_right(solved["planned_rate"], 0.5 / 460)
    assert_right(solved["failures"], 0.5 + 0.2**2)


def test_maintenance_renews_a_machine_that_ages_only_while_it_works():
    text = """state mode: {work, idle, down}
    event rest when mode == work rate 2 -> mode = idle
    event go when mode == idle rate 3 -> mode = work
    event renew when mode == idle rate 1 -> mode = work, restart fail
    event fail when mode == work after constant(2) resume -> mode = down
    measure T = time_to(mode == down)"""
    # Renewals come at the rate 1/2 in working time, each unit of which brings half a unit of rest.
    assert_right(solve(text, method="exact")["T"], 1.5 * 2 * (math.e - 1))


SHOCKED = """
state n: 0..inf
event arrive rate 0.5 -> n += 1
event shock when n > {level} rate {rate} -> restart serve
event serve when n > 0 after constant(1) -> n -= 1
measure L = mean(n)
"""


def test_an_unbounded_queue_whose_services_are_repeated_is_an_m_g_1_queue():
    mean = 2 * (math.exp(0.5) - 1)
    square = mean**2 + 4 * (math.e - 1 - math.exp(0.5))
    truth = 0.5 * mean + 0.25 * square / (2 - mean)
    assert_right(solve(SHOCKED.format(level=0, rate=0.5), method="exact")["L"], truth)


def test_restarts_that_begin_far_past_the_cut_off_can_leave_no_long_run():
    assert "no long run" in solve(SHOCKED.format(level=10**6, rate=3), method="exact")["L"].problem


def test_a_restart_of_an_exponential_time_whose_speed_reads_time_does_nothing():
    text = """state n: 0..1
    event flip rate 1 + time -> n = 1 - n, restart fall
    event fall when n > 0 after exponential(2) speed 1 + time -> n = 0
    measure m = mean(n, at = 1)"""
    assert_right(solve(text, method="exact")["m"], (1 - math.exp(-6)) / 4)
