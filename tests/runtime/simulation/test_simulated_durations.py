"""Simulated durations and clocks of jobs, against closed forms and a brute-force oracle."""

import math

import pytest
from followed_laws import built
from job_lists import JobLists
from support import assert_covers

import sojourn
from sojourn.compiler.jit import tiers
from sojourn.runtime.measures.requests import LengthRequest, bind
from sojourn.runtime.options import Options
from sojourn.runtime.simulation.durations import roster
from sojourn.runtime.simulation.experiment import Experiment
from sojourn.runtime.simulation.kernel.tallies import FIRINGS
from sojourn.runtime.simulation.tally import Tally
from sojourn.runtime.simulation.tallying import tally_of

SINGLE = """param lambda = 0.5
state n: 0..inf
event arrive rate lambda -> n += 1
event serve when n > 0 {time} -> n -= 1
queue line: {line}
let T = stay(line)
let wait = stay(line, until = place == 1)
"""
TANGLED = """state n: 0..4
state m: 0..2
event arrive rate 0.9 -> n = min(4, n + pick([1, 3], [0.6, 0.4]))
event serve when n > 0 after erlang(2, 0.8) copies min(n, 2) -> n -= min(n, 2), m = min(2, m + 1) chance 0.7
    -> skip otherwise
event finish when m > 0 rate 1.5 -> m -= 1
event spill when n == 4 instant -> n -= 1, m = 2 chance 0.6 -> n -= 2 otherwise
queue line: n, arrive joins at min(n + 1, 2), serve takes 1..min(n, 2), spill takes 1..n
queue next: m"""
FORK = """state x: 0..3
event win when x == 0 rate 1 -> x = 3
event lose when x == 0 rate 1 -> x = 2
event pass when x == 3 instant -> x = 1
let T = passage(x == 1)
"""


def simulated(text, measures, parameters=None, **options):
    """By the text of each measure."""
    model = sojourn.loads(text + "".join(f"\nmeasure m{i} = {each}" for i, each in enumerate(measures)))
    result = model.simulate(parameters, **{"tolerance": 0.1, "max_events": 400_000, "jobs": 1} | options)
    return dict(zip(measures, result.values(), strict=True))


@pytest.fixture
def interpreted(monkeypatch):
    """For runs that are too short to be worth compiling."""
    monkeypatch.setenv(tiers.VARIABLE, "interpreted")


def test_a_constant_service_keeps_its_atoms():
    """Erlang's formula, and Takacs's recursion for the moments."""
    truths = {
        "mean(T)": 1.5,
        "var(wait)": 7 / 12,
        "prob(T == 1)": 0.5,
        "prob(wait <= 0.5)": 0.5 * math.exp(0.25),
        "mean(wait, given = wait > 0)": 1,
        "mean(exp(-wait))": 0.5 / (0.5 + 0.5 * math.exp(-1)),
        "quantile(wait, 0.7)": 2 * math.log(1.4),
        "density(wait, at = 0.9)": 0.25 * math.exp(0.45),
        "density(wait, at = 1)": 0.25 * math.exp(0.5) - 0.25,
        "mean(spell(n > 0))": 2,
    }
    others = ["quantile(T, 0.4)", "prob(T > 90)", "mean(log(wait))", "mean(spell(n < 0))"]
    text = SINGLE.format(time="after constant(0.1) speed 0.1", line="n")
    result = simulated(text, [*truths, *others])
    for name, truth in truths.items():
        assert_covers(result[name], truth)
    atom, far, undefined, unseen = map(result.get, others)
    assert (atom.value, atom.error) == (1, 0)
    assert far.value == 0 and 1e-6 < far.error < 1e-2
    assert "log" in str(undefined.problem) and "for a stay of 0" in str(undefined.problem)
    assert "no such spell was seen" in str(unseen.problem)


LAST_COME = SINGLE.format(
    time="after constant(1) copies 1 resume", line="n, arrive joins at 1, serve takes 1..1"
)
OF_LAST_COME = ("mean(n)", "mean(T)", "prob(T == 1)")


def test_a_preempted_job_resumes_its_own_clock():
    """The queue's length is then that of M/M/1, and a stay is a busy period."""
    for measure, truth in zip(
        simulated(LAST_COME, OF_LAST_COME).values(), (1, 2, math.exp(-0.5)), strict=True
    ):
        assert_covers(measure, truth)


def test_an_unstable_queue_with_jobs_gets_the_usual_refusal():
    for measure in simulated(LAST_COME, OF_LAST_COME, {"lambda": 1.5}, max_events=10**6).values():
        assert "the model is unstable" in str(measure.problem)


def test_batches_instants_and_moves_agree_with_lists_of_jobs():
    texts = [
        "stay(line, ended_by = spill)",
        "stay(line, until = place <= 1, ended_by = [arrive, serve])",
        "stay([line, next])",
        "stay(next, begun_by = spill)",
        "spell(m == 2, begun_by = spill)",
    ]
    process, durations = built(TANGLED, *texts)
    oracle = JobLists(process.space)
    result = simulated(TANGLED, [f"mean(exp(-{each}))" for each in texts], tolerance=0.02)
    for measure, duration in zip(result.values(), durations, strict=True):
        assert_covers(measure, oracle.transform(duration, 1.0) / oracle.transform(duration, 0.0))


