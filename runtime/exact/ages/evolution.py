"""Where a chain with signed rates is at a time, and the time that it has spent in each node until then.

These are p exp(Q t) and its integral. Uniformisation would cancel ruinously, and fits are stiff, so a small
chain is solved by scaling and squaring, and a large one by steps of an L-stable rational function.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from sojourn.compiler.markov.graph import Numbers
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats

_TAYLOR_NORM, _TAYLOR_TERMS = 1 / 32, 8
"""At this norm, so many terms of the exponential series leave less than rounding."""
_POLES = 6
"""Of the Padé approximant [5 / 6] of exp(z), which has the order 11 (Hairer and Wanner, 1996)."""
_FACTORING_SECONDS = 2e-9
"""Times the cube of a state's nodes: for that state's share of one complex sparse factorisation."""
_FILL_SECONDS = 4e-10
"""The same once the factors are known, times the square of their entries over their rows."""
_SOLVING_SECONDS = 4e-9
"""For each entry of the factors, in one solution."""


class Evolved(NamedTuple):
    """Rows by node, for one start or for each."""

    reached: Floats
    spent: Floats


Propagator = Callable[[Floats], Evolved]
"""Takes a start to a fixed time."""


def generator_of(rates: Any) -> Any:
    """The sparse rates, with the diagonal that makes each row add up to 0."""
    return rates - sparse.diags_array(rates.sum(axis=1))


def propagator(generator: Any, time: float, steps: int, states: Indices, uses: int = 1) -> Propagator:
    """The cheaper one for so many uses. `steps` must resolve every rhythm, and `states` labels the nodes."""
    sizes = np.bincount(states).astype(float)
    solving = _SOLVING_SECONDS * (sizes**2).sum() + 3 * cost.CALL_SECONDS
    by_steps = _POLES / 2 * (factoring_seconds(states) + uses * steps * solving)
    products = uses * (4 * len(states) ** 2 / cost.SPARSE_FLOPS + 10 * cost.CALL_SECONDS)
    what = f"following {len(states):,} states through time"
    if by_steps < _squaring_seconds(generator, time) + products:
        cost.charge(by_steps, what)
        factors = _factors(generator * (time / steps))
        first = next(factors)
        # Moves between many states fill the factors in, by more than could be foreseen.
        filled = _FILL_SECONDS * first.nnz**2 / len(states) + uses * steps * _SOLVING_SECONDS * first.nnz
        cost.charge(max(_POLES / 2 * filled - by_steps, 0.0), what)
        return _by_steps([first, *factors], time / steps, steps)
    cost.charge(products, what)
    reached, spent = exponential(generator, time)
    return lambda start: Evolved(start @ reached, start @ spent)


def factoring_seconds(states: Indices) -> float:
    """For one complex sparse factorisation. `states` labels the nodes."""
    return float(_FACTORING_SECONDS * (np.bincount(states).astype(float) ** 3).sum())


def exponential(generator: Any, time: float) -> Evolved:
    """exp(Q t) and its integral W, as dense matrices.

    Doubling C = exp(Q t) - I, by C' = 2 C + C C and W' = 2 W + C W, keeps the digits of slow moves.
    """
    cost.charge(_squaring_seconds(generator, time), f"an exponential of {generator.shape[0]:,} states")
    squarings = _squarings(generator, time)
    step = time / 2.0**squarings
    generator = generator.toarray()
    spent = identity = np.eye(len(generator))
    for term in range(_TAYLOR_TERMS, 1, -1):
        spent = identity + generator @ spent * (step / term)
    spent = spent * step
    change = generator @ spent
    for _ in range(squarings):
        spent = 2 * spent + change @ spent
        change = 2 * change + change @ change
    return Evolved(identity + change, spent)


def _squarings(generator: Any, time: float) -> int:
    norm = abs(generator).sum(axis=1).max() * time
    return math.ceil(math.log2(max(norm / _TAYLOR_NORM, 1.0)))


def _squaring_seconds(generator: Any, time: float) -> float:
    size: int = generator.shape[0]
    return 2 * (_TAYLOR_TERMS + 2 * _squarings(generator, time)) * size**3 / cost.DENSE_FLOPS


def _factors(exponent: Any) -> Iterator[Any]:
    """For each pole, of the transposed matrix less that pole."""
    identity = sparse.eye_array(exponent.shape[0])
    return (splu(sparse.csc_array((exponent - pole * identity).T)) for pole in _partial_fractions()[0])


def _by_steps(factors: list[Any], step: float, steps: int) -> Propagator:
    """If exp(z) is the sum of c / (z - θ), the integral's (exp(z) - 1) / z is that of c / θ / (z - θ)."""
    poles, residues = _partial_fractions()

    def advance(start: Floats) -> Evolved:
        reached, spent = start, np.zeros(len(start))
        for _ in range(steps):
            solved = np.array([each.solve(reached.astype(complex)) for each in factors])
            spent += step * (residues / poles @ solved).real
            reached = (residues @ solved).real
        return Evolved(reached, spent)

    return advance


@cache
def _partial_fractions() -> tuple[Numbers, Numbers]:
    """One of each pair of conjugate poles, with twice its residue."""
    order = 2 * _POLES - 1
    above = [math.comb(_POLES - 1, k) / math.perm(order, k) for k in range(_POLES)]
    below = [(-1) ** k * math.comb(_POLES, k) / math.perm(order, k) for k in range(_POLES + 1)]
    numerator, denominator = np.polynomial.Polynomial(above), np.polynomial.Polynomial(below)
    poles = denominator.roots()
    poles = poles[poles.imag > 0]
    residues = numerator(poles) / denominator.deriv()(poles)
    # No mass is lost if r(0) is 1 to the last digit.
    return poles, residues / -(residues / poles).real.sum()
