"""Transient solutions of large, stiff chains in a Krylov space of the resolvent (I - hQ)^-1.

The number of vectors does not depend on how stiff the chain is (van den Eshof and Hochbruck, 2006).
"""

import numpy as np

from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.runtime.linear import direct
from sojourn.runtime.linear.elimination import Factor
from sojourn.runtime.linear.timed import Ask, Reply, Timed
from sojourn.runtime.linear.vector import EPSILON

_MOST_VECTORS = 72
_CHECK_EVERY = 6
_STEPS_PER_HORIZON = 12
_SHARED_SPAN = 8
"""Times within this factor of each other share one factorisation."""


def solve(problem: Timed, asks: list[Ask], replies: dict[Ask, Reply]) -> None:
    """Add the replies that reach the tolerance."""
    graph, size = problem.graph, problem.graph.size
    everyone, root = np.arange(size), np.full(size, size)
    ends = (np.append(graph.sources(), everyone), np.append(graph.targets, root))
    killed = Graph.from_edges(size + 1, *ends, np.append(graph.weights, np.ones(size)))
    plan = direct.Planner(killed, size).within(direct.CHEAP)
    pending = sorted((ask for ask in asks if ask not in replies), key=lambda ask: ask.time)
    while plan and pending:
        horizon = pending[-1].time
        group = [ask for ask in pending if ask.time * _SHARED_SPAN >= horizon]
        del pending[-len(group) :]
        step = horizon / _STEPS_PER_HORIZON
        factor = Factor(plan, np.where(killed.targets == size, 1.0, killed.weights * step), keep_upper=True)
        replies.update(_arnoldi(problem, factor, step, group))


def _arnoldi(problem: Timed, factor: Factor, step: float, asks: list[Ask]) -> dict[Ask, Reply]:
    norm = float(np.linalg.norm(problem.start))
    basis = np.empty((_MOST_VECTORS + 1, problem.graph.size))
    basis[0] = problem.start / norm
    hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    earlier: list[Numbers] = []
    accepted: dict[Ask, Reply] = {}
    for count in range(1, _MOST_VECTORS + 1):
        vector = factor.time_spent(np.append(basis[count - 1], 0))[:-1]
        for _ in range(2):
            overlap = basis[:count] @ vector
            vector -= overlap @ basis[:count]
            hessenberg[:count, count - 1] += overlap
        length = hessenberg[count, count - 1] = np.linalg.norm(vector)
        exhausted = length < 1e-14
        if exhausted or count % _CHECK_EVERY == 0:
            seen = norm * problem.rewards @ basis[:count].T
            values, noise = _evaluate(hessenberg[:count, :count], seen, step, asks)
            change = 0 if exhausted else np.abs(values - earlier[-2:]).max(axis=0) if len(earlier) > 1 else np.inf
            for ask, value, error in zip(asks, values.tolist(), (change + noise).tolist(), strict=True):
                if problem.accepts(reply := Reply(value, error, "rational Krylov")):
                    accepted[ask] = reply
            earlier.append(values)
            if exhausted or len(accepted) == len(asks):
                break
        basis[count] = vector / length
    return accepted


def _evaluate(projected: Numbers, seen: Numbers, step: float, asks: list[Ask]) -> tuple[Numbers, Numbers]:
    """Each answer from the projected resolvent, and the rounding error of that sum."""
    eigenvalues, vectors = np.linalg.eig(projected)
    weights = (seen @ vectors) * np.linalg.solve(vectors, np.eye(len(projected))[0])
    values, noise = [], []
    with np.errstate(all="ignore"):
        # Eigenvalues of the resolvent lie in a disc; one that rounding has put outside belongs to a fast mode.
        rates = np.where(eigenvalues.real > 0, (1 - 1 / eigenvalues) / step, -1e300)
        for ask in asks:
            exponents = np.maximum(rates.real * ask.time, -1e300) + 1j * rates.imag * ask.time
            growth = np.exp(exponents)
            if ask.accumulated:
                growth = ask.time * np.where(exponents == 0, 1, np.expm1(exponents) / exponents)
            terms = weights[ask.reward] * growth
            values.append(terms.sum().real)
            floor = np.linalg.norm(seen[ask.reward]) * (ask.time if ask.accumulated else 1)
            noise.append(200 * EPSILON * (np.abs(terms).sum() + floor))
    return np.array(values), np.array(noise)
