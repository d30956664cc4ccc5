"""The stretches of models that read `time`, integrated by SciPy and held against closed forms."""

import math
import random

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import solve

from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.compiler.markov.exploration import explore
from sojourn.compiler.varying import weighing
from sojourn.compiler.varying.checking import check_in_time
from sojourn.compiler.varying.process import EndlessSwitches, VaryingProcess
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.grammar.base.source import Source
from sojourn.grammar.spec.parser import parse_spec

UP = "state up: bool = true\n"


def bound(text):
    return CheckedModel(parse_spec(Source("test", text)), "test").bind({})


def built(text, horizon, x="1", cut=None):
    """The process, and the term `x`."""
    instance = bound(f"{text}\nmeasure x = mean({x}, at = 1)")
    term = instance.flat.measures["x"].value.x
    cuts = dict.fromkeys(instance.unbounded, cut)
    return VaryingProcess(instance, cuts, [(term, instance.constants)], 100_000, horizon), term


def generator(moves, time):
    graph, factor, factors = moves
    rates = np.zeros((graph.size, graph.size))
    np.add.at(
        rates, (graph.sources(), graph.targets), graph.weights * factors.at(np.array([time]))[factor, 0]
    )
    return rates - np.diag(rates.sum(axis=1))


def followed(text, time, x="1", events=None, cut=None, stops=False):
    """The mean of `x` at the time and its total; or, if it `stops`, the chance that it never held."""
    process, term = built(text, time, x, cut)
    constants = process.instance.constants
    turns, within = process.place(time)
    chances, total = process.start, 0.0
    for offset, stretch in process.timeline():
        turn = round(offset / process.period) if offset else 0
        if (turn, stretch.begin) > (turns, within):
            break
        last, size = stretch, stretch.moves.graph.size
        reward = process.reward(stretch, term, constants, events)
        total += 0 if reward.on_entry is None else chances @ reward.on_entry
        if jump := stretch.entry:
            chances = np.bincount(jump.targets, chances[jump.sources] * jump.chances, size)
        alive = ~process.region(stretch, term, constants) if stops else np.ones(size)
        chances = chances * alive

        def slope(t, y, stretch=stretch, reward=reward, alive=alive):
            earned = reward.amounts * reward.factors.at(np.array([t]))[reward.factor, 0]
            return np.append(y[:-1] @ generator(stretch.moves, t) * alive, y[reward.nodes] @ earned)

        end = min(stretch.end, within) if turn == turns else stretch.end
        if end > stretch.begin:
            found = solve_ivp(
                slope, (stretch.begin, end), [*chances, total], "DOP853", rtol=1e-10, atol=1e-13
            )
            chances, total = found.y[:-1, -1], found.y[-1, -1]
    return chances.sum() if stops else (chances @ process.values(last, term, constants, within), total)


def cuts_of(rate, horizon, state=""):
    process, _ = built(f"{UP}{state}\nevent fail when up rate {rate} -> up = false", horizon)
    return [stretch.begin for stretch in process.opening[1:]]


@pytest.mark.parametrize(
    ("rate", "horizon", "cuts"),
    [
        ("if 8 <= time < 17 then 2 else 1", 24, [8, 17]),
        ("[3, 1, 4, 1][floor(time) + 1]", 4, [1, 2, 3]),
        ("if 1e4 < time < 1e4 + 1e-6 then 1 else 0", 2e4, [1e4, 1e4 + 1e-6]),
        ("if (time - 1e4)^2 < 0.25e-12 then 1 else 0", 2e4, [1e4 - 5e-7, 1e4 + 5e-7]),
        ("max(0, sin(time))", 6, [math.pi]),
        ("sqrt(1 + cos(time))", 6, [math.pi]),
        ("1 + sin(time)", 6, []),
        ("abs(time^2 - 2) + min(time, 3)", math.inf, [math.sqrt(2), 3]),
        ("if time > 0.1 * 3 and time >= 0.3 then 1 else 2", 1, [0.3]),
        ("time^2 % 2", 2.3, [math.sqrt(2), 2]),
        ("max(time, time + 0 * time, 2 * time - time)", 5, []),
        ("if time < 2 then [3, 1][floor(time) + 1] else 4", math.inf, [1, 2, 3]),
        ("min(exp(time / 10), 5)", 100, [10 * math.log(5)]),
    ],
)
def test_switches_are_found_from_the_terms(rate, horizon, cuts):
    found = cuts_of(rate, horizon)
    assert all(any(math.isclose(cut, each, rel_tol=1e-14) for each in found) for cut in cuts)
    assert len(found) == len(cuts) or "exp" in rate or "sqrt" in rate


