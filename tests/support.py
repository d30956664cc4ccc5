"""Assertions, spec builders and independent solvers that tests share."""

import math
import random
from fractions import Fraction
from pathlib import Path

import pytest

import sojourn

ROOT = Path(__file__).parents[1]
QVBS = ROOT.parent / "shared" / "qvbs"
needs_qvbs = pytest.mark.skipif(
    not QVBS.is_dir(), reason="the public PRISM models are not beside the project"
)


def solve(text, parameters=None, **keywords):
    return sojourn.loads(text).solve(parameters, **keywords)


def assert_right(measure, truth, relative=1e-9, known_to=4e-15):
    """The value is within the tolerance, and its own error covers the true one."""
    assert measure.problem is None, measure.problem
    truth = float(truth)
    if math.isinf(truth):
        assert measure.value == truth
        return
    assert measure.value == pytest.approx(truth, rel=relative, abs=1e-300 if truth else 1e-11)
    assert abs(measure.value - truth) <= measure.error + known_to * abs(truth) + 1e-300


def assert_covers(measure, truth):
    """Twice a 95% half-width: a right simulator misses about once in 4,000 times."""
    assert measure.method == "simulate" and measure.problem is None, measure.problem
    assert measure.value == truth or abs(measure.value - truth) <= 2 * measure.error


def chain_spec(edges, *measures):
    """`edges` maps (from, to) to a rate; the state is `s` and starts at 0."""
    size = max(max(edge) for edge in edges)
    events = [
        f"event e{i} when s == {a} rate {float(r)!r} -> s = {b}"
        for i, ((a, b), r) in enumerate(edges.items())
    ]
    return "\n".join([f"state s: 0..{size}", *events, *(f"measure {each}" for each in measures)])


def solve_exactly(matrix, right):
    """Gauss-Jordan elimination in fractions."""
    rows = [[*map(Fraction, row), Fraction(b)] for row, b in zip(matrix, right, strict=True)]
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [x / rows[k][k] for x in rows[k]]
        rows = [
            row if i == k else [x - row[k] * y for x, y in zip(row, rows[k], strict=True)]
            for i, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def generator_in_fractions(edges, states):
    def entry(a, b):
        return (
            -sum(Fraction(r) for (x, y), r in edges.items() if x == a != y)
            if a == b
            else Fraction(edges.get((a, b), 0))
        )

    return [[entry(a, b) for b in states] for a in states]


def stationary_exactly(edges, states):
    columns = [list(column) for column in zip(*generator_in_fractions(edges, states), strict=True)]
    return dict(
        zip(
            states,
            solve_exactly([*columns[:-1], [1] * len(states)], [0] * (len(states) - 1) + [1]),
            strict=True,
        )
    )


def gain_exactly(edges, states, reward):
    """From each state, the expected reward until the chain leaves these states."""
    return dict(
        zip(
            states,
            solve_exactly(generator_in_fractions(edges, states), [-reward(s) for s in states]),
            strict=True,
        )
    )


def birth_death(up, down, top):
    weights = [1.0]
    for n in range(top):
        weights.append(weights[-1] * up(n) / down(n + 1))
    total = math.fsum(weights)
    return [weight / total for weight in weights]


def random_queue_spec(seed):
    """A small finite model that mixes the language's features and has at most one general clock."""
    pick = random.Random(seed).choice
    phased = [
        "exponential(1.5)",
        "erlang(2, 0.8)",
        "hyperexponential([0.3, 0.7], [0.5, 3])",
        "phase_type([1, 0], [[-3, 2], [0.5, -2]])",
    ]
    general = [
        "constant(0.7)",
        "uniform(0.2, 1.4)",
        "weibull(1.6, 0.9)",
        "lognormal(0.8, 0.7)",
        "gamma(0.8, 1.7)",
    ]
    resume = pick(["", "resume"])
    return f"""
        state n: 0..4
        state up: bool = true
        state spare: 0..2 = 2
        policy working: on when n >= {pick([1, 2])}, off when n == 0
        event arrive {pick(["rate 0.9", "rate 0.9 scv 0.5"])}
          -> n = min(4, n +
    {pick(["1", "geometric(0.6)", "poisson(1)", "binomial(2, 0.5)", "pick([1, 2], [0.7, 0.3])"])})

    event serve when working and up after {pick(phased + general)} speed {pick(["1", "1 + n / 4"])} {resume}
          -> n -= 1 chance 0.8
          -> skip otherwise
        event break when up rate 0.2 -> up = false
        event swap when not up and spare > 0 and n > 1 instant
          -> up = true, spare -= 1 chance 0.6
          -> spare -= 1 otherwise
        event mend when not up rate 0.7 -> up = true

    event restock after {pick(phased)} copies if n == 4 then min(1, 2 - spare) else 2 - spare
    {pick(["", "resume"])} -> spare += 1
        measure L = mean(n)
        measure V = var(n)
        measure served = freq(serve)
        measure swaps = freq(swap)
        measure seen = mean(spare, seen_by = serve)
        measure full = time_to(n == 4)
        measure first = reach(n == 4, avoid = not up)
        measure soon = reach(n == 4, by = 4.33)
        measure done = count(serve, by = 4.33)
    """
