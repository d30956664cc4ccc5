"""Work on general clocks is charged before it is done."""

import numpy as np
import pytest
import scipy.sparse as sparse
from support import solve

from sojourn.grammar.base import cost
from sojourn.runtime.exact.regenerative.budget import Budget, OverBudget, prepaid
from sojourn.runtime.exact.regenerative.polynomials import Powers

QUEUE = """
state n: 0..20
event arrive when n < 20 rate 0.5 -> n += 1
event serve when n > 0 after {time} -> n -= 1
measure x = {measure}
"""
TICKS = """
state up: bool
event fail when up rate 0.1 -> up = false
event inspect after constant(1) -> up = true
measure x = prob(up, at = 7.5)
"""


@pytest.mark.parametrize(
    ("spec", "step"),
    [
        (QUEUE.format(time="weibull(2, 1)", measure="mean(n)"), "following general clocks"),
        (QUEUE.format(time="weibull(2, 1)", measure="mean(n, at = 3)"), "inverting a transform"),
        (QUEUE.format(time="constant(1)", measure="mean(n, at = 3.5)"), "solving the delay equation"),
        (TICKS, "following constant clocks"),
    ],
    ids=["embedding", "inversion", "collocation", "timetable"],
)
def test_each_algorithm_is_charged(spec, step, monkeypatch):
    charges = []
    monkeypatch.setattr(cost, "charge", lambda seconds, step: charges.append((step, seconds)))
    solve(spec, method="exact")
    assert 0 < sum(seconds for name, seconds in charges if name.startswith(step)) < 1


def test_a_budget_also_charges_the_account():
    with cost.allowance(5) as account:
        Budget(4, "trying").spend(3)
        with pytest.raises(OverBudget):
            Budget(1, "trying").spend(1.5)
        with pytest.raises(cost.TooCostly):
            Budget(4, "trying").spend(3)
    assert account.spent == 3


def test_prepaid_work_is_not_charged_twice():
    with cost.allowance(5) as account, prepaid(3, "squaring"):
        cost.charge(3, "squaring")
    assert account.spent == 3


@pytest.mark.parametrize("filled", [1, 3])
def test_polynomials_agree_with_their_terms(filled):
    random = np.random.default_rng(filled)
    size, terms = 90, 150
    matrix = np.zeros((size, size))
    for _ in range(filled):
        matrix[np.arange(5, size), random.integers(size, size=size - 5)] = random.uniform(0.8, 1) / filled
    matrix[0, 0] = 1
    coefficients = random.random((2, terms))
    expected = np.tensordot(coefficients, [np.linalg.matrix_power(matrix, k) for k in range(terms)], 1)
    powers = Powers(sparse.csr_array(matrix), terms)
    for total, right in zip(powers.sums(*coefficients), expected, strict=True):
        assert sparse.csr_array(total).toarray() == pytest.approx(right, rel=1e-12)
    row = random.random(size)
    assert np.array(powers.applied(row, *coefficients)) == pytest.approx(row @ expected, rel=1e-12)


def test_the_entries_of_a_polynomial_are_foreseen():
    size, terms = 3000, 40
    walk = sparse.diags_array([0.5, 0.5], offsets=[0, 1], shape=(size, size), format="csr")
    powers = Powers(walk, terms)
    total, _ = powers.sums(np.ones(terms), np.ones(terms))
    assert powers.entries == pytest.approx(total.nnz, rel=0.1)
    # The mean number of visits to each position of a walk that has passed it is 2.
    assert total[0, 1] == pytest.approx(2, rel=1e-9)
