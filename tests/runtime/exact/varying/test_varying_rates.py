"""Models that read `time`, against closed forms."""

import math
import random

import mpmath
import pytest
from support import assert_right, solve

import sojourn
from sojourn.runtime.exact.varying import period_map
from sojourn.runtime.linear.forward import layout

WAVE = "(1 + 0.5 * sin(2 * pi * time / 24))"
DAILY = "period 24\nstate n: 0..inf\n"
SERVE = "event serve when n > 0 rate 1 -> n -= 1\n"


def exact(text, **measures):
    lines = "".join(f"measure {name} = {formula}\n" for name, formula in measures.items())
    return solve(f"{text}\n{lines}", method="exact").measures


def holds(text, relative=1e-9, **truths):
    """Each keyword is a measure, with its formula and its true value."""
    measures = exact(text, **{name: formula for name, (formula, _) in truths.items()})
    for name, (_, truth) in truths.items():
        assert_right(measures[name], truth, relative)
    return measures


def unit(hazard):
    return f"state up: bool = true\nevent fail when up rate {hazard} -> up = false\n"


def offered_load(time):
    """The mean of the M_t/M/inf queue below, whose law is Poisson."""
    w = 2 * math.pi / 24

    def limit(t):
        return 4 + (0.5 * math.sin(w * t) - w * math.cos(w * t)) / (0.25 + w * w)

    return limit(time % 24) - limit(0) * math.exp(-time / 2)


UNLIMITED = f"state n: 0..inf\nevent arrive rate 2 * {WAVE} -> n += 1\nevent leave rate n / 2 -> n -= 1\n"


def test_unlimited_servers_at_a_time():
    m = offered_load(30)
    holds(
        UNLIMITED,
        L=("mean(n, at = 30)", m),
        V=("var(n, at = 30)", m),
        far=("prob(n >= 45, at = 30)", mpmath.gammainc(45, 0, m, regularized=True)),
        steep=("mean(2^n, at = 30)", math.exp(m)),
        median=("quantile(n, 0.5, at = 30)", 5),
        arrivals=("count(arrive, by = 12)", 24 + 24 / math.pi),
    )


def test_a_million_periods_of_a_pattern_that_names_none():
    assert "powers" in holds(UNLIMITED, L=("mean(n, at = 24000005)", offered_load(24000005)))["L"].algorithm


def test_a_large_chain_contracts_to_its_fixed_point():
    text = "state n: 0..400\nevent arrive when n < 400 rate 2 * " + WAVE + " -> n += 1\n"
    measures = holds(
        text + "event leave rate n / 2 -> n -= 1", L=("mean(n, at = 24005)", offered_load(24005))
    )
    assert "contraction" in measures["L"].algorithm


def test_days_that_repeat_are_not_stepped_through():
    text = "state n: 0..400\nevent arrive when n < 400 rate 2 * " + WAVE + " -> n += 1\n"
    measures = holds(
        text + "event leave rate n / 2 -> n -= 1",
        L=("mean(n, at = 245)", offered_load(245)),
        served=("count(leave, by = 240)", 480 - offered_load(240)),
    )
    assert "repeat" in measures["L"].algorithm


def test_a_rare_loss_is_not_taken_for_a_day_that_repeats():
    text = "state n: 0..400\nstate lost: bool\nevent arrive when n < 400 rate 2 * " + WAVE + " -> n += 1\n"
    text += "event leave rate n / 2 -> n -= 1\nevent lose when n >= 0 rate 1e-22 -> lost = true"
    holds(text, lost=("prob(lost and n < 400, at = 240)", 240e-22))


def test_states_that_fill_a_box_are_stepped_by_diagonals(monkeypatch):
    """Each part is down by itself, and a factor that all its rates share only changes the pace of time."""
    made, bands_of = [], layout.bands_of
    monkeypatch.setattr(layout, "bands_of", lambda *given: made.append(bands_of(*given)) or made[-1])
    fleets = {"a": (15, "(1 + time)", 1.5), "b": (18, "1", 1), "c": (16, "2 * time", 1)}
    text = "".join(
        f"state {x}: 0..{size}\nevent fail_{x} rate ({size} - {x}) * {pace} -> {x} += 1\n"
        f"event mend_{x} rate {x} * {pace} -> {x} -= 1\n"
        for x, (size, pace, _) in fleets.items()
    )
    down = [(size, -math.expm1(-2 * time) / 2) for size, _, time in fleets.values()]
    holds(
        text,
        product=("mean(a * b * c, at = 1)", math.prod(size * chance for size, chance in down)),
        corner=("prob(a + b + c == 49, at = 1)", math.prod(chance**size for size, chance in down)),
    )
    assert 0 < len(made[-1].weights) < len(made[-1].first_flow) * layout.CHUNK


