"""The fixed point of a large period's map, by iterative refinement with GMRES (Saad and Schultz, 1986).

Each round finds the residual x P - x in full accuracy, and solves c (I - P) = x P - x roughly for the
correction. A mode that falls by exp(-z) in a period is amplified by 1 / (1 - exp(-z)), which is within 30% of
1 + 1 / z. So I + (-G)^-1 is the preconditioner, with G the integral of the generator over a period: the slow
modes, which would take the iterations, feel only the averaged rates.

Nodes are scaled by their masses, down to a floor that falls in each round, so small chances get digits too.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg

from sojourn.compiler.markov.connectivity import widest_level
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.exact.varying.route import Route
from sojourn.runtime.exact.varying.sweep import Sweeper
from sojourn.runtime.linear.forward.course import Accuracy, Masses
from sojourn.runtime.linear.vector import EPSILON

_GAIN = 1e-5
"""The factor by which a round lowers the residual, and the floor."""
_ROUGH = 0.03
"""The same where only the size of a solution is wanted."""
_PRODUCT_ACCURACY = 1e-9
"""Of the products within a round. Slow modes amplify it, and later rounds mend what is left."""
_RESIDUAL_ACCURACY = 1e-14
"""Near rounding, since the slowest mode amplifies it and nothing mends that."""
_MOST_PRODUCTS = 200
"""In a round."""
_LAST_ROUNDS = 4
"""At the lowest floor. If they do not reach the accuracy, rounding is what is left."""
_MOST_FACTOR_WORK = 1e10
"""Nodes times the square of the chain's width. A wider chain mixes fast, and gets no preconditioner."""
_SHIFT = 1e-14
"""Of each node's rate out, so that no pivot of the averaged generator is lost to rounding."""
_SMOOTHINGS = 3
"""Steps of inverse iteration, after which the signs are those of the slowest mode."""


class Iteration:
    """Finds one fixed point. Vectors are over the nodes that are `inside`."""

    def __init__(self, route: Route, sweeper: Sweeper, inside: Flags, restart: Floats) -> None:
        self._route = route
        self._sweeper = sweeper
        self._inside = inside
        self._restart = restart[inside]
        self._x = self._restart
        self._scale = np.ones(len(self._x))
        check_memory(8.0 * _MOST_PRODUCTS * len(self._x), "the iteration on one period's map")
        self._averaged = _averaged_inverse(route, inside, int(self._x.argmax()))

    def solve(self, accuracy: Accuracy) -> tuple[Masses, float]:
        """The fixed point, and the periods for which a misplaced mass is felt.

        The error is the last correction, and the integrator's error as the slowest mode amplifies it.
        """
        lowest = min(accuracy.absolute / accuracy.relative / len(self._x), _GAIN)
        floor = 1.0
        changes: list[float] = []
        while True:
            self._scale = self._x + floor
            after = self._carried(self._x, Accuracy(_RESIDUAL_ACCURACY, _RESIDUAL_ACCURACY * floor))
            residual = after.rows[0] - self._x
            is_last = floor == lowest and bool(changes) and changes[-1] * _GAIN < accuracy.relative
            correction, has_converged = self._solved(residual, _ROUGH if is_last else _GAIN)
            if not has_converged:
                return Masses(self._placed(self._x), np.inf), np.inf
            self._x = np.maximum(self._x + correction, 0)
            self._x /= self._x.sum()
            change = float(np.abs(correction / self._scale).max())
            if floor == lowest:
                changes.append(change)
                if change <= accuracy.relative or len(changes) == _LAST_ROUNDS:
                    break
            floor = max(floor * _GAIN, lowest)
        typical, memory = self._amplification()
        relative = 2 * change + typical * (after.relative + self._route.process.round_off + EPSILON)
        absolute = relative * floor * len(self._x) + memory * after.absolute
        return Masses(self._placed(self._x), relative, absolute), memory

    def _placed(self, vector: Floats) -> Floats:
        rows = np.zeros((1, len(self._inside)))
        rows[0, self._inside] = vector
        return rows

    def _carried(self, vector: Floats, accuracy: Accuracy) -> Masses:
        after = self._sweeper.through(Masses(self._placed(vector)), accuracy).masses
        (row,) = after.rows
        return after._replace(rows=(row[self._inside] + row[~self._inside].sum() * self._restart)[None])

    def _balanced(self, vector: Floats) -> Floats:
        """Without its part along the fixed point, so that it sums to 0."""
        balanced: Floats = vector - vector.sum() * self._x
        return balanced

    def _preconditioned(self, vector: Floats) -> Floats:
        vector = self._balanced(vector)
        return self._balanced(vector + self._averaged(vector))

    def _solved(self, residual: Floats, gain: float) -> tuple[Floats, bool]:
        """c in c (I - P) = residual, and whether the residual fell by the gain."""
        scale = self._scale
        accuracy = Accuracy(_PRODUCT_ACCURACY, _PRODUCT_ACCURACY * float(scale.min() / scale.max()))

        def product(scaled: Floats) -> Floats:
            vector = self._preconditioned(scaled * scale)
            return self._balanced(vector - self._carried(vector, accuracy).rows[0]) / scale

        scaled, has_converged = _gmres(product, self._balanced(residual) / scale, gain)
        return self._preconditioned(scaled * scale), has_converged

    def _amplification(self) -> tuple[float, float]:
        """How many times a residual with the signs of the slowest mode grows: in the mean, and at most."""
        signs = np.sign(np.random.default_rng(0).standard_normal(len(self._x)))
        for _ in range(_SMOOTHINGS):
            signs = np.sign(self._preconditioned(signs * self._scale))
        solution, has_converged = self._solved(signs * self._scale, _ROUGH)
        if not has_converged:
            return np.inf, np.inf
        return 1 + float(np.abs(solution).sum()), 1 + float(np.abs(solution / self._scale).max())


