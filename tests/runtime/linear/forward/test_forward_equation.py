"""The forward equation over one stretch, against closed forms and a series in extended precision."""

import math
from fractions import Fraction

import numpy as np
import pytest

from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.varying.stretches import Stretch, VaryingGraph, VaryingReward
from sojourn.grammar.base import cost
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.linear.forward import relay
from sojourn.runtime.linear.forward.course import Accuracy, Masses
from sojourn.runtime.linear.forward.solver import Forward

USUAL = Accuracy(1e-10, 1e-14)
DAILY = 2 * math.pi / 24


class Functions:
    """Factor 0 and these functions."""

    def __init__(self, *functions, is_constant=False):
        self.functions = [np.ones_like, *functions]
        self.count = len(self.functions)
        self.is_constant = is_constant

    def at(self, times):
        return np.array([function(times) for function in self.functions])


def advance(edges, factors, rewards, times, start=None, accuracy=USUAL):
    """Edges are (source, target, weight, factor), and rewards (amounts by node, factor)."""
    sources, targets, weights, factor = np.array(sorted(edges), float).T
    size = int(max(sources.max(), targets.max())) + 1
    graph = Graph.from_edges(size, sources.astype(int), targets, weights)
    stretch = Stretch(0.0, times[-1], VaryingGraph(graph, factor.astype(np.int32), factors), None)
    nodes = np.arange(size, dtype=np.int32)
    earned = [
        VaryingReward(nodes, np.array(x, float), np.full(size, f, np.int32), factors) for x, f in rewards
    ]
    return Forward(stretch, earned).advance(start or Masses(np.eye(1, size)), 0.0, times, accuracy)


def assert_holds(readings, expected, relative=1e-9, absolute=0.0):
    """The errors cover the truth, and are small."""
    expected = np.reshape(expected, readings.values.shape)
    assert (np.abs(readings.values - expected) <= readings.errors + 4e-16 * np.abs(expected)).all()
    assert (readings.errors <= relative * np.abs(expected) + absolute).all()


def unlimited_servers(size, arrivals, service):
    arrive = [(n, n + 1, arrivals, 1) for n in range(size - 1)]
    return arrive + [(n, n - 1, n * service, 0) for n in range(1, size)]


def busy_servers(arrivals, service, swing, time):
    """The mean, if the arrival rate is multiplied by 1 + swing sin(DAILY time), and its integral."""
    fading, angle = math.exp(-service * time), DAILY * time
    wave = (service * math.sin(angle) - DAILY * (math.cos(angle) - fading)) / (service**2 + DAILY**2)
    mean = arrivals * (-math.expm1(-service * time) / service + swing * wave)
    return mean, (arrivals * (time + swing * (1 - math.cos(angle)) / DAILY) - mean) / service


@pytest.mark.parametrize(
    ("size", "arrivals", "service", "swing", "times"),
    [
        pytest.param(100, 10, 0.5, 0.5, [0.25, 1, 7, 30], id="a daily cycle"),
        pytest.param(110, 10, 0.5, 1.0, [18, 50], id="a rate that touches 0"),
        pytest.param(18, 1e5, 1e6, 0.5, [3, 20], id="stiff, all equations at once"),
        pytest.param(40, 1e6, 1e6, 1.0, [20], id="stiff, frozen rates"),
        pytest.param(90, 1e6, 1e5, 0.5, [5], id="stiff and sparse"),
        pytest.param(20_000, 100, 0.5, 0.5, [2, 12], id="few of the nodes hold mass"),
        pytest.param(90, 1e7, 1e6, 0.0, [1, 1e5], id="nothing varies"),
    ],
)
def test_unlimited_servers(size, arrivals, service, swing, times):
    factors = Functions(lambda t: 1 + swing * np.sin(DAILY * t), is_constant=not swing)
    with cost.allowance(1.0):
        course = advance(unlimited_servers(size, arrivals, service), factors, [(range(size), 0)], times)
    means, integrals = zip(*(busy_servers(arrivals, service, swing, time) for time in times), strict=True)
    assert_holds(course.means, means, absolute=1e-11)
    assert_holds(course.integrals, integrals)


@pytest.mark.parametrize(
    ("hazard", "end", "total"),
    [
        pytest.param(lambda t: 2 * t, 2, 4, id="linear"),
        pytest.param(lambda t: 0.5 / np.sqrt(t), 4, 2, id="infinite at 0"),
        pytest.param(lambda t: 1 + 0.1 * t**-0.9, 1, 2, id="barely integrable"),
        pytest.param(lambda t: 1.3 * t**0.3, 2, 2**1.3, id="a root"),
        pytest.param(lambda t: -np.log(t), 1, 1, id="a logarithm"),
        pytest.param(lambda t: 0.5 / np.sqrt(4 - t), 4, 2, id="infinite at the end"),
        pytest.param(lambda t: 0.02 / (1 - t / 5), 5, math.inf, id="not integrable"),
        pytest.param(lambda t: np.exp(-((t - 503) ** 2)), 1000, math.sqrt(math.pi), id="a pulse"),
        pytest.param(lambda t: (1 + np.sin(t)) / 200, 200, (201 - math.cos(200)) / 200, id="many waves"),
    ],
)
def test_survival_and_the_count_of_failures(hazard, end, total):
    course = advance([(0, 1, 1, 1)], Functions(hazard), [([1, 0], 1)], [end])
    assert abs(course.end.rows[0, 0] - math.exp(-total)) <= course.end.relative + course.end.absolute < 1e-9
    assert_holds(course.integrals, -math.expm1(-total), relative=1e-8)


