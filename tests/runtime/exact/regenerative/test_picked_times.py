"""Times that pick one of several values, against sums over the values that they can pick."""

import functools
import math
import random
from fractions import Fraction

import pytest
from support import assert_covers, assert_right, solve


def renewals(values, chances, time):
    @functools.cache
    def by(left):
        return sum(
            chance * (1 + by(left - each))
            for each, chance in zip(values, chances, strict=True)
            if each <= left
        )

    return by(time)


@pytest.mark.parametrize("seed", range(5))
def test_renewals_at_and_between_the_jumps(seed):
    draw = random.Random(seed)
    values = [Fraction(draw.randint(1, 12), 10) for _ in range(3)]
    chances = [Fraction(1, 2), Fraction(1, 8), Fraction(3, 8)]
    times = [sum(draw.choices(values, k=6)) + shift for shift in (0, Fraction(-1, 1000))]
    result = solve(
        f"""state odd: bool
        event e after pick({list(map(float, values))}, {list(map(float, chances))}) -> odd = not odd
        measure at_jump = count(e, by = {float(times[0])})
        measure before = count(e, by = {float(times[1])})""",
        method="exact",
    )
    for name, time in zip(("at_jump", "before"), times, strict=True):
        assert_right(result[name], renewals(values, chances, time))


def test_a_repair_that_a_random_failure_starts():
    spec = """state s: 0..2
    event fail when s == 0 rate 1 -> s = 1
    event mend when s == 1 after pick([0.5, 2], [0.6, 0.4]) -> s = 2
    measure mended = prob(s == 2, at = 3)"""
    assert_right(solve(spec, method="exact")["mended"], 1 - 0.6 * math.exp(-2.5) - 0.4 * math.exp(-1))


def test_a_long_value_with_a_tiny_chance():
    spec = """state up: bool = true
    event fail when up rate 1 -> up = false
    event mend when not up after pick([0, 1, 1e9], [0.5, 0.5 - 1e-9, 1e-9]) -> up = true
    measure A = prob(up)"""
    assert_right(solve(spec, method="exact")["A"], 1 / (2.5 - 1e-9))


def test_a_queue_is_not_cut_off_short_of_a_rare_long_value():
    spec = """state n: 0..inf
    event arrive rate 0.5 -> n += 1
    event serve when n > 0 after pick([1, 1e7], [1, 1e-20]) -> n -= 1
    measure L = mean(n)"""
    assert "no cut-off would show it" in str(solve(spec, method="exact")["L"].problem)


def test_a_passage_that_pauses_feels_a_rare_long_value():
    """Each unit of work meets pauses of mean 1 and mean square 2, at the rate 1."""
    spec = """state up: bool = true
    state working: bool = true
    event switch rate 1 -> working = not working
    event finish when up and working after pick([1, 1e7], [1, 1e-20]) resume -> up = false
    measure V = var(passage(not up))"""
    assert_right(solve(spec, method="exact")["V"], 2 + 4 * 1e-20 * (1e7 - 1) ** 2, relative=1e-7)


@pytest.mark.parametrize("time", [0, 3])
def test_endless_firings_at_one_time_are_left_to_simulation(time):
    spec = f"""state odd: bool
    event e after pick([0, 1], [0.5, 0.5]) -> odd = not odd
    measure C = count(e, by = {time})"""
    measure = solve(spec, tolerance=0.05)["C"]
    assert_covers(measure, 2 * time + 1)


@pytest.mark.parametrize(("order", "chance"), [((0, 1), 0.7), ((1, 0), 0.2)])
def test_a_tie_goes_to_the_first_in_the_file(order, chance):
    events = [
        "event finish when s == 0 after pick([0.1, 0.3, 0.4], [0.2, 0.5, 0.3]) -> s = 1",
        "event expire when s == 0 after constant(0.1 + 0.2) -> s = 2",
    ]
    lines = ["state s: 0..2", *(events[each] for each in order), "measure finished = prob(s == 1, at = 1)"]
    assert_right(solve("\n".join(lines), method="exact")["finished"], chance)
