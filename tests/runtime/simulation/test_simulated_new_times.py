"""What the simulator does about times with power tails, and times that pick their values."""

import pytest
from support import assert_covers, solve

SERVICES = """state n: 0..inf
event arrive rate 0.3 -> n += 1
event serve when n > 0 after pareto({}, 0.5) -> n -= 1
"""


def simulated(spec, measure):
    return solve(f"{spec}\nmeasure m = {measure}", method="simulate", tolerance=0.05, max_events=1_000_000)[
        "m"
    ]


@pytest.mark.parametrize(
    ("shape", "measure"), [(2, "mean(n)"), (3, "var(n)"), (2.5, "mean(n^1.5)"), (1, "time_to(n == 5)")]
)
def test_what_may_be_infinite_is_refused(shape, measure):
    assert "may be infinite" in str(simulated(SERVICES.format(shape), measure).problem)


def test_an_infinite_variance_is_noted():
    measure = simulated(SERVICES.format(3), "mean(n)")
    assert_covers(measure, 0.225 + 0.09 * 0.75 / 1.55)
    assert "variance may be infinite" in measure.note


def test_a_long_life_that_holds_up_no_others_needs_only_a_mean():
    spec = SERVICES.format(1.8).replace("-> n -= 1", "copies n -> n -= 1")
    assert_covers(simulated(spec, "mean(n)"), 0.3 * 0.5 * 1.8 / 0.8)


def test_a_value_too_rare_to_be_picked_is_in_the_error():
    spec = """state up: bool = true
    event fail when up rate 1 -> up = false
    event mend when not up after pick([1, 1e9], [1 - 1e-9, 1e-9]) -> up = true"""
    assert_covers(simulated(spec, "prob(up)"), 1 / 3)


GRID = """state odd: bool
event look after pick([0.1, 0.3], [0.5, 0.5]) -> skip
event flip after constant({}) -> odd = not odd"""


def test_picked_times_tie_with_constant_ones_for_ever():
    assert simulated(GRID.format(0.05), "prob(odd, seen_by = look)").value == 1


def test_a_slow_beat_against_the_grid_of_picked_times_is_refused():
    assert "starting phase" in str(simulated(GRID.format(0.05 + 1e-11), "prob(odd, seen_by = look)").problem)