def test_a_rate_that_grows_to_1e43():
    """The mean life is the Euler-Gompertz constant."""
    assert_holds(
        advance([(0, 1, 1, 1)], Functions(np.exp), [([1, 0], 0)], [100]).integrals, 0.5963473623231941
    )


def test_small_chances_keep_their_digits():
    tiny = Accuracy(1e-10, 1e-60)
    survival = advance([(0, 1, 1, 1)], Functions(lambda t: 2 * t), [([1, 0], 0)], [10], accuracy=tiny)
    assert_holds(survival.means, math.exp(-100))
    early = advance([(0, 1, 1, 1)], Functions(lambda t: 4 * t**3), [([0, 1], 0)], [1e-5, 1], accuracy=tiny)
    assert_holds(early.means, [1e-20, -math.expm1(-1)])
    factors = Functions(lambda t: 1 + np.sin(DAILY * t))
    tail = advance(unlimited_servers(60, 1, 1), factors, [(np.arange(60) == 30, 0)], [20], accuracy=tiny)
    mean, _ = busy_servers(1, 1, 1, 20)
    assert_holds(tail.means, math.exp(-mean) * mean**30 / math.factorial(30), absolute=1e-58)


def test_a_slow_rate_beside_fast_ones():
    edges = [(0, 1, 1e6, 1), (1, 0, 1e6, 0), (0, 2, 1e-6, 1), (1, 2, 1e-6, 1)]
    course = advance(edges, Functions(lambda t: 1 + np.sin(t / 1e4) / 2), [([0, 0, 1], 0)], [1e5])
    assert_holds(course.means, -math.expm1(-0.1 - (1 - math.cos(10)) / 200))


def test_a_factor_for_each_edge():
    """Each node fails at a rate of its own, and the mass starts evenly spread."""
    powers = np.arange(1, 51) / 10
    factors = Functions(*(lambda t, power=power: np.exp(-power * t) for power in powers))
    edges = [(node, 50, 1, node + 1) for node in range(50)]
    start = Masses(np.append(np.full(50, 0.02), 0)[None])
    course = advance(edges, factors, [(np.arange(51) < 50, 0)], [3], start)
    assert_holds(course.means, np.exp(np.expm1(-3 * powers) / powers).mean())


def test_a_large_chain_whose_mass_is_spread_out():
    """Two populations in which each member leaves independently, so that the mean of a product is known."""
    side = 150
    edges = [(side * a + b, side * (a - 1) + b, a, 1) for a in range(1, side) for b in range(side)]
    edges += [(side * a + b, side * a + b - 1, b / 2, 0) for a in range(side) for b in range(1, side)]
    start = Masses(np.full((1, side**2), 1 / side**2))
    product = np.outer(range(side), range(side)).ravel()
    course = advance(edges, Functions(lambda t: 2 * t), [(product, 0)], [0.1, 0.3], start)
    assert_holds(course.means, [74.5**2 * math.exp(-t * t - t / 2) for t in (0.1, 0.3)])


def test_a_stiff_chain_with_many_dimensions():
    """Ten independent units. The first wears out, and the others are mended a million times faster."""
    edges = [(n, n + 1, 1, 1) for n in range(0, 1024, 2)]
    edges += [(n, n ^ 1 << bit, 1e6 if n >> bit & 1 else 1e3, 0) for n in range(1024) for bit in range(1, 10)]
    with cost.allowance(5):
        course = advance(edges, Functions(lambda t: 1 + t), [(np.arange(1024) == 2, 0)], [0.2])
    assert_holds(course.means, math.exp(-0.22) * 1e-3 / 1.001**9)


def test_a_reward_that_varies_where_nothing_moves():
    course = advance([(0, 0, 1, 1)], Functions(lambda t: 2 + np.sin(t)), [([1], 1)], [1, 12])
    assert_holds(course.integrals, [2 * t + 1 - math.cos(t) for t in (1, 12)])


def test_an_endless_hazard_leaves_nothing():
    course = advance([(0, 1, 1, 1)], Functions(lambda t: 1 / (3 - t)), [([1, 0], 0)], [1, 3])
    assert_holds(course.means, [2 / 3, 0], absolute=1e-13)
    assert course.means.values[-1] == 0


