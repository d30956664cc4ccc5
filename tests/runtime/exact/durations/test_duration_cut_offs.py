"""Durations in models with unbounded variables, against closed forms."""

import math

import mpmath
import pytest
from support import assert_right, solve

SERVER = """
state n: 0..inf = {start}
event arrive rate {arrive} -> n += 1
event serve when n > 0 rate {serve} -> n -= 1
"""


def measures(model, *asked):
    text = model + "".join(f"\nmeasure m{i} = {each}" for i, each in enumerate(asked))
    return list(solve(text, method="exact").measures.values())


def server(arrive, serve=1, start=0, clauses=""):
    return SERVER.format(arrive=arrive, serve=serve, start=start) + f"queue line: n{clauses}"


def test_far_tails_of_a_wait_keep_their_digits():
    late, later, early, none = measures(
        server(0.5),
        "prob(stay(line, until = place == 1) > 184)",
        "prob(stay(line) > 900)",
        "prob(stay(line) < 1e-30)",
        "prob(stay(line) == 0)",
    )
    assert_right(late, 0.5 * mpmath.exp(-92))
    assert_right(later, mpmath.exp(-450))
    assert_right(early, 0.5e-30)
    assert (none.value, none.error) == (0, 0)


def test_moments_of_a_busy_period_under_a_heavy_load():
    second, third = measures(server(0.9375), "mean(spell(n > 0)^2)", "mean(spell(n > 0)^3)")
    assert_right(second, 2 * 16**3)
    assert_right(third, 6 * 1.9375 * 16**5)


def test_two_unbounded_variables():
    model = """
    state n[k in 1..2]: 0..inf
    event arrive rate 0.25 -> n[1] += 1
    event move when n[1] > 0 rate 1 -> n[1] -= 1, n[2] += 1
    event leave when n[2] > 0 rate 1 -> n[2] -= 1
    queue line[k in 1..2]: n[k]
    """
    assert_right(*measures(model, "prob(stay(line) > 4)"), 4 * math.exp(-3))


def test_an_unstable_model_is_refused_as_for_a_mean():
    stay, mean = measures(server(1.2), "prob(stay(line) > 1)", "mean(n)")
    assert "unstable" in stay.problem and stay.problem == mean.problem


def test_a_second_mode_counts_in_full():
    model = server("if 60 < n < 150 then 2 else 0.5")
    spell, ratio = measures(model, "mean(spell(n > 0))", "2 * prob(n > 0) / prob(n == 0)")
    assert_right(spell, ratio.value)


def test_a_far_change_that_is_never_undone():
    model = server(0.5, "if fast then 2 else 1")
    model += "\nstate fast: bool\nevent change when n >= 120 and not fast rate 1 -> fast = true"
    assert_right(*measures(model, "mean(spell(n > 0))"), 1 / 1.5)


def test_a_closed_class_that_only_a_high_level_leads_to():
    model = server("if k == 0 then 1 else 0.5", "if k == 0 then 1 else 2 * k", start=1)
    model += """
    state k: 0..2
    event ruin when k == 0 and n == 0 instant -> k = 1
    event win when k == 0 and n == 101 instant -> k = 2
    """
    busy, idle = (100 * 0.25 + 0.125) / 101, (100 * 0.75 + 0.875) / 101
    assert_right(*measures(model, "mean(spell(n > 0))"), busy / (0.5 * idle))


@pytest.mark.parametrize(("condition", "mean"), [("n > 150", 2), ("n % 100 == 99", 1 / 1.5)])
def test_spells_that_begin_only_past_the_first_cut_offs(condition, mean):
    assert_right(*measures(server(0.5), f"mean(spell({condition}))"), mean)


def test_a_wait_that_only_levels_past_the_first_cut_offs_give():
    model = server(1, "min(n, 20)", clauses=", serve takes 1..min(n, 20)")
    model += "\nlet wait = stay(line, until = place <= 20)"
    (density,) = measures(model, "density(wait, at = 0.01)")
    (waits,) = measures(model, "prob(n >= 20)")
    assert_right(density, waits.value * 19 * math.exp(-0.19), known_to=1e-12)


def test_a_spell_that_never_begins_is_told_from_a_rare_one():
    (never,) = measures(server(0.5), "mean(spell(n < 0))")
    assert "no such spell begins" in never.problem


def test_a_passage_needs_no_long_run():
    model = server(2, start=1) + "\nlet T = passage(n == 0)"
    square, variance, density = measures(model, "mean(T^2)", "var(T, given = T < inf)", "density(T, at = 3)")
    assert square.value == math.inf
    assert_right(variance, 3)
    assert_right(density, mpmath.exp(-9) * mpmath.besseli(1, 6 * mpmath.sqrt(2)) / (3 * mpmath.sqrt(2)))


