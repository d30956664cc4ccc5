"""Measures at a time where general clocks start together, against renewal functions and closed forms."""

import math

import mpmath as mp
import pytest
from support import assert_right, solve


def exactly(text, *measures):
    return solve("\n".join([text, *(f"measure {each}" for each in measures)]), method="exact")


def replacement(life, age):
    return f"""
        state failed: bool
        event fail after {life} -> failed = true, restart planned
        event planned after constant({age}) -> failed = false, restart fail"""


def test_the_renewal_function_of_a_singular_density():
    """Before the planned age, the nth failure has a gamma time."""
    result = exactly(replacement("gamma(shape = 0.5, scale = 1)", 500), "N = count(fail, by = 0.5)")
    assert_right(result["N"], sum(mp.gammainc(n / 2, 0, 0.5, regularized=True) for n in range(1, 60)))


def test_a_replacement_counts_from_the_very_time_that_it_is_due():
    """With lives of 0.08 to 0.16, whatever fails is not due again until 0.18."""
    counts = [f"N{i} = count(planned, by = {time})" for i, time in enumerate([0.0999, 0.1, 0.19, 0.2])]
    result = exactly(replacement("uniform(0.08, 0.16)", 0.1), *counts)
    for i, truth in enumerate([0, 0.75, 0.75 + 0.125 * 0.75, 0.75 + 0.75]):
        assert_right(result[f"N{i}"], truth)


def test_a_late_count_has_the_asymptote_of_the_renewal_theorem():
    result = exactly(replacement("uniform(0, 2)", 1), "N = count([fail, planned], by = 1e4)")
    mean, square = mp.mpf(3) / 4, mp.mpf(2) / 3
    assert_right(result["N"], 1e4 / mean + square / (2 * mean**2) - 1)


def test_a_run_of_planned_replacements_keeps_its_digits():
    result = exactly(replacement("weibull(2, 1)", 0.5), "R = survive(failed, by = 200.25)")
    assert_right(result["R"], mp.exp(-100.0625), known_to=1e-12)


STANDBY = """
    state ok: 0..2 = 2
    event fail when ok > 0 after gamma(shape = 2.5, scale = 4) -> ok -= 1
    event mend when ok < 2 after constant(0.5) -> ok += 1"""


def test_the_reliability_of_a_standby_with_a_fixed_repair():
    """By 0.5 any second life has ended within a repair, and two lives add up to a gamma time."""
    result = exactly(STANDBY, "F = reach(ok == 0, by = 0.5)", "late = prob(ok == 0, at = 1e4)")
    assert_right(result["F"], mp.gammainc(5, 0, 0.125, regularized=True))
    excess = mp.quad(lambda t: mp.gammainc(2.5, 0, t / 4, regularized=True), [0, 0.5])
    assert_right(result["late"], excess / (10 + excess))


def test_a_narrow_pulse_is_not_stepped_over():
    """Only the second repair can be under way, and the time of the second failure is normal."""
    text = """
        state ok: 0..2 = 2
        event fail when ok > 0 after normal(100, 2) -> ok -= 1
        event mend when ok < 2 after constant(0.01) -> ok += 1"""
    result = exactly(text, "p = prob(ok == 1, at = 200)")
    assert_right(result["p"], mp.ncdf(0.01 / math.sqrt(8)) - 0.5, known_to=1e-12)


@pytest.mark.parametrize("parts", [3, 40])
def test_copies_that_start_together_fail_independently(parts):
    text = f"state up: 0..{parts} = {parts} event fail after weibull(2, 10) copies up -> up -= 1"
    result = exactly(text, "M = mean(up, at = 7)", "F = reach(up == 0, by = 3)", f"T = time_to(up < {parts})")
    assert_right(result["M"], parts * mp.exp(-0.49))
    assert_right(result["F"], (-mp.expm1(-0.09)) ** parts, known_to=1e-13)
    assert_right(result["T"], 10 * mp.gamma(1.5) / mp.sqrt(parts))


def test_a_group_of_copies_is_replaced_at_its_second_failure():
    text = """
        state up: 1..3 = 3
        event fail after uniform(0, 1) copies up -> up -= 1
        event renew when up == 1 instant -> up = 3, restart fail"""
    result = exactly(text, "f = freq(renew)", "whole = prob(up == 3)")
    assert_right(result["f"], 2)
    assert_right(result["whole"], 0.5)


def test_an_unbounded_count_of_shocks_beside_a_race():
    text = """
        state s: 0..2
        state n: 0..inf
        event fail when s == 0 after uniform(1, 3) -> s = 1
        event done when s == 0 after constant(2) -> s = 2
        event shock when s == 0 rate 0.2 -> n += 1"""
    assert_right(exactly(text, "x = mean(n, at = 2.5)")["x"], 0.2 * 1.75)
