"""Pareto times in finite models, against their transform and the embedded chain of M/G/1/K."""

import random

import mpmath
import numpy as np
import pytest
from support import assert_right, solve

from sojourn import SolveError
from sojourn.runtime.exact.regenerative.quadrature import tail_rule


def finite_queue(shape, scale, rate, room):
    """The mean length and the chance of a full queue, from the chances of each number of arrivals."""
    with mpmath.workdps(120):
        shape, x = mpmath.mpf(shape), mpmath.mpf(rate) * scale
        arrivals = [
            shape * x**shape * mpmath.gammainc(k - shape, x) / mpmath.factorial(k) for k in range(room)
        ]
        left = [mpmath.mpf(1)]
        for j in range(room - 1):
            inflow = left[0] * arrivals[j] + sum(left[i] * arrivals[j - i + 1] for i in range(1, j + 1))
            left.append((left[j] - inflow) / arrivals[0])
        chances = [each / (left[0] + sum(left) * x * shape / (shape - 1)) for each in left]
        chances.append(1 - sum(chances))
        return sum(n * each for n, each in enumerate(chances)), chances[-1]


@pytest.mark.parametrize(
    ("shape", "scale", "rate", "room"),
    [(1.5, 0.3, 0.7, 10), (1.01, 0.01, 0.5, 5), (20.5, 1, 0.1, 64), (1.5, 1, 1e-9, 3)],
)
def test_a_queue_with_limited_room(shape, scale, rate, room):
    result = solve(
        f"""state n: 0..{room}
        event arrive when n < {room} rate {rate} -> n += 1
        event serve when n > 0 after pareto({shape}, {scale}) -> n -= 1
        measure L = mean(n)
        measure full = prob(n == {room})""",
        method="exact",
    )
    length, full = finite_queue(shape, scale, rate, room)
    assert_right(result["L"], length)
    assert_right(result["full"], full)


@pytest.mark.parametrize("seed", range(6))
def test_a_race_with_a_rate_of_any_size(seed):
    draw = random.Random(seed)
    shape, rate = 10 ** draw.uniform(-1, 1), 10 ** draw.uniform(-14, 2.5)
    result = solve(
        f"""state s: 0..2
        event finish when s == 0 after pareto({shape}, 1) -> s = 1
        event cancel when s == 0 rate {rate} -> s = 2
        measure finished = reach(s == 1)
        measure T = time_to(s > 0)""",
        method="exact",
    )
    with mpmath.workdps(50):
        transform = shape * mpmath.expint(mpmath.mpf(shape) + 1, rate)
        assert_right(result["finished"], transform)
        assert_right(result["T"], (1 - transform) / rate)


def test_a_life_of_infinite_mean_has_no_finite_length():
    spec = """state up: bool = true
    event fail when up after pareto(1, 2) -> up = false
    measure T = time_to(not up)"""
    assert "infinite mean" in str(solve(spec, method="exact")["T"].problem)


def test_a_diffusion_needs_a_variance():
    spec = """state n: 0..50
    event arrive when n < 50 rate 1 -> n += 1
    event serve when n > 0 after pareto(2, 0.4) -> n -= 1
    measure L = mean(n)"""
    with pytest.raises(SolveError, match="infinite variance"):
        solve(spec, method="diffusion")


@pytest.mark.parametrize("moments", range(1, 6))
def test_the_atoms_for_a_tail_have_its_moments(moments):
    for shape in (moments + 0.05, moments + 1, 300):
        times, chances = tail_rule(shape, moments)
        orders = np.arange(moments + 1)
        assert times.min() >= 1 and chances.min() > 0
        assert chances @ times[:, None] ** orders == pytest.approx(shape / (shape - orders), rel=1e-11)