def test_errors_of_the_start_are_carried_on():
    start = Masses(np.array([[2.0, 0.0]]), 1e-6, 1e-7)
    course = advance([(0, 1, 1, 1)], Functions(lambda t: 2 * t), [([3, 0], 0)], [0, 1], start)
    assert course.means.errors.ravel() == pytest.approx([6e-6 + 3e-7, 6e-6 / math.e + 3e-7], rel=1e-3)
    assert course.end[1:] == pytest.approx((1e-6, 1e-7), rel=1e-3)


def test_a_reward_that_is_earned_without_end_has_no_finite_error():
    course = advance([(0, 1, 1, 0)], Functions(lambda t: 1 / (1 - t)), [([0, 1], 1)], [1])
    assert course.integrals.errors[0, 0, 0] == math.inf


def test_a_rate_that_overflows_is_declined():
    with pytest.raises(NotCovered, match="limit on number size"):
        advance([(0, 1, 1, 1)], Functions(lambda t: 1e249 * np.exp(t)), [], [30])


def test_hopeless_work_is_refused_early():
    edges = [(n, n ^ 1 << bit, 1e6, bit % 2) for n in range(2**13) for bit in range(13)]
    with cost.allowance(5) as account, pytest.raises(cost.TooCostly):
        advance(edges, Functions(lambda t: 2 + np.sin(t)), [], [100])
    assert account.spent < 1


def exact_series(generators, start, terms=80):
    """The Taylor coefficients of p, in fractions, where Q(t) is a polynomial with these coefficients."""
    series = [np.vectorize(Fraction)(start)]
    exact = [np.vectorize(Fraction)(generator) for generator in generators]
    for k in range(terms):
        series.append(sum(series[k - j] @ q for j, q in enumerate(exact[: k + 1])) / (k + 1))
    return series


@pytest.mark.parametrize("seed", range(4))
def test_random_chains_with_polynomial_rates(seed):
    """Rows and rewards of either sign, loops, repeated edges, and a reward that is multiplied by the time."""
    random = np.random.default_rng(seed)
    size = 4
    polynomials = np.array([[1, 0, 0], [0, 1, 0], [1, -2, 1]])
    pairs = [(0, size - 1), *random.integers(size, size=(7, 2))]
    edges = [(a, b, random.integers(1, 9) / 4, random.integers(3)) for a, b in pairs]
    generators = np.zeros((3, size, size))
    for source, target, weight, factor in edges:
        generators[:, source, target] += weight * polynomials[factor]
        generators[:, source, source] -= weight * polynomials[factor]
    start = random.integers(-2 * (seed % 2), 5, (2, size)) / 8
    amounts = random.integers(-3, 4, size)
    factors = Functions(lambda t: t, lambda t: (1 - t) ** 2)
    course = advance(edges, factors, [(amounts, 1)], [0.5, 1], Masses(start), Accuracy(1e-13, 1e-16))

    series = exact_series(generators, start)
    missed = np.abs(course.end.rows - sum(series).astype(float)).sum(axis=1)
    assert (missed <= course.end.relative * np.abs(start).sum(axis=1).max() + course.end.absolute).all()
    earned = [(k, term @ amounts.astype(object)) for k, term in enumerate(series)]
    times = Fraction(1, 2), Fraction(1)
    means = [sum(x * t ** (k + 1) for k, x in earned) for t in times]
    integrals = [sum(x * t ** (k + 2) / (k + 2) for k, x in earned) for t in times]
    assert_holds(course.means, np.array(means, float), absolute=1e-11)
    assert_holds(course.integrals, np.array(integrals, float), absolute=1e-11)


@pytest.mark.parametrize("has_trap", [False, True])
def test_two_cores_give_the_same_bits(monkeypatch, has_trap):
    """Edges from everywhere to a trap make a sweep keep its flows to the end."""
    size = 40_000
    edges = [(n, n + 1, 1, 1) for n in range(size - 1)] + [(n + 1, n, 2, 0) for n in range(size - 1)]
    edges += [(n, size, has_trap / 2, 0) for n in range(size)]
    start = Masses(np.append(np.full(size, 1 / size), 0)[None])
    rows = []
    for cores in (1, 2):
        monkeypatch.setattr(relay, "cores", lambda cores=cores: cores)
        rows.append(advance(edges, Functions(lambda t: 1 + t), [], [1], start).end.rows[0])
    assert (rows[0] == rows[1]).all()
    assert rows[1][:-1].sum() == pytest.approx(math.exp(-has_trap / 2), rel=1e-12)


def test_waves_without_end_are_refused_once_the_steps_stall():
    with pytest.raises(NotCovered, match="not smooth"):
        advance([(0, 1, 1, 1), (1, 0, 1, 0)], Functions(lambda t: 1 + np.sin(2 / t)), [], [4])
