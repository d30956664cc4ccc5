"""Powers of a chain's matrix, by each of the ways to a late time, against mpmath."""

import mpmath
import numpy as np
import pytest

from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.runtime.exact.slots import powers
from sojourn.runtime.exact.slots.extrapolation import period_of
from sojourn.runtime.linear.transient.timed import RewardAt, Timed


def graph_of(matrix):
    sources, targets = np.nonzero(matrix)
    return Graph.from_edges(len(matrix), sources, targets, np.array(matrix, float)[sources, targets])


def leaking_cycle(leak):
    """It has the period 3, until it is absorbed in the last state."""
    return [
        [0, 0.25, 0.75, 0, 0],
        [0, 0, 0, 1 - leak, leak],
        [0, 0, 0, 1, 0],
        [1, 0, 0, 0, 0],
        [0, 0, 0, 0, 1],
    ]


def truth(matrix, reward, steps, accumulated):
    """One more column adds the rewards up."""
    with mpmath.workdps(60):
        wider = mpmath.matrix(
            [[*row, each] for row, each in zip(matrix, reward, strict=True)] + [[0] * 5 + [1]]
        )
        row = (wider**steps)[0, :]
        return float(row[5] if accumulated else mpmath.fdot(row[:5], reward))


@pytest.mark.parametrize(
    ("way", "steps", "leak"),
    [
        ("powers", 50, 2.0**-10),
        ("squaring", 10**9 + 1, 2.0**-25),
        ("squaring", 10**15, 0.0),
        ("repeat", 10**6, 0.0),
        ("repeat", 10**6 + 1, 2.0**-40),
        ("repeat", 10**6 + 2, 2.0**-10),
    ],
)
def test_each_way_is_right_within_its_error(way, steps, leak, monkeypatch):
    if way != "squaring":
        monkeypatch.setattr(powers, "_squaring_seconds", lambda *_: 1e9)
        monkeypatch.setattr(powers, "_WORTH_WATCHING", 1e-3)
    matrix = leaking_cycle(leak)
    rewards = np.array([[1, 2, -1, 5, 0], [0, 0, 0, 0, 1], [1, 1, 1, 1, 0], [1, 0, 0, 0, 3]], float)
    wanted = [RewardAt(row, float(steps), accumulated) for row in range(4) for accumulated in (False, True)]
    estimates = powers.Powers(Timed(graph_of(matrix), np.eye(5)[0], rewards, 1e-9)).solve(wanted)
    for each, estimate in zip(wanted, estimates, strict=True):
        exact = truth(matrix, rewards[each.reward].tolist(), steps, each.accumulated)
        assert way in estimate.algorithm
        assert abs(estimate.value - exact) <= estimate.error <= 1e-8 * abs(exact) + 1e-280


def test_a_late_start_is_found_by_squaring():
    vector, error = powers.distribution(graph_of(leaking_cycle(0.0)), np.eye(5)[0], 3e12 + 1)
    assert vector.tolist() == [0, 0.25, 0.75, 0, 0]
    assert error < 1e-12


def test_the_period_serves_every_class():
    pair, triple = np.roll(np.eye(2), 1, axis=1), np.roll(np.eye(3), 1, axis=1)
    matrix = np.block([[pair / 2, np.full((2, 3), 1 / 6)], [np.zeros((3, 2)), triple]])
    assert period_of(graph_of(matrix)) == 6


def test_steps_that_never_repeat_keep_to_the_allowance():
    size = 20_000
    ring = Graph.from_edges(size, np.arange(size), (np.arange(size) + 1) % size, np.full(size, 1e-3))
    problem = Timed(ring, np.full(size, 1.0) * np.arange(size), np.ones((1, size)), 1e-9)
    with cost.allowance(0.05), pytest.raises(cost.TooCostly, match="through the slots"):
        powers.Powers(problem).solve([RewardAt(0, 1e9, False)])
