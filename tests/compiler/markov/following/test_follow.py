"""The followed process has the law of its duration, and leaves out what cannot matter to it."""

import math
from fractions import Fraction

import numpy as np
import pytest
from followed_laws import born, built, compare_with_job_lists, followed_in, long_run, total_time, transform
from queue_specs import random_case

from sojourn.compiler.markov.following import places
from sojourn.compiler.markov.following.trail import whole_steps
from sojourn.compiler.markov.jobs.queues import Changes
from sojourn.compiler.markov.vanishing import Moves
from sojourn.grammar.base import cost
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.refusals import NotCovered, TooLarge

SINGLE = """
state n: 0..inf
event arrive rate 0.5 -> n += 1
event serve when n > 0 rate 1 -> n -= 1
queue line: n"""
SERVERS = """
state n: 0..inf
event arrive after erlang(2, 0.5) -> n += 1
event serve after hyperexponential([0.3, 0.7], [0.5, 3]) copies min(n, 3) -> n -= 1
queue line: n, serve takes 1..min(n, 3)"""
IMPATIENT = """
state n: 0..inf
event arrive rate 3 -> n += 1
event serve rate 1.1 * min(n, 3) -> n -= 1
event quit when n > 3 rate 0.1 * (n - 3) -> n -= 1
queue line: n, serve takes 1..min(n, 3), quit takes 4..n"""
BATCHES = """
state n: 0..inf
event arrive rate 0.3 -> n += pick([1, 2, 5], [0.5, 0.3, 0.2])
event serve when n > 0 rate 1 -> n -= min(n, 3)
queue line: n"""
VACATIONS = """
state n: 0..inf
state up: 0..1
event arrive rate 0.5 -> n += 1
event serve when n > 0 and up == 1 rate 1 -> n -= 1, up = if n == 1 then 0 else 1
event back when up == 0 and n > 0 rate 2 -> up = 1
queue line: n"""
TANDEM = """
state n[k in 1..2]: 0..inf
event arrive rate 0.1 -> n[1] += 1
event move when n[1] > 0 rate 1 -> n[1] -= 1, n[2] += 1
event leave when n[2] > 0 rate 1.5 -> n[2] -= 1
queue line[k in 1..2]: n[k]"""


@pytest.mark.parametrize("seed", [1, 3, 4, 5, 6, 10, 12, 13, 14, 15])
def test_random_models_agree_with_lists_of_jobs(seed):
    text, durations = random_case(seed)
    assert compare_with_job_lists(text, *durations) >= 2


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        (SINGLE, 30),
        (SINGLE + ", serve takes 1..n", 30),
        (IMPATIENT, 30),
        (BATCHES, 30),
        (VACATIONS, 60),
        # The four multisets of the servers' phases at each waiting place, and then the job's own two phases.
        (SERVERS, 27 * 4 + 2),
    ],
)
def test_a_stay_obeys_littles_law_on_few_nodes(text, nodes):
    process, (stay,) = built(text, "stay(line)", cut=30)
    followed = followed_in(process, stay)
    jobs = long_run(process) @ process.space.column(0)[process.states]
    assert total_time(process, followed) == pytest.approx(jobs, rel=1e-11)
    assert followed.live == nodes


@pytest.mark.parametrize("until", ["place <= 3", "place <= min(n, 3)"])
def test_the_pairs_of_states_and_places_are_never_listed(until):
    process, (wait,) = built(IMPATIENT, f"stay(line, until = {until})", cut=300)
    assert followed_in(process, wait, most=300).live == 297


def test_a_count_is_kept_only_while_the_server_rests():
    resting = """
        state n: 0..inf
        policy working: on when n >= 3, off when n == 0
        event arrive rate 0.5 -> n += 1
        event serve when working rate 1 -> n -= 1
        queue line: n
    """
    process, (stay,) = built(resting, "stay(line)", cut=200)
    followed = followed_in(process, stay, most=300)
    assert followed.live == 200 + 3
    # The policy adds (3 - 1) / 2 jobs to the one of M/M/1.
    assert total_time(process, followed) == pytest.approx(2, rel=1e-12)


def test_last_come_first_served_is_a_busy_period_on_few_nodes():
    process, (stay,) = built(SINGLE + ", arrive joins at 1", "stay(line)", cut=60)
    followed = followed_in(process, stay, most=60)
    # The transform of a busy period solves 0.5 x^2 - (0.5 + 1 + s) x + 1 = 0.
    assert transform(process, followed, 1) == pytest.approx(0.5 * (2.5 - math.sqrt(2.5**2 - 2)), rel=1e-12)
    assert followed.live == 60


