"""The simulator on clocks that are drawn afresh."""

import math

import pytest
from support import assert_covers

import sojourn


def simulate(spec, **options):
    return sojourn.loads(spec).simulate(**{"max_events": 4 * 10**6, "tolerance": 0.02, "jobs": 1} | options)


def replacement(life, age):
    return f"""state worn: bool
    event fail after {life} -> worn = true, restart planned
    event planned after constant({age}) -> worn = false, restart fail
    measure cost = 5 * freq(fail) + freq(planned)
    """


@pytest.mark.parametrize(
    ("life", "age", "cost"),
    [
        ("weibull(2.5, 1000)", 493.047, 0.0034620427387892683),
        ("uniform(600, 1000)", 500, 1 / 500),
        ("uniform(600, 1000)", 1500, 5 / 800),
        ("pareto(0.5, 1)", 4, 3 / 3),
    ],
)
def test_age_replacement(life, age, cost):
    found = simulate(replacement(life, age))["cost"]
    assert_covers(found, cost)
    assert found.error < 0.03 * cost


@pytest.mark.parametrize(
    "kick", ["restart alarm", "x = true event pass when x instant -> x = false, restart alarm"]
)
def test_a_timeout_fires_only_in_long_gaps(kick):
    found = simulate(f"""state x: bool event kick rate 1 -> {kick}
        event alarm after constant(2) -> x = false
        measure f = freq(alarm) measure early = count(alarm, by = 3)""")
    assert_covers(found["f"], 1 / math.expm1(2))
    assert_covers(found["early"], 2 * math.exp(-2))


def test_a_clock_that_is_due_at_the_same_moment_does_not_fire():
    found = simulate("""state x: bool
        event first after constant(1) -> restart second
        event second after constant(1) -> x = true
        measure seen = reach(x, by = 10)""")
    assert found["seen"].value == 0


def test_a_paused_clock_is_dropped():
    found = simulate("""state step: 0..3 state done: bool
        event tick when step < 3 after constant(1) -> step += 1
        event wipe when step == 1 after constant(0.5) -> restart work
        event work when step != 1 after constant(1.25) resume -> done = true
        measure t = time_to(done)""")
    assert found["t"].value == pytest.approx(3.25)


@pytest.mark.parametrize("queue", ["", "queue line: n, serve takes 1..n"])
def test_every_copy_is_drawn_afresh(queue):
    found = simulate(f"""state n: 0..2 = 1 state late: bool
        event join when not late after constant(1) -> n += 1, late = true
        state wiped: bool event wipe when not wiped after constant(1.5) -> wiped = true, restart serve
        event serve after constant(2) copies n -> n -= 1
        {queue}
        measure both = mean(n, at = 3.4) measure none = mean(n, at = 3.6)""")
    assert (found["both"].value, found["none"].value) == (2, 0)
