"""A fault that the order of the clocks may prevent is left to the simulator."""

import pytest
from support import assert_covers, solve

from sojourn.compiler.markov.races import DoubtfulFault
from sojourn.grammar.base.diagnostics import SpecError

QUEUE = """
state n: 0..3
event arrive after {} -> n += 1
event serve when n > 0 after {} -> n -= 1
measure L = mean(n)
"""


@pytest.mark.parametrize(
    ("arrival", "service"),
    [
        ("constant(2)", "constant(1)"),
        ("uniform(2, 3)", "uniform(0, 2)"),
        ("pareto(3, 2)", "pick([0, 1], [0.5, 0.5])"),
        ("constant(2)", "constant(4) speed 4"),
        ("exponential(1)", "constant(0)"),
    ],
)
def test_an_overflow_that_the_service_always_prevents_is_declined(arrival, service):
    with pytest.raises(DoubtfulFault, match="outside its range"):
        solve(QUEUE.format(arrival, service), method="exact")


@pytest.mark.parametrize(
    ("arrival", "service"),
    [
        ("exponential(1)", "constant(0.001)"),
        ("uniform(0, 9)", "constant(1)"),
        ("constant(9)", "weibull(2, 1)"),
        ("constant(1)", "uniform(0, 3.5)"),
    ],
)
def test_an_overflow_that_has_a_chance_is_a_fault(arrival, service):
    with pytest.raises(SpecError, match="reached by: arrive"):
        solve(QUEUE.format(arrival, service), method="exact")


def test_the_simulator_decides():
    assert_covers(solve(QUEUE.format("constant(2)", "constant(1)"), tolerance=0.01)["L"], 0.5)
    with pytest.raises(SpecError, match="outside its range"):
        solve(QUEUE.format("constant(1)", "constant(2)"))


def test_a_measure_may_be_undefined_where_the_clocks_keep_every_path_from():
    text = QUEUE.format("constant(2)", "constant(1)").replace("n += 1", "n = min(3, n + 1)")
    assert_covers(solve(text.replace("mean(n)", "mean(1 / (3 - n))"), tolerance=0.01)["L"], 5 / 12)