@pytest.mark.parametrize(
    ("rate", "time", "hazard"),
    [
        ("2 * time", 2, 4),
        ("100 * exp(-((time - 500) / 1e-3)^2)", 1000, 0.1 * math.sqrt(math.pi)),
        ("1e-3 / (1e-6 + (time - 7)^2)", 20, math.atan(7e3) + math.atan(13e3)),
        ("1e8 * time * exp(-1e4 * time)", 100, 1),
        ("sin(time)^10000", 3, math.sqrt(math.pi) * math.exp(math.lgamma(5000.5) - math.lgamma(5001))),
        ("(time % 3) / 10", 10, 1.4),
        ("if floor(time / 2) % 3 == 0 then 0.1 else 0", 19, 0.7),
    ],
)
def test_a_hazard_adds_up(rate, time, hazard):
    survival, _ = followed(f"{UP}event fail when up rate {rate} -> up = false", time, "up")
    assert survival == pytest.approx(math.exp(-hazard), rel=1e-8)


RATES = [
    "2 + sin(time)",
    "min(n + 1, 2 + 1.5 * sin(time))",
    "if time > 2 * n then 1 else 0.2",
    "exp(-n * time / 9)",
    "n * (1 + cos(time)) + m * time",
    "(n + 1) * [1, 0, 2][floor(time) % 3 + 1]",
    "3 + n + 2 * sin(time + m)",
    "(n - 9) * (sin(time) - 2) / (1 + m)",
    "abs(n - time) + time % (m + 2)",
    "n + 2 + m * sin(time) / 2",
]
GUARDS = ["true", "time < 4", "n < time", "sin(time) > 0 or m == 1"]