def test_unlimited_servers_in_the_long_run():
    loads = [offered_load(2400 + k / 2) for k in range(48)]
    tail = sum(mpmath.gammainc(30, 0, m, regularized=True) for m in loads) / len(loads)
    holds("period 24\n" + UNLIMITED, L=("mean(n)", 4), far=("prob(n >= 30)", tail), out=("freq(leave)", 2))


def test_a_queue_that_is_overloaded_for_half_the_day():
    text = f"{DAILY}event arrive rate 0.95 * {WAVE} -> n += 1\n{SERVE}"
    assert "GMRES" in holds(text, busy=("prob(n > 0)", 0.95))["busy"].algorithm


def test_iteration_agrees_with_elimination(monkeypatch):
    text = f"period 24\nstate n: 0..30\nevent arrive when n < 30 rate 0.4 * {WAVE} -> n += 1\n{SERVE}"
    asked = {"full": "prob(n == 30)", "T": "time_to(n == 30)"}
    eliminated = exact(text, **asked)
    monkeypatch.setattr(period_map, "ALWAYS_DENSE", 10)
    for name, measure in exact(text, **asked).items():
        assert "GMRES" in measure.algorithm and "GTH" in eliminated[name].algorithm
        assert abs(measure.value - eliminated[name].value) <= measure.error + eliminated[name].error
        assert measure.error < 1e-9 * measure.value


@pytest.mark.parametrize("load", ["1", "1.02", "(if n > 5000 then 1.5 else 0.5)"])
def test_a_queue_that_is_overloaded_on_average(load):
    text = f"{DAILY}event arrive rate {load} * {WAVE} -> n += 1\n{SERVE}"
    assert "unstable" in exact(text, L="mean(n)")["L"].problem


def test_a_server_that_instant_events_switch_on_and_off():
    text = DAILY + (
        "state open: bool\nevent arrive rate {} -> n += 1\nevent serve when n > 0 and open rate 1 -> n -= 1\n"
        "event on when time >= 12 and not open instant -> open = true\n"
        "event off when time < 12 and open instant -> open = false\n"
    )
    holds(text.format(0.2), served=("freq(serve)", 0.2))
    assert "unstable" in exact(text.format(0.51), L="mean(n)")["L"].problem


def test_a_second_mode_far_out_is_not_missed():
    text = f"{DAILY}event arrive rate (if 1e7 < n < 9e7 then 1.5 else 0.5) * {WAVE} -> n += 1\n{SERVE}"
    assert "changes near `n` = 1e+07" in solve(text + "measure L = mean(n)").measures["L"].problem


def test_a_change_far_out_that_lasts():
    text = f"{DAILY}state dead: bool\nevent arrive when not dead rate 0.2 * {WAVE} -> n += 1\n{SERVE}"
    holds(text + "event die when n > 40 rate 1 -> dead = true", gone=("prob(dead)", 1))


def test_a_reward_that_outgrows_the_tail():
    holds(f"{DAILY}event arrive rate 0.5 * {WAVE} -> n += 1\n{SERVE}", steep=("mean(3^n)", math.inf))


def test_a_batch_that_passes_the_first_cut_off_every_day():
    text = DAILY + (
        "state done: bool\nevent bus when time >= 6 and not done instant -> n += 40, done = true\n"
        "event night when time < 6 and done instant -> done = false\nevent leave rate n / 4 -> n -= 1\n"
    )
    holds(text, L=("mean(n)", 160 / 24), second=("mean(n, at = 30)", 40 + 40 * math.exp(-6)))


def test_seasonal_branching_may_never_die_out():
    """Kendall's formula for the chance of extinction."""
    text = f"period 24\nstate n: 0..inf = 1\nevent birth rate 0.3 * n * {WAVE} -> n += 1\n"
    deaths = mpmath.quad(
        lambda t: 0.1 * mpmath.exp(-0.2 * t - 1.8 / mpmath.pi * (1 - mpmath.cospi(t / 12))), [0, 12, 24]
    )
    deaths /= 1 - math.exp(-4.8)
    holds(
        text + "event death rate 0.1 * n -> n -= 1",
        extinct=("reach(n == 0)", deaths / (1 + deaths)),
        T=("time_to(n == 0)", math.inf),
    )