STACK = """param lambda = 20
state n: 0..inf
event arrive rate lambda -> n += 1
event serve rate n -> n -= 1
queue line: n, arrive joins at 1"""
OF_STACK = ("mean(stay(line))", "prob(stay(line) > 0)", "mean(n)")


def test_jobs_that_starve_refuse_a_mean_but_not_a_chance():
    """The lowest jobs leave only when the queue nearly empties, and hold a third of the mean."""
    mean, chance, _ = simulated(STACK, OF_STACK).values()
    assert "outlast the runs" in str(mean.problem)
    assert_covers(chance, 1)


def test_a_queue_past_the_limit_refuses_only_its_stays(monkeypatch):
    monkeypatch.setattr(roster, "MOST_JOBS", 1024)
    stay, _, length = simulated(STACK, OF_STACK, {"lambda": 1500}, max_events=4 * 10**6).values()
    assert "past the limit on simulated jobs" in str(stay.problem)
    assert_covers(length, 1500)


def test_a_class_in_which_a_spell_never_ends_has_no_weight(interpreted):
    text = """state x: 0..3
    event fork when x == 0 rate 9 -> x = 1 chance 0.5 -> x = 3 otherwise
    event flip when 0 < x < 3 rate 2 -> x = 3 - x
    event idle when x == 3 rate 2 -> skip"""
    [spell] = simulated(text, ["mean(spell(x >= 2))"], tolerance=0.5, max_events=20_000).values()
    assert_covers(spell, 0.5)


def test_passages_and_counts_on_paths(interpreted):
    truths = {
        "mean(T)": math.inf,
        "quantile(T, 0.9)": math.inf,
        "quantile(T, 0.25)": math.log(2) / 2,
        "prob(T <= 1)": (1 - math.exp(-2)) / 2,
        "mean(T, given = T < inf)": 0.5,
        "mean(passage(x > 0, ended_by = pass))": 0.5,
        "count(win, until = x == 1)": 0.5,
        "count(pass, until = x > 0)": 0.5,
        "quantile(x, 0.3, at = 0.2, given = x > 0)": 1,
    }
    for name, measure in simulated(FORK, list(truths), tolerance=0.5, max_events=6000).items():
        assert_covers(measure, truths[name])


def test_a_count_whose_target_is_never_met_is_infinite_or_stops(interpreted):
    text = "state x: 0..3\nevent on when x == 0 rate 1 -> x = 2\nevent flip when x >= 2 rate 1 -> x = 5 - x"
    once, endless = simulated(
        text, ["count(on, until = x == 1)", "count(flip, until = x == 1)"], max_events=18_000
    ).values()
    assert_covers(once, 1)
    assert endless.value == math.inf


def test_a_density_takes_in_no_peak_that_lies_just_beyond(interpreted):
    text = "state x: 0..1\nevent end when x == 0 after normal(1, 0.01) -> x = 1"
    [density] = simulated(text, ["density(passage(x == 1), at = 0.9)"], max_events=6000).values()
    assert density.value == 0 and 0 < density.error < 3


def test_a_certain_passage_meets_its_constant(interpreted):
    text = "state x: 0..3\nevent up when x < 3 after constant(0.1) -> x += 1\nlet T = passage(x == 3)"
    chance, median = simulated(text, ["prob(T == 0.3)", "quantile(T, 0.5)"]).values()
    assert chance.value == 1
    assert abs(median.value - 0.3) <= median.error < 1e-14


def test_timing_stays_leaves_the_path_as_it_is(interpreted):
    """The leaver is drawn at random, but from a stream of its own."""
    text = SINGLE.format(time="rate 1", line="n, serve takes 1..n") + "measure m = mean(T)"
    instance = sojourn.loads(text)._checked.bind({})
    stay = bind(instance.flat.measures["m"].value, instance.constants).length.duration
    arrivals = Tally(FIRINGS, events=(0,))
    alone, beside = (
        Experiment(instance, [arrivals, *more], [], Options(jobs=1)).run((0,), 1, 200.0, 1, 10_000)[0]
        for more in ([], [tally_of(LengthRequest(stay))])
    )
    assert alone.sums[:, 0].tolist() == beside.sums[:, 0].tolist()
    assert beside.sums[:, 1].sum() == alone.sums.sum() - alone.step.state[0] > 50


@pytest.mark.parametrize(
    ("time", "line", "message"),
    [
        ("rate 1", "n / 2", "its count must be a whole number, but is 0.5"),
        ("rate 1", "1 - n", "its count is negative"),
        ("rate 1", "n, serve takes 1..2", "`serve` takes 1..2, but the queue holds 1 job"),
        ("rate 1", "n, arrive joins at 2", "`arrive` joins at 2"),
        ("after constant(1) copies 1", "n, serve takes 1..n", "`serve` has `copies` 1, but takes 1..2"),
    ],
)
def test_faults_of_a_queue(interpreted, time, line, message):
    with pytest.raises(sojourn.SpecError, match=message):
        simulated(SINGLE.format(time=time, line=line), ["mean(T)"], max_events=20_000)
