"""Each operator has a row in the table, and the back ends agree with that row."""

import itertools
import math
from typing import get_args

import numpy as np
import pytest

from sojourn.compiler.analysis.intervals import bounds_of
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.magnitudes import magnitudes
from sojourn.compiler.ir.terms import OPERATORS, Operator, Term, apply, compute

NUMBERS = [-2.5, -1.0, 0.0, 0.1 + 0.2, 0.3, 1.0, 3.0, 7.0]
UNARY = {
    "neg",
    "abs",
    "not",
    "floor",
    "ceil",
    "sqrt",
    "exp",
    "log",
    "sin",
    "cos",
    "factorial",
    "whole",
    "rest",
}


def test_the_table_has_a_row_for_each_operator():
    assert set(OPERATORS) == set(get_args(Operator))


@pytest.mark.parametrize("op", get_args(Operator))
def test_back_ends_agree(op):
    columns = [NUMBERS] * (1 if op in UNARY else 2)
    if op in ("and", "or", "not"):
        columns = [[0.0, 1.0]] * len(columns)
    if op == "if":
        columns = [[0.0, 1.0], *columns]
    states = np.array(list(itertools.product(*columns)))
    term = apply(op, *[Term("var", value=position) for position in range(len(columns))])
    expected = [compute(op, state) for state in states.tolist()]
    constants = Evaluator({})

    over_states = evaluate_over(term, constants, states.T.__getitem__, len(states))
    np.testing.assert_allclose(over_states, expected, rtol=1e-14)
    # A state in which everything is undefined makes this carry logarithms.
    with_logarithms = magnitudes(term, constants, np.vstack([states, np.full(len(columns), np.nan)])).value
    is_defined = ~np.isnan(expected)
    np.testing.assert_allclose(with_logarithms[:-1][is_defined], np.array(expected)[is_defined], rtol=1e-14)
    low, high = bounds_of(term, constants, lambda position: (min(columns[position]), max(columns[position])))
    assert all(low <= value <= high for value in expected if not math.isnan(value))