def test_an_overload_that_ends_and_one_that_comes():
    """Before the queue is empty, its mean is its start plus the arrivals less the time."""
    text = "state n: 0..inf = 60\nevent arrive rate {} -> n += 1\n" + SERVE
    ending = exact(text.format("4 * exp(-time / 20)"), T="time_to(n == 0)", A="count(arrive, until = n == 0)")
    assert_right(ending["T"], 60 + ending["A"].value, known_to=1e-10)
    assert 139 < ending["T"].value < 140
    holds(text.format("time / 100"), T=("time_to(n == 0)", math.inf))


def test_a_unit_that_is_tested_once_a_period():
    x = mpmath.mpf("3e-9") * 720
    with mpmath.workdps(40):
        failed = 1 + mpmath.expm1(-x) / x
    holds(
        "period 720\n" + unit(3e-9) + "event test when time == 0 and not up instant -> up = true",
        PFD=("prob(not up)", failed),
        found=("count(test, by = 720000)", -1000 * mpmath.expm1(-x)),
        late=("prob(not up, at = 1000)", -math.expm1(-280 * 3e-9)),
        tested=("prob(not up, at = 1440)", 0),
        window=("reach(not up, from = 800, by = 900)", -math.expm1(-180 * 3e-9)),
    )


def test_a_passage_of_a_billion_periods():
    """The wave brings each failure forward by its mean integral, to first order in the rate."""
    holds(
        "period 24\n" + unit(f"1e-10 * {WAVE}"),
        T=("time_to(not up)", 1e10 - 6 / math.pi),
        V=("var(passage(not up))", 1e20),
        R=("survive(not up, by = 24e9)", math.exp(-2.4)),
    )


def test_several_closed_classes():
    text = (
        f"period 24\nstate s: 0..3\nevent a when s == 0 rate {WAVE} -> s = 1\n"
        f"event b when s == 0 rate 3 * {WAVE} -> s = 3\n"
        "event c when s == 1 rate 1 -> s = 2\nevent d when s == 2 rate 2 -> s = 1\n"
    )
    holds(text, A=("prob(s == 2)", 1 / 12), B=("reach(s == 3)", 0.75), T=("time_to(s == 3)", math.inf))


def test_a_map_that_is_itself_periodic():
    text = (
        "period 1\nstate k: 0..2\nstate late: bool\n"
        "event turn when time >= 0.5 and not late instant -> k = (k + 1) % 3, late = true\n"
        "event reset when time < 0.5 and late instant -> late = false\n"
    )
    holds(
        text,
        share=("prob(k == 0)", 1 / 3),
        later=("mean(k, at = 1000000.7)", 2),
        T=("time_to(k == 2)", 1.5),
        atom=("prob(passage(k == 2) == 1.5)", 1),
    )


def test_the_law_of_a_life_with_a_rising_hazard():
    holds(
        unit("2 * time"),
        tail=("survive(not up, by = 10)", math.exp(-100)),
        V=("var(passage(not up))", 1 - math.pi / 4),
        D=("density(passage(not up), at = 1)", 2 / math.e),
        median=("quantile(passage(not up), 0.5)", math.sqrt(math.log(2))),
        excess=("mean(max(passage(not up) - 1, 0))", math.sqrt(math.pi) / 2 * math.erfc(1)),
    )


@pytest.mark.parametrize(
    ("hazard", "mean", "chance"),
    [
        ("0.5 / sqrt(time)", 2, 1),
        ("if time < 5 then 1 / (5 - time) else 0", 2.5, 1),
        ("exp(-time)", math.inf, 1 - 1 / math.e),
        ("3 / (1 + time)", 0.5, 1),
        ("1 / (1 + time)", math.inf, 1),
        ("0.01 * exp(0.1 * time)", 10 * mpmath.exp(0.1) * mpmath.e1(0.1), 1),
        ("if time < 10 then 0.1 else 1e-9", 10 - 10 / math.e + 1e9 / math.e, 1),
        ("if time < 10 then 0.1 else 0", math.inf, 1 - 1 / math.e),
        ("floor(time)", 1 + sum(math.exp(-k * (k - 1) / 2) * -math.expm1(-k) / k for k in range(1, 20)), 1),
    ],
)
def test_hazards_without_end(hazard, mean, chance):
    holds(unit(hazard), T=("time_to(not up)", mean), P=("reach(not up)", chance))


