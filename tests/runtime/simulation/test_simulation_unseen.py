"""The simulator on what it seldom or never sees: slow events, large rewards, far states, constant clocks."""

import math

import pytest
from support import assert_covers

import sojourn

QUEUE = """state up: bool = true state n: 0..20
event arrive when n < 20 rate 1 -> n += 1 event serve when n > 0 and up rate 2 -> n -= 1
"""
BREAKS = sojourn.loads(
    QUEUE
    + """param lambda = 1 param mu = 1
    event fail when up rate lambda -> up = false event mend when not up rate mu -> up = true
    measure L = mean(n)"""
)


def simulate(spec, **options):
    return sojourn.loads(spec).simulate(**{"max_events": 10**6, "tolerance": 0.05, "jobs": 1} | options)


@pytest.mark.parametrize("rates", [(1e-4, 1e-3), (1e-7, 1e-6), (1e-13, 1e-12)])
def test_a_slow_failure_is_allowed_for(rates):
    point = {"lambda": rates[0], "mu": rates[1]}
    found = BREAKS.simulate(point, max_events=10**6, tolerance=0.05)["L"]
    assert abs(found.value - BREAKS.solve(point)["L"].value) <= found.error


@pytest.mark.parametrize("rates", [(1e-9, 1), (1e-14, 1e-7)])
def test_a_slow_failure_that_cannot_matter_costs_nothing(rates):
    found = BREAKS.simulate({"lambda": rates[0], "mu": rates[1]})["L"]
    never = BREAKS.simulate({"lambda": 0})["L"]
    assert_covers(found, never.value)
    assert found.error <= 1.1 * never.error and not found.note


def test_a_failure_without_repair_is_refused_by_name():
    assert "`fail`" in BREAKS.simulate({"lambda": 1e-12, "mu": 0}, tolerance=0.05)["L"].problem


def test_a_slow_event_is_ignored_by_measures_that_it_cannot_reach():
    result = simulate(
        QUEUE + "state old: bool event age when not old rate 1e-12 -> old = true "
        "measure L = mean(n) measure p = prob(old)"
    )
    assert_covers(result["L"], 1)
    assert result["L"].error < 0.05 and "`age`" in result["p"].problem


@pytest.mark.parametrize("life", ["constant(9e8)", "weibull(3, 1.0078e9)"])
def test_a_clock_longer_than_the_runs(life):
    found = simulate(
        QUEUE + f"event fail when up after {life} -> up = false "
        "event mend when not up after constant(1e8) -> up = true measure A = prob(up)"
    )["A"]
    assert abs(found.value - 0.9) <= found.error < 0.5 and "`fail`" in found.note


def test_a_rate_that_is_tiny_in_one_state():
    spec = """state n: 0..10 event rise when n < 10 rate if n == 5 then 1e-9 else 1 -> n += 1
    event fall when n > 0 rate if n == 6 then 1e-9 else 1 -> n -= 1 measure L = mean(n)"""
    assert "`rise`" in simulate(spec)["L"].problem


def test_a_rare_outcome_at_the_start():
    spec = """state s: 0..2 event go when s == 0 rate 1 -> s = 2 chance 1e-9 -> s = 1 otherwise
    measure end = mean(s) measure wait = time_to(s == 1)"""
    result = simulate(spec)
    assert result["end"].value == pytest.approx(1) and 1e-9 < result["end"].error < 0.02
    assert result["wait"].value == math.inf


def test_a_rare_large_batch():
    """By Pollaczek and Khinchine, L = (lambda E[X] + lambda E[X^2]) / (2 (1 - lambda E[X]))."""
    spec = """state n: 0..inf event arrive rate 0.5 -> n += pick([1, 1e5], [1 - 1e-10, 1e-10])
    event serve when n > 0 rate 1 -> n -= 1 measure L = mean(n)"""
    found = simulate(spec)["L"]
    assert abs(found.value - 1.5) <= found.error < 5 and "`arrive`" in found.note


def test_a_rare_long_phase():
    spec = """state up: bool = true event fail when up rate 1 -> up = false
    event mend when not up after hyperexponential([1 - 1e-9, 1e-9], [1, 1e-9]) -> up = true
    measure A = prob(up)"""
    found = simulate(spec)["A"]
    assert abs(found.value - 1 / 3) <= found.error and "`mend`" in found.note


def test_a_variable_that_is_still_on_its_way():
    spec = """state age: 0..1e9 event tick when age < 1e9 rate 1 -> age += 1 measure old = prob(age == 1e9)"""
    assert "steady state" in simulate(spec)["old"].problem


def test_a_queue_that_is_unstable_far_out():
    spec = """state n: 0..inf event arrive rate 0.5 -> n += 1
    event serve when n > 0 rate 1 / (1 + n / 5000) -> n -= 1 measure L = mean(n)"""
    assert "does not come back" in simulate(spec)["L"].problem


def test_bounds_scale_with_the_reward():
    model = sojourn.loads(
        QUEUE
        + """param cost = 1 event fail when up rate 1e-9 -> up = false
        let loss = n + cost * (not up)
        measure m = mean(loss, at = 10) measure v = var(loss, at = 10) measure t = total(loss, by = 10)
        measure only = mean(cost * (not up), at = 10) measure u = total(loss, until = n == 3)"""
    )
    for cost in (1e3, 1e12):
        exact = model.solve({"cost": cost})
        for name, found in model.simulate({"cost": cost}, max_events=3 * 10**5).items():
            assert_covers(found, exact[name].value)


