"""The life of a general clock that spans very many exponential moves among few nodes.

E[exp(Q X)] is summed over quadrature points X, with each exponential by repeated squaring. The cost does not
grow with the rates, and a chance such as exp(-400) of outliving them keeps its digits.
"""

import math
from typing import Any

import numpy as np

from sojourn.compiler.ir.distributions import GeneralLaw
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.regenerative.quadrature import longest_time, points, span_of
from sojourn.runtime.linear.transient import squaring

_MANY_MOVES = 100.0
"""From about here, the Poisson chances of few moves fall outside the window that is kept of them."""
_UNDERFLOW = 750.0
"""exp(-_UNDERFLOW) is 0, so no rate matters for longer than this many of its own moves."""
_GROWTH = 2 / math.sqrt(_UNDERFLOW)
"""Past that many moves, panels grow by this much in the logarithm, as the last one before them did."""
_SHORTEST = 1e-40
"""Times below this share of a move or of the mean change nothing, and each halving would cost a squaring."""
_SERIES_PRODUCTS = 100
"""What the Taylor series of one exponential costs, in squarings."""
_MOST_WORK = 3e9
"""Multiplications that are worth spending to avoid uniformisation, for a life of up to `_DEAR_MOVES`."""
_DEAR_MOVES = 1e5
_MOST_PATIENCE = 100
"""Uniformisation costs more in step with the moves, so more work is allowed, up to this many times."""


class SquaredLife:
    """A `lives.Counts` with quadrature points in place of numbers of jumps. It cannot discount."""

    def __init__(self, law: GeneralLaw, rate: float, nodes: int, effort: Effort) -> None:
        self.rate = rate
        end = longest_time(law)
        early = np.arange(1, math.sqrt(_UNDERFLOW)) ** 2 / rate
        later = early[-1] * np.exp(np.arange(_GROWTH, math.log(max(end / early[-1], 1)), _GROWTH))
        times, self._weights = points(law, np.append(early, later), effort.order)
        self._times = np.maximum(times, _SHORTEST * min(1 / rate, law.mean))
        squarings = math.log2(self._times.max() / self._times.min() + rate * end)
        self._work = len(times) * nodes**3 * (_SERIES_PRODUCTS + squarings)
        moves = min(rate * span_of(law), _UNDERFLOW)
        self.round_off = squaring.relative_error(nodes, int(squarings)) * moves / 8

    @classmethod
    def of(cls, law: GeneralLaw, rate: float, nodes: int, effort: Effort) -> "SquaredLife | None":
        """None if the life spans few moves, or if the clock runs in too many nodes."""
        moves = rate * span_of(law)
        if moves < _MANY_MOVES:
            return None
        life = cls(law, rate, nodes, effort)
        patience = max(1.0, min(moves / _DEAR_MOVES, _MOST_PATIENCE))
        return life if life._work < _MOST_WORK * patience else None

    def coefficients(self, s: complex) -> tuple[Numbers, Numbers]:
        """The quadrature's weights, both for exp(Q x) and for its integral."""
        return self._weights, self._weights

    def powers(self, jump: Any, leaving: Floats, terms: int) -> "_Exponentials":
        """The exponentials of Q, which is rebuilt from the chances of one jump."""
        moves = np.pad(np.column_stack([jump.toarray() * self.rate, leaving]), ((0, 1), (0, 0)))
        sources, targets = np.nonzero(moves)
        graph = Graph.from_edges(len(moves), sources, targets, moves[sources, targets])
        return _Exponentials(graph, self._times)


class _Exponentials:
    """The graph's last node stands for all that end the life."""

    def __init__(self, graph: Graph, times: Floats) -> None:
        self._graph = graph
        self._times = times
        self.seconds = 0.0
        """The squaring makes its own charge."""
        self.entries = float(graph.size**2)

    def sums(self, first: Numbers, second: Numbers) -> tuple[Any, Any]:
        """The sums over the times x of `first` times exp(Q x), and of `second` times its integral."""
        size = self._graph.size - 1
        inside = np.eye(size + 1)[:size]
        rows = np.tile(inside, (len(self._times), 1))
        at, spent, _ = squaring.propagate(self._graph, rows, np.repeat(self._times, size).tolist(), inside.T)
        shape = (len(self._times), size, size)
        at_firing = np.tensordot(first, at[:, :size].reshape(shape), 1)
        return at_firing, np.tensordot(second, spent.reshape(shape), 1)
