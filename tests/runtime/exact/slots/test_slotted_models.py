"""Models in discrete time against closed forms."""

import math

import pytest
from support import assert_covers, assert_right, solve

import sojourn
from sojourn.runtime.exact.slots import solver

ARRIVE = "event arrive chance 0.3 -> n += 1\n"
SERVE = "event serve when n > 0 chance 0.5 -> n -= 1\n"
QUEUE = "state n: 0..inf\nqueue q: n\n"


def solved(model, measures, **options):
    named = "".join(f"\nmeasure m{i} = {text}" for i, text in enumerate(measures))
    return solve(f"time discrete\n{model}{named}", **options)


def check(model, truths):
    result = solved(model, truths, method="exact")
    for measure, truth in zip(result.measures.values(), truths.values(), strict=True):
        assert_right(measure, truth, known_to=2e-14)
    return result


@pytest.mark.parametrize("is_late", [False, True])
def test_the_order_of_the_file_chooses_early_or_late_arrivals(is_late):
    """The stay is geometric, from 1 with late arrivals and from 0 with early ones."""
    ratio = 0.5 / 0.7
    check(
        QUEUE + (SERVE + ARRIVE if is_late else ARRIVE + SERVE),
        {
            "mean(n)": 0.75 + 0.3 * is_late,
            "mean(n, seen_by = arrive)": 0.75,
            "mean(n, at = 1e9)": 0.75 + 0.3 * is_late,
            "mean(stay(q))": 2.5 + is_late,
            "var(stay(q))": ratio / (1 - ratio) ** 2,
            "prob(stay(q) == 0)": (1 - ratio) * (not is_late),
            "prob(stay(q) == 2.5)": 0,
            "prob(stay(q) > 100)": ratio ** (101 - is_late),
            "quantile(stay(q), 0.99)": 13 + is_late,
            "mean(0.9^stay(q))": (1 - ratio) / (1 - 0.9 * ratio) * 0.9**is_late,
            "mean(spell(n > 0))": 5,
        },
    )


def test_a_general_service_has_the_mean_of_pollaczek_and_khinchine():
    model = QUEUE + "event serve when n > 0 after pick([1, 4], [0.75, 0.25]) -> n -= 1\n" + ARRIVE
    stay = 1.75 + 0.3 * 3 / (2 * (1 - 0.3 * 1.75))
    check(model, {"mean(n)": 0.3 * stay, "mean(stay(q))": stay})


def test_a_job_does_not_feel_those_behind_it():
    """So it is followed through the places alone, and not through each length of the queue as well."""
    model = QUEUE + "event arrive chance 0.49 -> n += 1\n" + SERVE
    assert check(model, {"mean(stay(q))": 50}).states < 3000


def test_variables_that_keep_in_step_are_not_held_apart_at_a_cut_off():
    model = (
        f"{QUEUE}state odd: 0..1\n"
        "event serve when n > 0 chance if odd == n % 2 then 0.5 else 0.4 -> n -= 1, odd = 1 - odd\n"
        "event arrive chance 0.3 -> n += 1, odd = 1 - odd\n"
    )
    check(model, {"mean(stay(q))": 3.5})


def test_batches_and_unlimited_servers():
    model = "state n: 0..inf\nevent leave chance 1 -> n -= binomial(n, 0.5)\n"
    model += "event come chance 1 -> n += poisson(2)"
    check(model, {"mean(n)": 4, "var(n, at = 3)": 3.5})


def test_an_unstable_queue_is_refused():
    result = solved(QUEUE + SERVE + "event arrive chance 0.6 -> n += 1", ["mean(n)"])
    assert "unstable" in result.measures["m0"].problem