def test_only_the_measure_reads_the_time():
    holds(
        unit(0.1),
        discounted=("total(exp(-0.05 * time), until = not up)", 1 / 0.15),
        T=("time_to(not up or time >= 5)", 10 - 10 * math.exp(-0.5)),
        moment=("reach(up and time == 3)", math.exp(-0.3)),
    )


def test_a_passage_that_one_event_ends():
    text = "state s: 0..2\nevent a when s == 0 rate 2 * time -> s = 1\n"
    text += "event b when s == 0 rate 6 * time -> s = 2"
    holds(
        text,
        T=("mean(passage(s > 0, ended_by = a))", math.sqrt(math.pi) / 4),
        tail=("prob(passage(s > 0, ended_by = a) > 1)", math.exp(-4)),
        P=("reach(s == 1, avoid = s == 2)", 0.25),
    )


def test_spells_that_begin_or_end_with_a_test():
    failing = 1 - 1 / math.e
    holds(
        "period 10\n" + unit(0.1) + "event test when time == 0 and not up instant -> up = true",
        outage=("mean(spell(not up))", 10 / failing - 10),
        long_outage=("prob(spell(not up) > 4)", -math.expm1(-0.6) / failing),
        long_life=("prob(spell(up) > 15)", math.exp(-1.5)),
    )


def test_stays_with_shifts_obey_little_and_see_what_arrivals_see():
    text = (
        "period 4\nstate n: 0..5\nlet staff = if time < 1 then 3 else 1\n"
        "event arrive when n < 5 rate 1 + time / 4 -> n += 1\nevent serve rate min(n, staff) -> n -= 1\n"
        "event quit rate max(n - staff, 0) / 2 -> n -= 1\n"
        "queue line: n, serve takes 1..min(n, staff), quit takes staff + 1..n\n"
    )
    m = exact(
        text,
        W="mean(stay(line))",
        little="mean(n) / freq(arrive)",
        prompt="prob(stay(line, until = place <= staff) <= 0)",
        free="prob(n < staff, seen_by = arrive)",
    )
    assert_right(m["W"], m["little"].value, known_to=1e-11)
    assert_right(m["prompt"], m["free"].value, known_to=1e-11)


def test_the_tail_of_a_stay_whose_rate_changes():
    """A lone job arrives evenly over the period, and leaves at rate 1 in one half and 3 in the other."""
    text = (
        "period 2\nstate n: 0..inf\nevent arrive rate 0.01 -> n += 1\n"
        "event leave rate n * (if time < 1 then 1 else 3) -> n -= 1\nqueue line: n, leave takes 1..n\n"
    )
    early, late = math.exp(-0.5), math.exp(-1.5)
    holds(text, tail=("prob(stay(line) > 0.5)", (early + late) / 4 + (early - late) / 2))


def test_a_random_chain_against_a_taylor_series():
    rng = random.Random(0)
    edges = {
        (a, b): (rng.randint(1, 8) / 4, rng.randint(-3, 3) / 4) for a in range(3) for b in range(3) if a != b
    }
    text = "state s: 0..2\n" + "".join(
        f"event e{a}{b} when s == {a} rate {rate} * (1 + {swing} * cos(time * time)) -> s = {b}\n"
        for (a, b), (rate, swing) in edges.items()
    )

    def slopes(time, p):
        change = [0, 0, 0, p[1] + 2 * p[2]]
        for (a, b), (rate, swing) in edges.items():
            flow = p[a] * rate * (1 + swing * mpmath.cos(time * time))
            change[a] -= flow
            change[b] += flow
        return change

    truth = mpmath.odefun(slopes, 0, [1, 0, 0, 0], tol=1e-16, degree=14)(1.5)
    holds(text, P=("prob(s == 2, at = 1.5)", truth[2]), X=("total(s, by = 1.5)", truth[3]))


@pytest.mark.parametrize(
    "hazard, life",
    [
        ("1.18e-8 * 0.3 * time^-0.7", math.gamma(1 + 1 / 0.3) / 1.18e-8 ** (1 / 0.3)),
        ("20 * time^19 / (1 + time^20)", math.pi / 20 / math.sin(math.pi / 20)),
    ],
    ids=["still gaining at the last probe", "overflows to 0"],
)
def test_a_hazard_that_only_seems_to_fade(hazard, life):
    holds(unit(hazard), life=("time_to(not up)", life))