def test_a_far_tail_of_the_passages_that_end():
    (ending,) = measures(server(2, start=1), "prob(passage(n == 0, ended_by = serve) > 200)")
    (mirrored,) = measures(server(1, 2, start=1), "prob(passage(n == 0) > 200)")
    assert_right(ending, mirrored.value, known_to=mirrored.error / mirrored.value)
    (never,) = measures(server(2, start=1), "mean(passage(n == 0, ended_by = arrive))")
    assert "ever ends this passage" in never.problem


def test_moments_of_a_critical_passage():
    model = server(1, start=1) + "\nlet T = passage(n == 0)"
    square, ending = measures(model, "mean(T^2)", "mean(T, given = T < inf)")
    assert square.value == math.inf
    assert "may be infinite" in ending.problem


def test_a_finite_mean_with_an_infinite_variance():
    mean, variance = measures(server(1, "1 + 2 / n", start=1), "time_to(n == 0)", "var(passage(n == 0))")
    assert_right(mean, 1)
    assert "may be infinite" in variance.problem


def test_a_constant_service_time():
    model = server(0.5).replace("rate 1 ->", "after constant(1) ->")
    mean, atom, early = measures(
        model, "mean(stay(line))", "prob(stay(line) == 1)", "density(stay(line), at = 0.5)"
    )
    assert_right(mean, 1.5)
    assert_right(atom, 0.5)
    assert early.value == 0 and early.error < 1e-18


def test_the_best_answer_within_a_limit_on_states_carries_its_error():
    text = server(0.9) + "\nmeasure late = prob(stay(line) > 10)"
    late = solve(text, method="exact", max_states=200).measures["late"]
    assert 1e-9 < late.error < 1e-4
    assert abs(late.value - math.exp(-1)) <= late.error
    assert "limit" in solve(text, method="exact", max_states=60).measures["late"].problem


def test_a_cut_off_that_would_trap_the_process():
    model = """
    state a: 0..inf
    state b: 0..inf
    event arrive rate 0.0625 -> a += 1
    event first when a > 0 rate 1 -> a -= 1, b += 1
    event second when b > 0 and a == 0 rate 1 -> b -= 1
    queue one: a
    queue two: b
    """
    stay, held = measures(model, "mean(stay([one, two]))", "mean(a + b)")
    assert_right(stay, 16 * held.value, known_to=16 * held.error)


@pytest.mark.parametrize("mark", ["n > 60", "gauge == 60", "n % 64 == 63"])
def test_a_rare_level_that_leaves_a_lasting_mark(mark):
    model = f"""
state n: 0..inf
state gauge: 0..60
state held: 0..1
state is_slow: 0..1
event arrive rate 0.5 -> n += 1, gauge = {"min(n + 1, 60)" if "gauge" in mark else 0}
event serve when n > 0 rate 1 -> n -= 1, gauge = min(gauge, n - 1)
event take when held == 0 rate 1 -> held = 1, is_slow = {mark}
event give when held == 1 rate if is_slow == 1 then 1e-9 else 1 -> held = 0, is_slow = 0
queue holder: held"""
    with_capacity = model.replace("inf", "130").replace("n += 1", "n = min(n + 1, 130)")
    [unbounded], [bounded] = (measures(each, "var(stay(holder))") for each in (model, with_capacity))
    assert bounded.value > 1.0001
    assert_right(unbounded, bounded.value, known_to=1e-11)


def test_the_jobs_of_a_rare_burst_count_though_they_leave_at_once():
    bursts = """
event burst when n == 0 rate 1e-13 -> n += 2000
event flush when n > 1000 instant -> n = 0"""
    [mean] = measures(server(0.5) + bursts, "mean(stay(line))")
    assert_right(mean, 1 / (0.5 + 0.5 * 2000e-13))


def test_a_count_that_is_negative_only_at_far_levels():
    [mean] = measures(server(0.5) + "\nqueue room: 70 - n", "mean(stay(room))")
    assert "its count is negative" in mean.problem


def test_an_end_that_only_jobs_in_the_middle_of_a_long_queue_meet():
    until = "(place - 1) * (n - place) > 900"
    [mean] = measures(server(0.5), f"mean(stay(line, until = {until}, ended_by = arrive))")
    with_capacity = server(0.5).replace("inf", "140").replace("n += 1", "n = min(n + 1, 140)")
    [bounded] = measures(with_capacity, f"mean(stay(line, until = {until}, ended_by = arrive))")
    assert_right(mean, bounded.value, known_to=1e-11)


def test_a_finite_mean_under_a_low_power_tail_is_not_said_to_be_infinite():
    [stay] = measures(server("(n + 1) / (n + 4)"), "mean(stay(line))")
    assert "high levels are too likely" in stay.problem