def test_the_gamblers_ruin():
    model = "state x: 0..40 = 20\nevent bet when 0 < x < 40 chance 1 -> x += 1 chance 0.5 -> x -= 1 otherwise"
    over = "x == 0 or x == 40"
    truths = {f"time_to({over})": 400, f"var(passage({over}))": 400 * 798 / 3, "reach(x == 40)": 0.5}
    truths |= {
        "reach(x == 40, by = 20)": 0.5**20,
        "reach(x == 40, by = 19) > 0": 0,
        "prob(x == 20, at = 7)": 0,
    }
    check(model, truths | {"mean(passage(x == 40), given = passage(x == 40) < inf)": 400})


def test_chances_near_0_and_1_keep_their_digits():
    model = "param p = 0.999999999999\nstate up: bool\nevent fail chance 1e-12 -> up = false\n"
    model += "event mend when not up chance p -> up = true"
    truths = {"survive(up, by = 3)": 1e-36, "prob(not up)": 1e-24 / (1 - 1e-12), "mean(spell(up))": 1e24}
    check(model, truths | {"prob(spell(not up) > 2)": 1e-24})


def test_a_quantile_is_a_whole_number_however_late():
    model = "state down: bool\nevent fail chance 1e-9 -> down = true"
    check(model, {"quantile(passage(down), 0.5)": math.ceil(math.log(0.5) / math.log1p(-1e-9))})


def test_a_period_is_averaged_over_and_kept_at_late_times():
    model = "period 4\nstate n: 0..9\nevent add chance 0.5 -> n += 1\n"
    model += "event clear when time == 0 and n > 0 instant -> n = 0"
    check(model, {"mean(n)": 0.375, "mean(n, given = time == 3)": 1, "mean(n + time, at = 1e9 + 2)": 2.5})


def test_ageing_is_the_birthday_problem():
    model = "state met: bool\nevent meet when not met chance (time + 1) / 365 -> met = true"
    apart = [math.prod(1 - i / 365 for i in range(k + 1)) for k in range(365)]
    check(model, {"survive(met, by = 22)": apart[22], "time_to(met)": math.fsum(apart)})


def test_slots_are_counted_only_while_time_makes_a_difference():
    model = "state up: bool\nevent e chance if time < 5 then 0 else 1 -> up = not up"
    assert check(model, {"prob(up, at = 1e12)": 1, "count(e, by = 1e12)": 1e12 - 5}).states == 7


def test_remainders_of_the_time_are_counted_round():
    model = "state n: 0..9\nevent e when time > 3 and (time + 1) % 3 == 0 chance 1 -> n = (n + 1) % 10"
    assert check(model, {"count(e, by = 3e12)": 1e12 - 1, "time_to(n == 9)": 30}).states < 100


def test_a_passage_that_is_capped_needs_no_later_slots():
    model = "state over: bool\nevent e chance 1 / (time + 2) -> over = true"
    truths = {"prob(passage(over) >= 4)": 1 / 4, "mean(min(passage(over), 3))": 1 + 1 / 2 + 1 / 3}
    assert check(model, truths).states < 10


def test_a_passage_is_stopped_only_between_slots():
    model = "state n: 0..10000\nevent up chance 0.5 -> n += 2\nevent down when n > 1 chance 1 -> n -= 1"
    result = check(model, {"time_to(n == 2)": 4})
    assert result.states < 10


def test_many_parts_are_solved_in_stages(monkeypatch):
    monkeypatch.setattr(solver, "_LONG_ROW", 1)
    monkeypatch.setattr(solver, "_MOST_ENTRIES", 0)
    model = """state down[k in 1..5]: bool
        event fail[k in 1..5] when not down[k] chance 0.1 -> down[k] = true
        event mend[k in 1..5] when down[k] chance 0.5 -> down[k] = false
    """
    share, quiet = 0.05 / 0.55, 0.95**5
    truths = {
        "prob(all(down))": share**5,
        "freq(fail)": 0.5 * (1 - share),
        "mean(sum(down), at = 3)": 5 * share * (1 - 0.45**3),
        "total(sum(down), by = 2)": 0.25,
        "count(fail, by = 1)": 0.5,
        "time_to(any(down))": 1 / (1 - quiet),
        "survive(any(down), by = 7)": quiet**7,
        "quantile(1 + sum(down), 0.5)": 1,
        "var(spell(not any(down)))": quiet / (1 - quiet) ** 2,
    }
    assert check(model, truths).states == 32