def _gmres(product: Callable[[Floats], Floats], right: Floats, gain: float) -> tuple[Floats, bool]:
    """The vector of least residual in a growing Krylov space, and whether that fell by the gain."""
    norm = float(np.linalg.norm(right))
    if not norm:
        return right, True
    basis = np.empty((_MOST_PRODUCTS + 1, len(right)))
    basis[0] = right / norm
    hessenberg = np.zeros((_MOST_PRODUCTS + 1, _MOST_PRODUCTS))
    for count in range(1, _MOST_PRODUCTS + 1):
        vector = product(basis[count - 1])
        # Gram-Schmidt is done twice, which keeps the basis orthogonal.
        for _ in range(2):
            parts = basis[:count] @ vector
            hessenberg[:count, count - 1] += parts
            vector = vector - parts @ basis[:count]
        hessenberg[count, count - 1] = rest = np.linalg.norm(vector)
        small = hessenberg[: count + 1, :count]
        first = np.eye(count + 1)[0]
        weights = np.linalg.lstsq(small, first, rcond=None)[0]
        has_converged = bool(np.linalg.norm(small @ weights - first) <= gain)
        if has_converged or not rest:
            break
        basis[count] = vector / rest
    return norm * weights @ basis[:count], has_converged


def _averaged_inverse(route: Route, inside: Flags, root: int) -> Callable[[Floats], Floats]:
    """v (-G)^-1, with a leak at the root to make G regular. It is 0 if G is too wide to factorise."""
    flows, named = _integrated_generator(route)
    size = flows.shape[0]
    places = named[inside[: len(named)]]
    width = widest_level(Graph.from_matrix(flows), int(places[root]))
    work = size * float(width) ** 2
    if work > _MOST_FACTOR_WORK:
        return np.zeros_like
    cost.charge(work / cost.SPARSE_FLOPS / 4, f"factorising the averaged rates of {size:,} states")
    leaving = flows.sum(axis=1)
    leaving = np.where(leaving > 0, leaving * (1 + _SHIFT), 1.0)
    leaving[places[root]] += leaving.max()
    matrix = sparse.csc_array((sparse.diags_array(leaving) - flows).T)
    factor = scipy.sparse.linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    def solved(vector: Floats) -> Floats:
        result: Floats = factor.solve(np.bincount(places, vector, size))[places]
        return result

    return solved


def _integrated_generator(route: Route) -> tuple[sparse.csr_array, Floats]:
    """The moves and jumps of one period between the states' names, and the names of the last leg's nodes.

    All the sinks get one more name.
    """
    plain = [route.process.names(leg.source) for leg in route.cycle]
    sink = max(int(each.max()) for each in plain) + 1
    names = [np.pad(each, (0, route.sinks), constant_values=sink) for each in plain]
    flows = sparse.csr_array((sink + 1, sink + 1))
    for leg, before, own in zip(route.cycle, [names[-1], *names], names, strict=False):
        stretch = leg.stretch
        graph = stretch.moves.graph
        parts = [(own[graph.sources()], own[graph.targets], leg.mean_rates * (stretch.end - stretch.begin))]
        if stretch.entry:
            parts.append((before[stretch.entry.sources], own[stretch.entry.targets], stretch.entry.chances))
        for sources, targets, weights in parts:
            flows = flows + sparse.csr_array(
                (weights * (sources != targets), (sources, targets)), flows.shape
            )
    return flows, plain[-1]
