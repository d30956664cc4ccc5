"""Solves the forward equation over a part of one stretch."""

from collections.abc import Sequence

import numpy as np

from sojourn.compiler.varying.stretches import Stretch, VaryingReward
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.linear.forward.course import Accuracy, Course, Masses, Readings


class Forward:
    """One stretch with its rewards. It keeps what it learns, so one object should serve every period."""

    def __init__(self, stretch: Stretch, rewards: Sequence[VaryingReward] = ()) -> None:
        self._moves = stretch.moves
        self._rewards = rewards

    def advance(self, start: Masses, begin: float, times: Sequence[float], accuracy: Accuracy) -> Course:
        """From `begin` through the rising `times`, all of them values of `time` within the stretch."""
        import scipy.integrate
        import scipy.sparse

        graph, factor, factors = self._moves
        count, size = start.rows.shape
        sources, edges = graph.sources(), np.arange(len(factor))
        ends = (np.append(graph.targets, sources), np.append(edges, edges))
        incidence = scipy.sparse.csr_array((np.repeat([1.0, -1.0], len(edges)), ends), (size, len(edges)))

        def earnings(time: float) -> Floats:
            columns = np.zeros((size, len(self._rewards)))
            for column, each in zip(columns.T, self._rewards, strict=True):
                scales = each.factors.at(np.array([time]))[each.factor, 0]
                np.add.at(column, each.nodes, each.amounts * np.nan_to_num(scales, posinf=0.0))
            return columns

        def slope(time: float, state: Floats) -> Floats:
            rows = state.reshape(count, -1)[:, :size]
            rates = graph.weights * np.nan_to_num(factors.at(np.array([time]))[factor, 0], posinf=0.0)
            return np.hstack([(incidence @ (rows[:, sources] * rates).T).T, rows @ earnings(time)]).ravel()

        state = np.hstack([start.rows, np.zeros((count, len(self._rewards)))])
        relative, absolute = start.relative + accuracy.relative, start.absolute + accuracy.absolute
        means, integrals = [], []
        for time in times:
            if time > begin:
                path = scipy.integrate.solve_ivp(
                    slope, (begin, time), state.ravel(), "DOP853", rtol=1e-13, atol=1e-18
                )
                state, begin = path.y[:, -1].reshape(count, -1), time
            means.append(state[:, :size] @ earnings(time))
            integrals.append(state[:, size:])
        at, up_to = (Readings(np.array(x), relative * np.abs(x) + absolute) for x in (means, integrals))
        return Course(Masses(state[:, :size], relative, absolute), at, up_to)