@pytest.mark.parametrize(
    ("event", "measure", "message"),
    [
        (
            "when n < 3 chance 0.5 - 0.3 * n -> n += 1",
            "mean(n)",
            r"`e`: the chance is negative[\s\S]*\(n = 2\)",
        ),
        ("chance time / 10 -> skip", "count(e, by = 12)", r"is above 1[\s\S]*\(n = 0\) at time 11"),
        ("after constant(2) -> n += 1", "mean(n)", r"\(n = 3\)\s+which is reached by: e \(3 times\)"),
        ("after pick([1, 2.5], [0.5, 0.5]) -> skip", "freq(e)", "whole number of slots from 1, not 2.5"),
    ],
)
def test_a_fault_is_told_in_the_terms_of_the_spec(event, measure, message):
    with pytest.raises(sojourn.SpecError, match=message):
        solved(f"state n: 0..3\nevent e {event}", [measure])


def test_a_chance_that_is_wrong_only_later_is_no_fault():
    check("event e chance time / 10 -> skip", {"count(e, by = 11)": 5.5})


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_what_has_no_meaning_in_slots_is_refused(method):
    measures = solved(
        QUEUE + SERVE + ARRIVE, ["mean(n, at = 2.5)", "density(stay(q), at = 1)"], method=method
    ).measures
    assert "whole number of slots" in measures["m0"].problem
    assert "prob(T == k)" in measures["m1"].problem


def test_simulated_slots_mean_the_same():
    truths = {
        "mean(n)": 1.05,
        "mean(n, seen_by = arrive)": 0.75,
        "mean(stay(q))": 3.5,
        "prob(stay(q) == 2)": 10 / 49,
    }
    result = solved(QUEUE + SERVE + ARRIVE, truths, method="simulate", tolerance=0.05)
    for measure, truth in zip(result.measures.values(), truths.values(), strict=True):
        assert_covers(measure, truth)


def test_a_target_that_is_to_be_avoided_counts_in_the_slot_at_which_from_begins():
    check(
        "state n: 0..1\nevent a when n == 0 chance 0.5 -> n = 1",
        {
            "reach(n == 1, from = 1, by = 1, avoid = n == 1)": 0.5,
            "reach(n == 1, from = 3, avoid = n == 1)": 0.25,
            "survive(n == 0, from = 3, by = 5, avoid = n == 1)": 0.875,
        },
    )


def test_a_count_until_a_target_includes_the_firings_at_the_start():
    text = "state n: 0..2 = 2\nevent shed when n == 2 instant -> n = 1\n"
    check(text + "event go when n == 1 chance 0.5 -> n = 0", {"count(shed, until = n == 0)": 1})


def test_the_mean_stay_follows_no_job():
    """Geo/D/1 at a load of 0.999, by the formula of Pollaczek and Khinchine."""
    text = QUEUE + "event s when n > 0 after constant(3) -> n -= 1\nevent a chance 0.333 -> n += 1"
    assert "Little" in check(text, {"mean(stay(q))": 3 + 0.333 * 6 / 0.002}).measures["m0"].algorithm


def test_a_job_that_never_leaves_is_no_part_of_the_mean_stay():
    text = "state n: 1..2 = 1\nevent s when n > 1 chance 0.5 -> n -= 1\n"
    check(text + "event a when n < 2 chance 0.3 -> n += 1\nqueue q: n, s takes n..n", {"mean(stay(q))": 2})


def test_the_mean_stay_with_batches_in_and_out():
    text = QUEUE + "event s chance 1 -> n -= binomial(n, 0.25)\nevent a chance 0.5 -> n += poisson(3)"
    assert "Little" in check(text, {"mean(stay(q))": 4}).measures["m0"].algorithm
