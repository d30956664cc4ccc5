"""What the simulator says of variables that rise, and whom it refuses for them."""

import numpy as np
import pytest
from support import assert_covers

import sojourn
from sojourn.grammar.base.refusals import Unstable
from sojourn.runtime.simulation import steadiness
from sojourn.runtime.simulation.experiment import Experiment

COUNTED = """state n: 0..inf state done: 0..inf
event arrive rate 1 -> n += 1 event serve when n > 0 rate 2 -> n -= 1, done += 1
measure L = mean(n)
"""
OVERLOADED = COUNTED + "event pack when done > 0 rate 0.8 -> done -= 1\n"
GROWS = """param top = 0 param flush = 0 param ebb = 0 param mu = 0 param pause = 0
state n: 0..inf state up: bool
event arrive when n != top - 1 rate 1 -> n += 1
event serve when n > 0 rate mu + ebb * n + (if up then 2 else 0) -> n -= 1
event empty rate flush -> n = 0
event wake when not up rate pause -> up = true
measure L = mean(n)"""


@pytest.fixture
def spent(monkeypatch):
    """The events of each run that is simulated."""
    counts, run = [], Experiment.run

    def counted(*arguments):
        outcomes = run(*arguments)
        counts.extend(outcome.events for outcome in outcomes)
        return outcomes

    monkeypatch.setattr(Experiment, "run", counted)
    return counts


@pytest.mark.parametrize("spec", [COUNTED, OVERLOADED], ids=["counter", "overloaded"])
def test_a_variable_that_rises_for_ever_refuses_only_what_it_can_affect(spec, spent):
    model = sojourn.loads(spec + "measure D = mean(done)")
    for show in (["L"], ["L", "D"]):
        spent.clear()
        result = model.simulate(show=show, tolerance=0.03, jobs=1)
        assert_covers(result["L"], 1)
        assert result["L"].error < 0.03 and sum(spent) < 3 * 10**6
    assert isinstance(result["D"].failure, Unstable)


def test_a_variable_that_is_on_its_way_refuses_only_what_it_can_affect():
    spec = COUNTED + "event pack rate done / 1e9 -> done -= 1 measure D = mean(done)"
    result = sojourn.loads(spec).simulate(max_events=10**6, jobs=1)
    assert_covers(result["L"], 1)
    assert "steady state" in result["D"].problem


@pytest.mark.parametrize(
    "stabiliser", [{"flush": 1e-9}, {"ebb": 1e-13}, {"top": 1e9}, {"pause": 1e-9}, {"mu": 1.0001}], ids=str
)
def test_a_stable_model_that_rises_for_long_is_not_called_unstable(stabiliser):
    measure = sojourn.loads(GROWS).simulate(stabiliser, max_events=10**6, jobs=1)["L"]
    assert "steady state" in measure.problem and "unstable" not in measure.problem


@pytest.mark.parametrize("mu", [0.1, 0.9])
def test_the_same_model_without_a_way_back_is_unstable(mu):
    measure = sojourn.loads(GROWS).simulate({"mu": mu}, max_events=10**6, jobs=1)["L"]
    assert isinstance(measure.failure, Unstable)


def test_a_counter_that_stops_when_a_stock_runs_out_is_not_called_unstable():
    spec = """state stock: 0..1e9 = 1e9 state sold: 0..inf
    event sell when stock > 0 rate 1 -> stock -= 1, sold += 1 measure S = mean(sold)"""
    assert "steady state" in sojourn.loads(spec).simulate(max_events=10**6, jobs=1)["S"].problem


def test_each_of_two_runaway_queues_is_refused():
    spec = """state n[k in 1..2]: 0..inf event arrive[k in 1..2] rate 0.5 -> n[k] += 1
    event serve[k in 1..2] when n[k] > 0 rate 1 / (1 + n[k] / 5000) -> n[k] -= 1
    measure L[k in 1..2] = mean(n[k])"""
    result = sojourn.loads(spec).simulate(max_events=10**6, tolerance=0.05, jobs=1)
    assert all("does not come back" in measure.problem for measure in result.values())


def test_the_interval_of_a_long_sum_is_valid_and_near_its_true_width():
    """The mean of an M/M/1 queue at load 1/2 has an asymptotic variance of 24 / time, and 12 are averaged."""
    model = sojourn.loads("""state n[k in 1..12]: 0..inf
    event arrive[k in 1..12] rate 0.5 -> n[k] += 1 event serve[k in 1..12] when n[k] > 0 rate 1 -> n[k] -= 1
    measure L = mean(sum(n) / 12)""")
    events = 5 * 10**5
    half_width = 2 * (24 / 12 / (events / 12)) ** 0.5
    for seed in range(4):
        measure = model.simulate(seed=seed, max_events=events, jobs=1)["L"]
        assert_covers(measure, 1)
        assert measure.error < 2.5 * half_width


def test_one_hit_of_a_far_tail_does_not_set_the_runs_apart():
    batches = np.random.default_rng(0).poisson([50, 0], (32, 16, 2)).astype(float)
    batches[3, 9:13, 1] = 40
    assert steadiness.assess(batches, has_tails=False).are_apart
    steady = steadiness.assess(batches, has_tails=True)
    assert not steady.are_apart and not steady.drifts.any()