def test_waves_in_a_hazard_are_no_trend():
    assert exact(unit("31 * (1 + cos(2 * time)) / (1 + time)"), life="time_to(not up)")["life"].value < 1


def test_a_reward_that_compounds():
    holds(unit("0.1"), slower=("total(1.05^time, until = not up)", 1 / (0.1 - math.log(1.05))))
    assert "may be infinite" in exact(unit("0.1"), m="total(1.25^time, until = not up)")["m"].problem


def test_a_reward_that_nearly_keeps_up_with_the_hazard_is_not_infinite():
    assert exact(unit("2 * time"), m="total(exp(0.99 * time^2), until = not up)")["m"].value != math.inf


def test_a_target_that_is_to_be_avoided_counts_as_from_begins():
    text = "period 2\nstate n: 0..2\nevent b when n == 0 rate 0.1 -> n = 2\n"
    holds(
        text + "event a when n == 0 and time >= 1 instant -> n = 1",
        at_the_switch=("reach(n == 1, from = 1, by = 2, avoid = n == 1)", math.exp(-0.1)),
        a_period_on=("reach(n == 1, from = 2, avoid = n == 2)", math.exp(-0.1)),
    )


def test_restarting_an_exponential_clock_whose_speed_varies():
    text = "state n: 0..1\nevent a rate 1 + time -> n = 1 - n, restart b\n"
    text += "event b when n > 0 after exponential(1) speed 1 + time -> n = 0"
    holds(text, m=("mean(n, at = 1)", -math.expm1(-4.5) / 3))


def test_the_mean_stay_where_closing_time_empties_the_queue():
    text = DAILY + "event a when 9 <= time < 17 rate 3 -> n += 1\nevent s rate n / 2 -> n -= 1\n"
    text += "event close when time >= 17 and n > 0 instant -> n = 0\nqueue q: n, s takes 1..n"
    assert "Little" in holds(text, W=("mean(stay(q))", 2 + math.expm1(-4) / 2))["W"].algorithm


def test_a_job_that_never_leaves_is_no_part_of_the_mean_stay():
    text = f"period 24\nstate n: 1..2 = 1\nevent a when n < 2 rate {WAVE} -> n += 1\n"
    holds(text + "event s when n > 1 rate 2 -> n -= 1\nqueue q: n, s takes n..n", W=("mean(stay(q))", 0.5))


@pytest.mark.parametrize("event", ["event flip rate 1", "time discrete event flip chance 0.5"])
def test_a_discounted_total_whose_target_may_be_missed_is_not_called_infinite(event):
    text = f"state on: bool {event} -> on = not on measure m = total(on * exp(-time / 100), until = false)"
    assert "use a late `by`" in sojourn.loads(text).solve()["m"].problem


def test_a_hazard_that_overflows_long_after_the_last_life_is_no_fault():
    text = """state dead: bool  event die when not dead rate 5e-5 * exp(0.09 * time) -> dead = true
        measure annuity = total((time >= 65) * exp(-0.03 * time), until = dead)"""
    annuity = sojourn.loads(text).solve(tolerance=0.05)["annuity"]
    assert abs(annuity.value - 1.473151839382607) <= 2 * annuity.error


@pytest.mark.parametrize("when", ["time >= 1", "time >= 2", "time == 2"])
def test_a_far_step_in_a_reward_at_a_time(when):
    truth = 2 + 1e60 * mpmath.gammainc(50, 0, 2, regularized=True)
    text = "state n: 0..inf\nevent arrive rate 1 -> n += 1"
    holds(text, m=(f"mean(n + 1e60 * (n >= 50 and {when}), at = 2)", truth))


@pytest.mark.parametrize(
    "formula, truth",
    [
        ("mean(floor(time), at = 2)", 2),
        ("mean(up + 3 * (up and time >= 2), at = 2)", 4 * math.exp(-2)),
        ("mean(if time < 0.3 then 1 else 5, at = 0.1 * 3)", 5),
        ("mean(if time <= 0.3 then 1 else 5, at = 0.1 * 3)", 1),
        ("quantile(floor(time), 0.5, at = 2)", 2),
    ],
)
def test_a_reward_that_switches_at_the_last_time_that_is_asked_for(formula, truth):
    holds(unit("1"), m=(formula, truth))
