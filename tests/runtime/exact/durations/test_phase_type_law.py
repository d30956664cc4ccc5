"""The law of an absorbing chain that is built by hand, against matrix functions in many digits."""

import math
import random

import mpmath
import numpy as np
import pytest

from sojourn.compiler.markov.following.followed import Births, Followed
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.runtime.exact.durations.phase_type import PhaseTypeLaw
from sojourn.runtime.exact.durations.problem import DurationProblem
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.linear.vector import Vector
from sojourn.runtime.measures.requests import DurationRequest

KEPT, DROPPED, LOST = -3, -2, -1


def law_of(live, edges, start, keeps_endless=False, errors=None):
    size = live + 3
    sources, targets = np.array(list(edges)).T % size
    graph = Graph.from_edges(size, sources, targets, np.array(list(edges.values()), float))
    weights = np.zeros(size)
    weights[list(start)] = list(start.values())
    nothing = Births(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    problem = DurationProblem(
        None, Followed(graph, [], nothing, [], weights), keeps_endless, 1e-9, Effort(0, 0)
    )
    return PhaseTypeLaw(problem, None if errors is None else Vector(weights, 0.0, errors, "given"))


def ask(law, kind, time=0.0, order=0):
    return law.estimate([DurationRequest(kind, None, time, order)])[0]


def assert_earned(cut, truth):
    assert abs(cut.estimate.value - truth) <= cut.estimate.error + 1e-15 * truth
    assert cut.estimate.error <= 1e-9 * truth + 1e-280


def stages(count):
    return {(i, i + 1): 1.0 for i in range(count)}


@pytest.mark.parametrize("seed", range(6))
def test_a_random_chain_has_the_law_of_its_matrix(seed):
    rng = random.Random(seed)
    live = rng.randint(2, 4)
    edges = {
        (i, j): 10 ** rng.uniform(-2, 2) for i in range(live) for j in range(live + seed % 2 + 1) if i != j
    }
    start = {i: rng.random() for i in range(live + 1)}
    law = law_of(live, edges, start)
    time = 10 ** rng.uniform(-3, 0.5)
    with mpmath.workdps(40):
        a = mpmath.zeros(live)
        for (i, j), rate in edges.items():
            a[i, i] -= rate
            if j < live:
                a[i, j] += rate
        first = mpmath.matrix([[start[i] for i in range(live)]])
        ending = mpmath.matrix([edges[i, live] for i in range(live)])
        later = first * mpmath.expm(a * time)
        assert_earned(ask(law, "density", time), (later * ending)[0])
        assert_earned(ask(law, "below", time), start[live] + ((first - later) * (-a) ** -1 * ending)[0])
        assert_earned(ask(law, "atom"), start[live])
        for order in range(4):
            remaining = math.factorial(order) * (-a) ** -(order + 1) * ending
            assert_earned(ask(law, "above", time, order), (later * remaining)[0])
            assert_earned(ask(law, "moment", 0.0, order), (first * remaining)[0] + start[live] * (not order))


@pytest.mark.parametrize("count", [5, 400])
def test_both_tails_keep_their_digits(count):
    law = law_of(count, stages(count), {0: 1.0})
    early, late = (1e-20, 480.0) if count == 5 else (60.0, 1300.0)
    assert_earned(ask(law, "below", early), mpmath.gammainc(count, 0, early, regularized=True))
    assert_earned(ask(law, "above", late), mpmath.gammainc(count, late, regularized=True))


def test_a_tail_that_underflows_is_not_called_zero():
    far = ask(law_of(2, stages(2), {0: 1.0}), "above", 5000.0).estimate
    assert far.value == 0 < far.error and far.earns


def test_a_stiff_chain_is_cheap_at_a_late_time():
    edges = {(0, 1): 2e-5, (1, 0): 10.0, (1, KEPT): 1e-5}
    with cost.allowance(0.05):
        cut = ask(law_of(2, edges, {0: 1.0}), "above", 1e11)
    with mpmath.workdps(50):
        a = mpmath.matrix([[-2e-5, 2e-5], [10, -10 - mpmath.mpf(1e-5)]])
        assert_earned(cut, sum(mpmath.expm(a * 1e11)[0, :]))


def test_a_passage_that_may_never_end():
    edges = {(0, 1): 1.0, (0, KEPT): 3.0, (1, 2): 1.0, (2, 1): 1.0}
    counted, left_out = (law_of(3, edges, {0: 1.0}, keeps) for keeps in (True, False))
    assert ask(counted, "moment", order=1).estimate.value == math.inf
    assert_earned(ask(counted, "above", 1.0), 0.25 + 0.75 * math.exp(-4))
    assert_earned(ask(left_out, "moment"), 0.75)
    assert_earned(ask(left_out, "moment", order=1), 0.75 / 4)


def test_what_is_lost_is_counted_up_to_the_time_that_decides():
    law = law_of(1, {(0, KEPT): 3.0, (0, LOST): 1.0}, {0: 1.0})
    assert ask(law, "below", 0.1).lost == pytest.approx(-math.expm1(-0.4) / 4)
    assert ask(law, "above", 0.1).lost == pytest.approx(1 / 4)


def test_an_absolute_error_of_the_start_decays_with_the_tail():
    law = law_of(2, {(0, 1): 1.0, (1, KEPT): 2.0, (1, DROPPED): 1.0}, {0: 1.0}, errors=np.eye(5)[0] * 1e-6)
    for cut in (ask(law, "density", 60.0), ask(law, "above", 60.0), ask(law, "moment", order=2)):
        assert cut.estimate.error == pytest.approx(1e-6 * cut.estimate.value, rel=0.01, abs=0)


def test_later_calls_reuse_the_steps():
    law = law_of(3000, stages(3000), {0: 1.0})
    with cost.allowance() as first:
        ask(law, "above", 3000.0)
    with cost.allowance() as second:
        cut = ask(law, "below", 2900.0)
    assert second.spent < first.spent / 10
    assert_earned(cut, mpmath.gammainc(3000, 0, 2900, regularized=True))


def test_later_calls_reuse_the_powers_of_a_stiff_chain():
    edges = {(i, i + 1): 1e4 for i in range(249)} | {(249, 0): 1e4} | {(i, KEPT): 1e-9 for i in range(250)}
    law = law_of(250, edges, {0: 1.0})
    with cost.allowance() as first:
        ask(law, "above", 1e9)
    with cost.allowance() as second:
        cut = ask(law, "above", 3e9)
    assert second.spent < first.spent / 5
    assert_earned(cut, math.exp(-3))
