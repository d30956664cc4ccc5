"""The law of a duration under one choice of fits. It is a phase-type law, but for the signs of its rates.

With b for the births, T for the generator of the live nodes and e for their rates into the kept end,

    W[(T - t)^k; T > t] = b exp(T t) m[k],   where   m[0] = (-T)^-1 e   and   m[k] = k (-T)^-1 m[k - 1].
"""

import math
from typing import NamedTuple, assert_never

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.following.followed import Followed
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.ages.evolution import factoring_seconds, generator_of, propagator
from sojourn.runtime.exact.ages.lives import Steps
from sojourn.runtime.measures.requests import DurationRequest

_POINTS = 10
"""Of a track, through which a polynomial gives a time between its steps."""
_FINER = 2
"""A track has so many times the steps that its end alone would need, since it is read between them too."""
_AHEAD, _BEHIND = 1.6, 4.0
"""A track goes so far past the time that it is made for, and serves times so far below its end. The search
for a quantile then needs only one or two."""
_REAL_SHARE = 0.25
"""Of the cost of a complex factorisation."""


class _Track(NamedTuple):
    """The weight of each node at evenly spaced times from 0, one to a row, to a little past `end`."""

    end: float
    step: float
    rows: Floats

    def at(self, time: float) -> Floats:
        """By Lagrange's formula on the nearest rows."""
        first = max(0, math.ceil(time / self.step - _POINTS / 2))
        points = np.arange(first, first + _POINTS)
        others = [points[points != point] for point in points]
        shares = [np.prod((time / self.step - o) / (p - o)) for p, o in zip(points, others, strict=True)]
        row: Floats = np.array(shares) @ self.rows[points]
        return row


class Lifetime:
    """Of a followed process with these `births` by node. It raises `LinAlgError` if the fits are singular."""

    def __init__(self, followed: Followed, births: Floats, steps: Steps) -> None:
        is_live = np.arange(followed.graph.size) < followed.live
        used = reachable(followed.graph, births != 0) | ~is_live
        if not can_reach(followed.graph, ~is_live)[used].all():
            raise NotCovered.at(None, "the duration may never end")
        self._generator = generator_of(followed.graph.matrix()[used][:, used]).tocsr()
        assert followed.states is not None
        self._states = followed.states[used]
        self._births = births[used]
        self._steps = steps
        self._tracks: list[_Track] = []
        live = self._kept = int(used.sum()) - 3
        cost.charge(_REAL_SHARE * factoring_seconds(self._states), f"following {live:,} states of a duration")
        try:
            self._solve = splu(sparse.csc_array(-self._generator[:live, :live])).solve if live else np.copy
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        self._ending, _, losing = self._generator[:live, live:].toarray().T
        self._moments = [self._solve(self._ending)]
        self.mean = float(self._births[:live] @ self._solve(np.ones(live)))
        """W[T], whether it is kept or not."""
        self.lost = abs(float(self._births[:live] @ self._solve(losing) + self._births[-1]))
        """W[it passes a cut-off]."""

    def weigh(self, request: DurationRequest) -> float:
        """The answer, for a law that has no atom but at 0."""
        weights = self._at(request.time)
        lasting, over = weights[: self._kept], float(weights[self._kept])
        match request.kind:
            case "moment":
                return float(lasting @ self._moment(request.order)) + over * (not request.order)
            case "above":
                return float(lasting @ self._moment(request.order))
            case "density":
                return float(lasting @ self._ending)
            case "below" | "atom":
                return over * ((request.kind == "below") == (request.time > 0))
            case "atoms":
                raise AssertionError("the places of atoms need no solution")
            case _:
                assert_never(request.kind)

    def longest(self, order: int) -> float:
        """The greatest moment of this order from any node."""
        return float(np.abs(self._moment(order)).max(initial=0.0)) if order else 1.0

    def _moment(self, order: int) -> Floats:
        while len(self._moments) <= order:
            self._moments.append(len(self._moments) * self._solve(self._moments[-1]))
        moment: Floats = self._moments[order]
        return moment

    def _at(self, time: float) -> Floats:
        if not time:
            return self._births
        if not any(each.end / _BEHIND <= time <= each.end for each in self._tracks):
            self._tracks.append(self._track(_AHEAD * time))
        return next(each for each in self._tracks if each.end / _BEHIND <= time <= each.end).at(time)

    def _track(self, end: float) -> _Track:
        steps = _FINER * self._steps(end)
        count = steps + _POINTS // 2
        check_memory(16 * count * len(self._births), "the distribution of a duration")
        advance = propagator(self._generator, end / steps, 1, self._states, count)
        rows = [self._births]
        for _ in range(count):
            rows.append(advance(rows[-1]).reached)
        return _Track(end, end / steps, np.array(rows))