def test_quantiles_beyond_the_sample():
    spec = """state n: 0..{top} event arrive when n < {top} rate 0.5 -> n += 1
    event serve when n > 0 rate 1 -> n -= 1
    measure far = quantile(n, 1 - 1e-12) measure near = quantile(n, 0.9)"""
    bounded, unbounded = (simulate(spec.format(top=top)) for top in (60, "inf"))
    assert abs(bounded["far"].value - 39) <= bounded["far"].error
    assert "tail" in unbounded["far"].problem
    assert (unbounded["near"].value, unbounded["near"].error) == (3, 0)


def test_constant_clocks_meet_the_time_asked_about():
    result = simulate(
        """state on: bool event flip after constant(0.1) -> on = not on
        measure three = count(flip, by = 0.3) measure two = count(flip, by = 0.3 - 1e-14)
        measure lit = prob(on, at = 0.3) measure many = count(flip, by = 100000)""",
        max_events=10**7,
    )
    assert [(each.value, each.error) for each in result.values()] == [(3, 0), (2, 0), (1, 0), (10**6, 0)]


def test_ties_survive_random_events_between_them():
    spec = """state k: 0..inf state seen: 0..inf event noise rate 3 -> skip
    event tick after constant(0.1) -> k += 1 event look after constant(70) -> seen = k
    measure ticks = mean(k, at = 70) measure last = mean(seen, at = 70)"""
    assert [each.value for each in simulate(spec).values()] == [700, 700]


def test_intervals_cover_under_constant_clocks():
    model = sojourn.loads("""state day: bool state n: 0..3
    event arrive after constant(7) -> n = min(3, n + 1) event shift after constant(73.1) -> day = not day
    event serve when n > 0 rate 0.3 -> n -= 1
    measure inflow = freq(arrive) measure shifts = freq(shift) measure light = prob(day)""")
    runs = [model.simulate(seed=seed, max_events=10**5, jobs=1) for seed in range(25)]
    for name, truth in {"inflow": 1 / 7, "shifts": 1 / 73.1, "light": 0.5}.items():
        answers = [run[name] for run in runs if not run[name].problem]
        assert sum(abs(each.value - truth) <= each.error < 0.01 * truth for each in answers) >= 20


def test_an_endless_total_takes_the_sign_of_its_reward():
    spec = """state s: 0..3 event go when s == 0 rate 1 -> s = pick([1, 2, 3], [0.4, 0.3, 0.3])
    measure loss = total(-1, until = s == 1) measure both = total(s - 2.5, until = s == 1)"""
    result = simulate(spec)
    assert result["loss"].value == -math.inf and "no value" in result["both"].problem


def test_a_lasting_change_that_is_slight_leaves_the_answer_standing():
    found = simulate(
        QUEUE + "state worn: bool event wear when not worn rate 1e-12 -> worn = true "
        "measure cost = mean(n + 0.002 * worn)",
        tolerance=0.01,
        max_events=10**7,
    )["cost"]
    assert_covers(found, 1.002)
    assert found.error < 0.01


def test_short_runs_of_a_busy_queue():
    """It is not called unstable, and the interval of its seldom seen tail still covers."""
    model = sojourn.loads("""state n: 0..inf event arrive rate 0.9 -> n += 1
    event serve when n > 0 rate 1 -> n -= 1 measure tail = prob(n > 60)""")
    for seed in range(12):
        assert_covers(model.simulate(seed=seed, max_events=10**6, jobs=1)["tail"], 0.9**61)


def test_a_queue_at_the_edge_of_stability_is_refused():
    spec = """state n: 0..inf event arrive rate 1 -> n += 1 event serve when n > 0 rate 1 -> n -= 1
    measure L = mean(n)"""
    assert all(simulate(spec, seed=seed)["L"].problem for seed in range(6))


def test_a_stable_queue_with_rare_large_batches_is_not_called_unstable():
    model = sojourn.loads("""state n: 0..inf event arrive rate 1 -> n += pick([1, 1000], [1 - 1e-5, 1e-5])
    event serve when n > 0 after uniform(0, 1) -> n -= 1 measure L = mean(n)""")
    for seed in range(8):
        assert "unstable" not in (model.simulate(seed=seed, max_events=10**6, jobs=1)["L"].problem or "")


def test_a_queue_that_fills_slowly_is_not_called_unstable():
    spec = """state n: 0..inf event arrive rate 1 -> n += 1 event leave rate n / 1e7 -> n -= 1
    measure L = mean(n)"""
    assert "steady state" in simulate(spec)["L"].problem


def test_steep_rewards_on_a_poisson_tail():
    model = sojourn.loads("""state n: 0..inf event arrive rate 2 -> n += 1 event leave rate n -> n -= 1
    measure power = mean(3^n) measure fine = mean(n + (if n >= 11 then 1e5 else 0))""")
    tail = sum(math.exp(-2) * 2**k / math.factorial(k) for k in range(11, 40))
    runs = [model.simulate(seed=seed, max_events=3 * 10**6, jobs=1) for seed in range(5)]
    for name, truth in {"power": math.exp(4), "fine": 2 + 1e5 * tail}.items():
        for run in runs:
            assert_covers(run[name], truth)
        assert sorted(run[name].error for run in runs)[2] < truth


def test_a_note_says_each_thing_once():
    found = sojourn.loads("""state busy: bool = true
    event done when busy after lognormal(1, 0.25) -> busy = false
    event late when busy after constant(30) -> busy = false
    event next when not busy after uniform(0, 2) -> busy = true
    event jolt after pareto(9, 40) -> restart late
    measure cost = freq(done) + freq(late)""").solve(max_events=10**5)["cost"]
    assert found.note.count("simulated because") == 1
