"""Clocks follow their jobs in the model's own process, and a queue's faults are located."""

import numpy as np
import pytest
from followed_laws import built, compare_with_job_lists
from support import assert_right, solve

from sojourn.compiler.markov.jobs.far_owners import disturbed_clocks
from sojourn.compiler.markov.steps import steps_from
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.refusals import NotCovered

ROOM = "state n: 0..4\nevent arrive when n < 4 rate 1 -> n += 1\n"
TIME = "hyperexponential([0.3, 0.7], [0.5, 3])"
SERVERS = f"event serve after {TIME} copies min(n, 2) -> n -= 1\n"
QUIT = "event quit when n > 0 rate 0.4 * n -> n -= 1\n"
LINE = "queue line: n, serve takes 1..min(n, 2)"
PATIENCE = """event serve when n > 0 rate 1 -> n -= 1
event quit when n > 1 after erlang(2, 1) copies n - 1 -> n -= 1
queue line: n, quit takes 2..n"""


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        (SERVERS + LINE, 1 + 2 + 3 * 3),
        (SERVERS + QUIT + LINE + ", quit takes 1..n", 1 + 2 + 3 * 3),
        (SERVERS + QUIT + LINE, 1 + 2 + 3 * 4),
        (SERVERS + LINE + ", arrive joins at 1", 1 + 2 + 3 * 4),
        (PATIENCE, 1 + 1 + 2 + 4 + 8),
        (
            f"event serve after {TIME} copies min(n, 1) resume -> n -= 1\n"
            "queue line: n, serve takes 1..1, arrive joins at 1",
            31,
        ),
    ],
)
def test_phases_are_kept_by_place_only_where_that_matters(text, nodes):
    assert built(ROOM + text)[0].graph.size == nodes
    assert compare_with_job_lists(ROOM + text, "stay(line)") == 1


def test_servers_that_break_down_need_no_order():
    text = f"""state up: 0..1 = 1
    event serve when up == 1 after {TIME} copies min(n, 2) -> n -= 1
    event switch rate 0.5 -> up = 1 - up
    """
    assert compare_with_job_lists(ROOM + text + LINE, "stay(line)") == 1


def test_two_clocks_of_one_job_are_kept_together():
    text = ROOM + SERVERS + "event quit after erlang(2, 1) copies min(n, 2) -> n -= 1\n"
    assert (
        compare_with_job_lists(text + LINE + ", quit takes 1..min(n, 2)", "stay(line, ended_by = quit)") == 1
    )


PREEMPTED = """
state n: 0..inf
event arrive rate 0.5 -> n += 1
event serve after {} copies min(n, 1) -> n -= 1
queue line: n, serve takes 1..1, arrive joins at 1
measure L = mean(n)"""


@pytest.mark.parametrize(
    ("time", "survives"),
    [
        ("erlang(2, 1)", (2 / 2.5) ** 2),
        ("constant(1)", np.exp(-0.5)),
        ("hyperexponential([0.9, 0.1], [4, 0.02])", 0.9 * 4 / 4.5 + 0.1 * 0.02 / 0.52),
    ],
)
def test_a_service_that_each_arrival_restarts_makes_a_random_walk(time, survives):
    # Each service ends before the next arrival with one chance. The second model's plain load is above 2.
    ratio = (1 - survives) / survives
    assert_right(solve(PREEMPTED.format(time), method="exact")["L"], ratio / (1 - ratio))


def test_a_general_time_that_several_jobs_hold_is_declined():
    with pytest.raises(NotCovered, match="several copies"):
        built(PREEMPTED.format("constant(1)").replace("1) ->", "1) resume ->"), cut=4)


def test_a_long_line_of_ordered_clocks_is_declined():
    with pytest.raises(NotCovered, match="which job has which clock"):
        built("state n: 0..inf\nevent arrive rate 1 -> n += 1\n" + PATIENCE, cut=32)


@pytest.mark.parametrize(
    ("text", "is_disturbed"),
    [
        (SERVERS + LINE, False),
        (SERVERS + QUIT + LINE + ", quit takes min(n, 3)..n", False),
        (SERVERS + QUIT + LINE + ", quit takes 1..n", True),
        (SERVERS + LINE + ", arrive joins at 1", True),
    ],
)
def test_far_levels_show_whether_clocks_are_lost(text, is_disturbed):
    instance = built("state n: 0..inf\nevent arrive rate 1 -> n += 1\n" + text, cut=2)[0].space.instance
    states = np.array([[1e12]])
    assert disturbed_clocks(instance, states, steps_from(instance, states)) == (
        {1} if is_disturbed else set()
    )


@pytest.mark.parametrize(
    ("queue", "message", "state"),
    [
        ("n / 2", "its count must be a whole number, but is 0.5", 1),
        ("2 - n", "its count is negative (-1)", 3),
        ("n, quit takes 0..n", "`quit` takes 0..1, but places are counted from 1", 1),
        ("n, quit takes 1..2", "`quit` takes 1..2, but the queue holds 1 job", 1),
        ("n, quit takes 2..n", "`quit` takes 2..1, which is too few places for 1 job to leave", 1),
        ("n, quit takes 1..(n + 1) / 2", "a place must be a whole number, but is 1.5", 2),
        ("n, arrive joins at 2", "`arrive` joins at 2, but with 0 jobs there the places are 1..1", 0),
        ("n, serve takes 1..n", "`serve` has `copies` 2, but takes 1..3, which is 3 places", 3),
    ],
)
def test_a_fault_of_a_queue_gives_its_state(queue, message, state):
    with pytest.raises(SpecError) as raised:
        built(f"{ROOM}{SERVERS}{QUIT}queue line: {queue}")
    (diagnostic,) = raised.value.diagnostics
    assert diagnostic.message == f"queue `line`: {message}"
    assert diagnostic.notes[0] == f"in the state (n = {state})"
