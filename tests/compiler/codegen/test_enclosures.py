"""Bounds over a window of time, against the values of random terms within it."""

import math
import random

import pytest

from sojourn.compiler.codegen.enclosures import Enclosures
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import Term, apply, constant

TIME = Term("time")
UNARY = ["neg", "abs", "sqrt", "exp", "log", "sin", "cos", "floor", "ceil"]
BINARY = ["add", "sub", "mul", "div", "mod", "pow", "min", "max"]


def random_term(rng, depth):
    if not depth:
        return rng.choice([TIME, TIME, constant(rng.choice([-2, 0.5, 2, 3]))])
    a, b, c = (random_term(rng, rng.randrange(depth)) for _ in range(3))
    op = rng.choice([*UNARY, *BINARY, "if"])
    if op == "if":
        return apply("if", apply(rng.choice(["lt", "le", "eq"]), a, b), c, a)
    return apply(op, a) if op in UNARY else apply(op, a, b)


def reading(*slots):
    return Evaluator({}, lambda leaf: slots[leaf.value or 0]).or_nan


@pytest.mark.parametrize("seed", range(3))
def test_a_window_without_an_alarm_bounds_every_value_in_it(seed):
    rng = random.Random(seed)
    checked = 0
    for _ in range(300):
        terms, term = Enclosures(0), random_term(rng, 3)
        early = rng.uniform(0, 9)
        late = early + rng.choice([0.01, 0.5, 5])
        window = reading(early, early, late)
        low, high = map(window, terms.ends(term))
        if math.isnan(low + high) or any(window(terms.alarm(each)) for each in terms.switches([term])):
            continue
        checked += 1
        for time in (rng.uniform(early, late) for _ in range(8)):
            value = reading(time)(term)
            assert reading(time, time, time)(terms.point(term)) == pytest.approx(value)
            assert low - 1e-9 * abs(low) - 1e-12 <= value <= high + 1e-9 * abs(high) + 1e-12
    assert checked > 150


@pytest.mark.parametrize(("op", "at", "after"), [("eq", 1, 0), ("ne", 0, 1), ("le", 1, 0), ("lt", 0, 0)])
def test_a_window_about_a_moment_reads_a_tie(op, at, after):
    condition = Enclosures(0).point(apply(op, apply("mod", TIME, constant(24)), constant(8.1)))
    assert reading(2408.1, 2408.1 - 1e-10, 2408.1 + 1e-10)(condition) == at
    assert reading(*[2408.1 + 1e-10] * 3)(condition) == after
