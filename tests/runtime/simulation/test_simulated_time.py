"""The simulator on models and measures that read `time`, against closed forms."""

from math import atan, cos, exp, inf, pi, sin, sqrt

import pytest
from support import assert_covers

import sojourn

UP = "state up: bool = true\n"
LEVEL = "state n: 0..inf\n"


def simulate(spec, **options):
    return sojourn.loads(spec).simulate(**{"max_events": 4 * 10**6, "tolerance": 0.03, "jobs": 1} | options)


def assert_all_cover(found, **truths):
    for name, truth in truths.items():
        assert_covers(found[name], truth)


def test_unlimited_servers_with_a_general_time():
    found = simulate(f"""period 24 {LEVEL}
        event arrive rate 3 + 3 * sin(pi * time / 12) -> n += 1
        event leave after constant(6) copies n -> n -= 1
        measure noon = mean(n, at = 36) measure L = mean(n) measure day = mean(n, given = time < 12)
        measure seen = mean(time, seen_by = arrive) measure weighed = mean(n * cos(pi * time / 12))""")
    swing = 36 / pi
    assert_all_cover(
        found, noon=18 + swing, L=18, day=18 + 2 * swing / pi, seen=12 - 12 / pi, weighed=-swing / 2
    )


@pytest.mark.parametrize(
    ("timing", "chance", "mean"),
    [
        ("rate 0.5 / sqrt(time)", 1, 2),
        ("rate 1 / (5 - time)", 1, 2.5),
        ("rate 100 * exp(-((time - 50) / 0.01)^2)", 1 - exp(-sqrt(pi)), inf),
        ("rate 0.5 / (1 + time)^2", 1 - exp(-0.5), inf),
        ("after uniform(0, 2) speed 2 * time", 1, 2 * sqrt(2) / 3),
    ],
)
def test_simulated_hazards(timing, chance, mean):
    found = simulate(f"""{UP} event fail when up {timing} -> up = false
        measure P = reach(not up) measure T = time_to(not up)""")
    assert_all_cover(found, P=chance, T=mean)


def test_panels_leave_the_law_of_a_firing_alone():
    spec = f"""{UP} event fail when up rate 0.3 * time^(-0.7) -> up = false
        measure R = survive(not up, by = 2) measure exposed = total(up * time^(-0.7), by = 2)"""
    found = simulate(spec, tolerance=1e-4, max_events=10**7)
    assert_all_cover(found, R=exp(-(2**0.3)), exposed=(1 - exp(-(2**0.3))) / 0.3)


def test_moments_and_integrals_on_a_certain_path():
    found = simulate(f"""{LEVEL} state armed: bool = true
        event test when armed and time % 24 == 8.1 instant -> n += 1, armed = false
        event arm when not armed and time % 24 > 9 instant -> armed = true
        measure late = mean(n * (time == 2408.1), at = 2408.1) measure before = count(test, by = 2408.09)
        measure third = time_to(time > 20 * n + 16.5) measure instant = reach(time == 1000 / 3, by = 1000 / 3)
        measure waves = total(n * sin(time), by = 2000) - total((n - 1) * sin(time), by = 2000)
        measure peak = total(1 / (1e-6 + (time - 300)^2) + abs(time - 1), by = 600)""")
    peak = 2000 * atan(3e5) + (1 + 599**2) / 2
    assert_all_cover(found, late=101, before=100, third=76.5, instant=1, waves=1 - cos(2000), peak=peak)
    assert found["peak"].value == pytest.approx(peak, rel=1e-8)


def test_periodic_tests_with_many_periods_to_a_failure():
    rate, period = 1e-8, 720
    found = simulate(f"""period {period} {UP}
        event fail when up rate {rate} -> up = false
        event test when time == 0 and not up instant -> up = true
        measure U = prob(not up) measure down = mean(spell(not up)) measure late = mean(up * time)""")
    assert_all_cover(found, U=rate * period / 2, down=period / 2, late=period / 2 - rate * period**2 / 3)
    assert found["down"].error < 0.03 * found["down"].value


def test_a_density_just_before_a_switch():
    found = simulate(f"""{UP} event fail when up rate if time < 1 then 1 else 1.3 -> up = false
        measure d = density(passage(not up), 0.99)""")
    assert_covers(found["d"], exp(-0.99))


def test_a_clock_comes_before_the_switch_and_keeps_its_phase():
    found = simulate("""period 0.3 state x: bool
        event tick when time < 0.2 after constant(0.1) -> x = not x
        measure f = freq(tick)""")
    assert found["f"].value == pytest.approx(2 / 0.3, rel=1e-9)


def test_jobs_wait_for_the_shift():
    found = simulate(f"""period 2 {LEVEL}
        let staff = if time < 1 then 0 else 100
        event arrive rate 1 -> n += 1
        event finish after constant(0.5) copies min(n, staff) resume -> n -= 1
        queue line: n, finish takes 1..min(n, staff)
        measure wait = mean(stay(line, until = place <= staff)) measure W = mean(stay(line))""")
    assert_all_cover(found, wait=0.25, W=1)


RUSH = f"""period 24 {LEVEL} param night = 0
    event arrive rate if time < 12 then 150 else night -> n += 1
    event serve when n > 0 rate 100 -> n -= 1
    measure busy = freq(serve) measure L = mean(n)"""


def test_only_the_average_load_decides_stability():
    model = sojourn.loads(RUSH)
    assert_covers(model.simulate(tolerance=0.03, jobs=1)["busy"], 75)
    assert "unstable" in model.simulate({"night": 60}, tolerance=0.03, jobs=1)["L"].problem


def test_a_rare_event_in_a_brief_window_is_not_missed():
    found = simulate(f"""period 24 {UP} {LEVEL}
        event arrive rate 20 -> n += 1 event leave rate n -> n -= 1
        event fail when up and 8 <= time < 8.001 rate 1e-6 -> up = false
        measure L = mean(n * up)""")
    assert "`fail` could change the answer" in found["L"].problem


def test_a_path_that_cannot_reach_its_target_ends():
    found = simulate("""state s: 0..2
        event choose when s == 0 and time % 24 < 8 rate 1 -> s = 1 chance 0.5 -> s = 2 otherwise
        measure P = reach(s == 1)""")
    assert_covers(found["P"], 0.5)


def test_a_fault_names_its_first_time_if_a_measure_looks_that_far():
    model = sojourn.loads(f"""{LEVEL} param t = 5
        event a rate 5 - time -> n += 1
        event b rate 0.3 - 0.1 * 3 * cos(time) -> n += 1
        measure m = mean(n, at = t)""")
    assert_covers(model.simulate(tolerance=0.03, jobs=1)["m"], 14 - 0.3 * sin(5))
    with pytest.raises(sojourn.SpecError, match=r"(?s)the rate is negative.*at time 5\n"):
        model.simulate({"t": 9}, jobs=1)


def test_a_pole_with_no_integral_is_refused():
    with pytest.raises(sojourn.SolveError, match="too steeply near time 5"):
        simulate(f"{LEVEL} event a rate 1 / (5 - time) -> n += 1 measure m = mean(n, at = 6)")