def test_too_many_pairs_are_refused():
    process, (wait,) = built(SINGLE + ", serve takes 1..n", "stay(line, until = place == 1)", cut=300)
    with pytest.raises(TooLarge, match="with a job's place"):
        followed_in(process, wait, most=300)


def test_two_stations_in_series_give_a_sum_of_exponential_times():
    process, (both, second) = built(TANDEM, "stay(line)", "stay(line[2])", cut=14)
    assert transform(process, followed_in(process, both), 2) == pytest.approx(
        0.1 * 0.9 / 2.9 * 1.4 / 3.4, rel=1e-10
    )
    assert followed_in(process, second).live == 14


def test_a_step_past_the_cut_off_is_lost_unless_it_is_undone():
    process, (spell, passage) = built(SINGLE, "spell(n > 0)", "passage(n > 9)", cut=5)
    for duration in (spell, passage):
        followed = followed_in(process, duration, undoes=False)
        assert followed.graph.weights[followed.graph.targets == followed.lost].tolist() == [0.5]
    undone = followed_in(process, spell)
    assert undone.lost not in undone.graph.targets


def test_a_passage_that_is_over_at_the_start_is_ended_by_no_event():
    process, (plain, ended) = built(SINGLE, "passage(n == 0)", "passage(n == 0, ended_by = serve)", cut=5)
    assert followed_in(process, plain).start.tolist() == [1, 0, 0]
    assert followed_in(process, ended).start.tolist() == [0, 1, 0]


def test_a_job_that_passes_straight_through_has_a_stay_of_0():
    text = """
    state waiting: 0..2
    state busy: 0..1
    event arrive when waiting < 2 rate 1 -> waiting += 1
    event start when waiting > 0 and busy == 0 instant -> waiting -= 1, busy = 1
    event finish when busy == 1 rate 1 -> busy = 0
    queue line: waiting"""
    process, (stay,) = built(text, "stay(line)")
    followed = followed_in(process, stay)
    assert born(process, followed)[followed.kept] == pytest.approx(1 / 4)


def test_a_general_clock_is_kept_only_where_it_matters():
    text = """
    state n: 0..inf
    event arrive after uniform(1, 3) -> n += 1
    event serve after constant(1) speed 2 copies min(n, 1) -> n -= 1
    queue line: n, serve takes 1..min(n, 1)"""
    process, (stay,) = built(text, "stay(line)", cut=6)
    followed = followed_in(process, stay)
    arrive, serve = followed.clocks
    assert not arrive.started.any()
    assert not arrive.speed.any()
    assert serve.started.tolist() == [True] * 6 + [False] * 3
    assert serve.speed.tolist() == [2] * 6 + [0] * 3
    assert [births.weights.tolist() for births in followed.births_by_firing] == [[1] * 6, []]


def test_the_order_among_several_servers_is_declined():
    process, (front, middle) = built(
        SERVERS, "stay(line, until = place == 1)", "stay(line, until = place != 2)", cut=5
    )
    for duration in (front, middle):
        with pytest.raises(NotCovered, match="order among jobs"):
            followed_in(process, duration)


def test_until_must_be_defined_wherever_a_job_gets_to():
    process, (bad,) = built(SINGLE, "stay(line, until = 1 / (place - 3) > 1)", cut=4)
    with pytest.raises(SpecError, match="division by zero"):
        followed_in(process, bad)


def test_the_chances_of_a_large_batch_keep_their_digits():
    change = Changes(*(np.array([value]) for value in (300, 0, 1, 1001)))
    after = places.outcomes([change], 0, np.array([0]), np.array([401]))
    for passed in (0, 120, 300):
        truth = Fraction(math.comb(400, passed) * math.comb(600, 300 - passed), math.comb(1001, 300))
        assert after.chances[after.places == 401 - passed] == pytest.approx([float(truth)], rel=4e-15, abs=0)


def test_the_steps_that_instant_events_multiply_are_paid_for():
    """300 edges into one vanishing node and 300 out of it make 90,000 steps."""
    others, hub = np.arange(300), np.full(300, 300)
    nodes = np.arange(301)
    ends = np.append(others, hub), np.append(hub, others)
    moves = Moves(*ends, np.zeros(600, int), np.full(600, 1 / 300), np.zeros(301), nodes, {})
    with pytest.raises(cost.TooCostly), cost.allowance(0.02):
        whole_steps(moves, np.zeros(600, bool), [nodes == 300], nodes, nodes)