@pytest.mark.parametrize("seed", range(12))
def test_the_generator_at_any_time_is_that_of_the_model_with_the_time_as_a_parameter(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(weighing, "_MOST_WEIGHTS", 0)
    pick = random.Random(seed).choice
    text = f"""
        state n: 0..4
        state m: 0..2
        event a when n < 4 rate 1 + ({pick(RATES)}) -> n += 1
        event b when n > 0 and ({pick(GUARDS)}) rate {pick(RATES)} -> n -= 1
        event c rate 1 + ({pick(RATES)})
            -> m = (m + 1) % 3 chance {pick(["0.5", "1 / (2 + time)", "(2 + sin(n * time)) / 4"])}
            -> m = 0 otherwise
    """
    process, _ = built(text, 9)
    for time in np.random.default_rng(seed).uniform(0, 9, 3).tolist():
        stretch = next(each for each in process.opening if each.begin <= process.place(time)[1] < each.end)
        space = explore(bound(f"param time = {time}\n{text}"), 100)
        rates = space.graph.matrix().toarray()
        order = np.argsort(3 * space.column(0) + space.column(1))
        ours = np.argsort(3 * process.column(stretch, 0) + process.column(stretch, 1))
        expected = (rates - np.diag(rates.sum(axis=1)))[np.ix_(order, order)]
        found = generator(stretch.moves, process.place(time)[1])[np.ix_(ours, ours)]
        assert found == pytest.approx(expected, abs=1e-12)


def test_hourly_pieces_share_one_graph_and_few_factors():
    staff = [2 + hour % 5 for hour in range(24)]
    process, _ = built(
        f"""state n: 0..50
        let staff = {staff}[floor(time % 24) + 1]
        event arrive when n < 8 * staff rate 2 + sin(2 * pi * time / 24) -> n += 1
        event serve rate min(n, staff) -> n -= 1""",
        24e4,
    )
    assert process.period == 24
    assert len(process.opening) == len(process.cycle) == 24
    assert all(each.entry is None and each.moves.factors.count == 2 for each in process.cycle)
    assert len({id(each.moves.graph.targets) for each in process.cycle}) == 1
    assert len({id(each.moves.graph) for each in process.cycle}) == 5


def test_a_hazard_that_grows_exponentially_is_not_cut_where_it_is_huge():
    assert max(cuts_of("1e-4 * exp(0.09 * time)", math.inf), default=0) < 120


def test_without_a_horizon_the_last_stretch_has_no_end():
    process, _ = built(f"{UP}event fail when up rate min(time, 3) -> up = false", math.inf)
    assert [(each.end, each.moves.factors.is_constant) for each in process.opening] == [
        (3, False),
        (math.inf, True),
    ]
    with pytest.raises(EndlessSwitches):
        built(f"{UP}event fail when up rate floor(sqrt(time)) -> up = false", math.inf)


TESTED = (
    f"{UP}event fail when up rate 0.1 -> up = false\nevent test when not up and {{}} instant -> up = true"
)


@pytest.mark.parametrize("moment", ["time % 4 == 0", "sin(pi * time / 4) == 0", "(time + 0.1) % 4 == 0.1"])
def test_an_instant_event_fires_at_an_isolated_moment(moment):
    text = TESTED.format(moment)
    assert followed(text, 13, "up")[0] == pytest.approx(math.exp(-0.1))
    assert followed(text, 12, "time", events=(1,))[1] == pytest.approx(24 * -math.expm1(-0.4))


@pytest.mark.parametrize("guard", ["time > 8", "time >= 8", "time == 8"])
def test_a_switch_at_the_horizon_is_seen(guard):
    assert followed(TESTED.format(guard), 8, "up")[0] == pytest.approx(1)
    assert followed(TESTED.format(guard), 8, events=(1,))[1] == pytest.approx(-math.expm1(-0.8))


def test_a_target_is_read_after_each_settling():
    text = f"""{UP}state s: 0..2
        event fail when up rate 0.1 -> up = false
        event first when time == 5 and s == 0 and not up instant -> s = 1
        event second when time > 5 and s == 1 instant -> s = 2"""
    assert followed(text, 9, "s == 1", stops=True) == pytest.approx(math.exp(-0.5))
    assert followed(text, 9, "time == 3 and not up", stops=True) == pytest.approx(math.exp(-0.3))


def test_a_policy_switches_with_the_time():
    text = f"""{UP}policy open: on when time >= 2, off when time < 1
        event fail when up and open rate 1 -> up = false"""
    assert followed(f"period 5\n{text}", 8, "up")[0] == pytest.approx(math.exp(-4))


@pytest.mark.parametrize(
    ("timing", "others", "own_time"),
    [
        ("after erlang(2, 2) speed time", "", 12.5),
        ("and (time < 1 or time > 3) after erlang(2, 2)", "", None),
        ("and (time < 1 or time > 3) after erlang(2, 2) resume", "", 3),
        ("and time != 2 after erlang(2, 2)", "event e when time == 2 and s == 0 instant -> s = 1", 5),
        ("and s != 1 after erlang(2, 2)", "event e when s == (time > 2) and time >= 2 instant -> s += 1", 5),
    ],
)
def test_phases_last_through_switches(timing, others, own_time):
    def survival(t):
        return (1 + t) * math.exp(-t)

    text = f"{UP}state s: 0..2\nevent fail when up {timing} -> up = false\n{others}"
    expected = survival(own_time) if own_time else survival(1) * survival(2)
    assert followed(text, 5, "up")[0] == pytest.approx(expected, rel=1e-7)


def test_a_switch_restarts_a_clock_and_drops_copies():
    text = f"""{UP}state done: bool
        event fail when up after erlang(2, 2) copies if time < 1 then 2 else 1 -> up = false
        event renew when time >= 3 and not done instant -> done = true, restart fail"""
    expected = 2 * math.exp(-1) * 4 * math.exp(-3) * 3 * math.exp(-2)
    assert followed(text, 5, "up")[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("places", ["1..n", "1..1", "n..n"])
def test_speeding_up_every_event_of_jobs_with_clocks_only_changes_the_time(places):
    text = f"""state n: 0..3
        event arrive when n < 3 rate 2 * v -> n += 1
        event serve after erlang(2, 1) speed v copies min(n, 2) -> n -= 1
        event leave when n > 0 rate v / 2 -> n -= 1
        queue line: n, serve takes 1..min(n, 2), leave takes {places}"""
    steady = solve(f"let v = 1\n{text}\nmeasure L = mean(n, at = 1.5)").measures["L"].value
    assert followed(f"let v = 1 + time\n{text}", 1, "n")[0] == pytest.approx(steady, rel=1e-8)


def test_chances_of_instant_events_change_smoothly():
    text = """state s: 0..3
        event go when s == 0 rate time -> s = 1
        event sort when s == 1 instant
            -> s = 2 chance 1 / (2 + time)
            -> s = 3 otherwise
        event back when s == 2 instant -> s = 0"""
    hazard = 3 - 2 * math.log(2.5)
    assert followed(text, 3, "s == 0")[0] == pytest.approx(math.exp(hazard - 4.5), rel=1e-9)
    returns = quad(lambda t: math.exp(t - 2 * math.log(1 + t / 2) - t * t / 2) * t * t / (2 + t), 0, 3)[0]
    assert followed(text, 3, "time", events=(2,))[1] == pytest.approx(returns, rel=1e-9)


@pytest.mark.parametrize("guard", ["time >= 2", "time > 2"])
def test_a_chance_at_a_switch_is_that_of_the_moment(guard):
    text = f"""state s: 0..2
        event toss when s == 0 and {guard} instant
            -> s = 1 chance time / 10
            -> s = 2 otherwise"""
    assert followed(text, 5, "s == 1")[0] == pytest.approx(0.2, rel=1e-12)


def test_the_size_of_a_batch_changes_smoothly():
    text = "state n: 0..inf\nevent arrive rate 1 -> n += poisson(1 + sin(time))"
    assert followed(text, 0.5, "n", cut=30)[0] == pytest.approx(1.5 - math.cos(0.5), rel=1e-8)


@pytest.mark.parametrize(
    ("events", "message", "time"),
    [
        ("event e rate 1 - time / 10 -> n = 1", "`e`: the rate is negative", "time 10 on"),
        ("event e rate sqrt(7 - time) -> n = 1", "sqrt", "time 7 on"),
        ("event e rate [1, 2][floor(time) + 1] -> n = 1", "index 3", "time 2 on"),
        ("event e after exponential(1) copies 3 - floor(time) -> n = 1", "`copies` is negative", "time 4 on"),
        ("event e when time > 6 rate 1 -> n += 1", "would become 3", "time 6 on"),
        ("event e when time == 6 instant -> n += 1", "would become 3", "at time 6"),
        ("event e rate 1\n -> n = 1 chance time / 9\n -> n = 0 otherwise", "more than 1", "time 9 on"),
        (
            "event e rate 1\n -> n = 1 chance 0.5\n -> n = 0 chance 0.5 + (time > 4)",
            "sum to 2",
            "time 4 on",
        ),
        (
            "period 5\nevent e when time == 0 and n == 1 instant -> n = 2\n"
            "event f when n == 0 rate 1 -> n = 1\n"
            "event g when n == 2 rate 3 - time -> n = 0",
            "negative",
            "time 8 on",
        ),
    ],
)
def test_a_fault_names_its_first_time(events, message, time):
    with pytest.raises(SpecError, match=message) as caught:
        built(f"state n: 0..2\n{events}", 20)
    assert time in str(caught.value)
    assert "in the state (n = " in str(caught.value)


@pytest.mark.parametrize(
    "events",
    [
        "event e rate 1 - time / 20 -> n = 1",
        "event e rate 0.3 + 0.1 * 3 * sin(time) -> n = 1",
        "event e when sin(time) >= 0.3 rate sin(time) - 0.3 -> n = 1",
        "event e rate [1, 2][floor(time / 10) + 1] -> n = 1",
        "event e when time > 5 and n == 0 rate 1 -> n = 1\nevent f when n == 1 rate time - 5 -> n = 0",
        "event e when time > 5 and n == 0 rate 1 -> n = 2\nevent f when time < 5 and n == 2 rate 1 -> n += 1",
        "event e when time > 20 rate 1 -> n += 7",
    ],
)
def test_what_no_path_meets_by_the_horizon_is_no_fault(events):
    assert followed(f"state n: 0..2\n{events}", 20)[0] == pytest.approx(1)


def test_a_general_clock_is_not_covered():
    with pytest.raises(NotCovered, match="no phases"):
        built(f"{UP}event fail when up after constant(1) speed time -> up = false", 1)


def test_a_model_with_general_clocks_is_checked_up_to_a_horizon():
    instance = bound(f"{UP}event fail when up after weibull(2, 1) speed 5 - time -> up = false")
    assert check_in_time(instance, None, 100, 5)
    with pytest.raises(SpecError, match="negative"):
        check_in_time(instance, None, 100, 6)
