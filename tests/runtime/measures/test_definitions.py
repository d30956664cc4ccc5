"""A measure function that no method has heard of is answered by all of them."""

import math

import pytest
from support import assert_covers, assert_right

import sojourn
from sojourn.compiler.ir.terms import apply, constant
from sojourn.runtime.measures import answering
from sojourn.runtime.measures.functions.mean import expectations
from sojourn.runtime.measures.quantities import derived, ratio
from sojourn.runtime.measures.requests import Request
from sojourn.runtime.simulation.long_runs import LongRuns

POISSON = """param a = 4 state n: 0..inf
event arrive rate a -> n += 1 event leave rate n -> n -= 1
measure always = var(n) measure early = var(n, at = 1) measure found = var(n, seen_by = arrive)
"""
MEANS = {"always": 4, "early": 4 * (1 - math.exp(-1)), "found": 4}
EXPONENTIAL = "state x: real 0..inf drift x = -1 variance x = 4 measure always = var(x)"


def dispersion(query, is_sampled):
    """var(x) / mean(x), in one round."""
    x = query.operand
    mean, square = yield from expectations(query, [x, apply("mul", x, x)], is_sampled)
    return ratio(derived(square.value - mean.value**2, (square, 1), (mean, -2 * mean.value)), mean)


def third_moment(query, is_sampled):
    """About the mean, with rewards that depend on the first round's answer."""
    [centre] = yield from expectations(query, [query.operand], is_sampled)
    y = apply("sub", query.operand, constant(centre.value.real))
    terms = [y, apply("mul", y, y), apply("mul", y, y, y)]
    first, second, third = yield from expectations(query, terms, is_sampled)
    value = third.value - 3 * first.value * second.value + 2 * first.value**3
    slope = 6 * first.value**2 - 3 * second.value
    return derived(value, (third, 1), (second, -3 * first.value), (first, slope))


def progress(query, is_sampled):
    """The mean at time 1 over that in the long run: two rounds, which need different runs."""
    [limit] = yield [Request("steady", query.x)]
    [early] = yield [Request("at", query.x, time=1.0)]
    return ratio(early, limit)


def define(monkeypatch, definition):
    """Make `var` mean something else."""
    monkeypatch.setattr(answering, "definition_of", lambda query, is_sampled: definition)


@pytest.mark.parametrize(
    ("definition", "poisson", "exponential"),
    [(dispersion, dict.fromkeys(MEANS, 1), 2), (third_moment, MEANS, 16)],
    ids=["dispersion", "third moment"],
)
def test_a_new_definition_under_each_method(monkeypatch, definition, poisson, exponential):
    define(monkeypatch, definition)
    model = sojourn.loads(POISSON)
    exact, simulated = model.solve(method="exact"), model.simulate(tolerance=0.1, jobs=1)
    for name, truth in poisson.items():
        assert_right(exact[name], truth, relative=1e-7)
        assert_covers(simulated[name], truth)
        assert simulated[name].error <= 0.1 * simulated[name].value
    assert_right(sojourn.loads(EXPONENTIAL).solve()["always"], exponential, relative=1e-7)


def test_a_definition_over_both_long_runs_and_paths(monkeypatch):
    define(monkeypatch, progress)
    measure = sojourn.loads(POISSON).simulate(show=["always"], tolerance=0.02, jobs=1)["always"]
    assert_covers(measure, 1 - math.exp(-1))
    assert measure.error < 0.04 * measure.value


def test_rewards_that_are_built_anew_cost_no_more_runs(monkeypatch):
    define(monkeypatch, dispersion)
    monkeypatch.setattr(LongRuns, "repeat", lambda self: pytest.fail("the runs were repeated"))
    assert_covers(sojourn.loads(POISSON).simulate(show=["always"], jobs=1)["always"], 1)


def test_the_interval_of_a_variance_does_not_grow_with_the_mean():
    model = sojourn.loads(POISSON + "param shift = 0 measure v = var(n + shift)")
    near, far = (model.simulate({"shift": c}, show=["v"], max_events=3 * 10**5)["v"] for c in (0, 1000))
    assert_covers(near, 4)
    assert far.error == pytest.approx(near.error, rel=0.3)
