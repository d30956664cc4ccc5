"""One slot of the delay equation on one mesh, as a linear map of the history."""

import itertools
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import progress
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.runtime.exact.regenerative.constant import radau
from sojourn.runtime.exact.regenerative.constant.delays import Delay, Delays
from sojourn.runtime.exact.regenerative.earnings import Earnings
from sojourn.runtime.exact.regenerative.problem import Problem
from sojourn.runtime.exact.regenerative.storage import compact
from sojourn.runtime.exact.regenerative.ticks import Moment
from sojourn.runtime.linear import collocation
from sojourn.runtime.linear.transient import squaring
from sojourn.runtime.linear.vector import EPSILON

MOST_LOCAL = 800
"""Up to so many inputs, a slot's map is stored as a matrix."""
_NEGLIGIBLE = 1e-120
"""Smaller chances would fill a sparse matrix, and make slow subnormal products."""
_SLOT_ROUNDINGS = 200
"""A bound on the roundings of the solves within the last slot."""
_COLUMNS = 256
"""A slot's matrix is made so many columns at a time, to limit the memory in use."""


class Mesh(NamedTuple):
    """The ends of the panels within a slot, and the collocation points in each."""

    edges: Floats
    order: int

    @property
    def points(self) -> int:
        """In the whole slot."""
        return (len(self.edges) - 1) * self.order


class _Life(NamedTuple):
    """What becomes of a start at each entry of a clock. The matrices act on columns."""

    fired: Any
    """P Δ, by node."""
    change: Any
    """P (Δ - I)."""
    earned: Floats
    """By reward, at the firing."""
    holding: Any
    """From the clock's history to the distribution over the nodes where it runs."""
    history: slice
    record: int
    """The length of one slot's part of the history, which is by entry and point. The oldest is first."""


class _Inside(NamedTuple):
    """A slot from within, for one case."""

    start: Floats
    values: list[Floats]
    """For each panel, y by node and point."""
    earned: list[Floats]
    """For each panel, the earnings by reward and point."""


class Slot:
    """One slot on one mesh. A state is a column: the nodes where no clock runs, then each clock's history."""

    def __init__(self, delays: Delays, mesh: Mesh, earnings: Earnings) -> None:
        self._delays = delays
        self._mesh = mesh
        self._earnings = earnings
        self._rule = collocation.rule(mesh.order)
        self._widths = np.diff(mesh.edges)
        self._panels = [radau.Panel(delays.generator, width, self._rule) for width in self._widths]
        self._width = delays.record_width(mesh.points)
        self._size = len(delays.free)
        self._lives: list[_Life] = []
        for number in range(len(delays.clocks)):
            self._lives.append(self._life(number, self._size))
            self._size = self._lives[-1].history.stop
        inputs = delays.process.graph.size + sum(life.record for life in self._lives)
        self._local = self._across(np.eye(inputs)) if inputs <= MOST_LOCAL else None

    def read(self, problem: Problem, by_powers: bool) -> tuple[Floats, Floats]:
        """Each value, and the error that no finer mesh would remove. The last reward counts roundings."""
        times = sorted({reading.time for reading in problem.readings})
        moments = [self._delays.lattice.moment(time) for time in times]
        counts = [moment.whole for moment in moments]
        states, gained = self._by_powers(counts) if by_powers else self._by_steps(counts)
        ends = {
            time: (moment, *self._within(states[:, [i]], gained[:, i], moment))
            for i, (time, moment) in enumerate(zip(times, moments, strict=True))
        }
        values, floors = [], []
        count = self._earnings.count
        for reading in problem.readings:
            moment, distribution, earned, peaks = ends[reading.time]
            value, size, pace = self._earnings.read(reading, distribution, earned)
            drift = 2 * abs(distribution.sum() - 1) + 4 * EPSILON * abs(earned[count - 1])
            # Starts that have fired are subtracted, so a value is only as sharp as the largest in its slot.
            peak = peaks[count + reading.reward] * (moment.rest if reading.accumulated else 1)
            values.append(value)
            rounding = drift * size + _SLOT_ROUNDINGS * EPSILON * (size + peak)
            floors.append(rounding + moment.blur * (pace + 4 * peak / self._delays.slot))
        return np.array(values), np.array(floors)

    def _life(self, number: int, offset: int) -> _Life:
        """That of one clock, whose history begins at this place in a state."""
        delays = self._delays
        delay, clock = delays.clocks[number], delays.process.clocks[number]
        size = len(delay.running)
        graph = delays.process.graph.lumped(clock.started, 1)
        entries = np.searchsorted(delay.running, delay.entries)
        lived = _moved(graph, np.eye(size + 1)[entries], delays.slot * delay.slots)
        lived = (lived / lived.sum(axis=1, keepdims=True))[:, :size]
        fired = lived @ clock.firing_chances(delay.running)
        change = fired.copy()
        change[:, delay.running] -= lived
        earned = lived @ self._earnings.per_firing[number][delay.running]
        holding = self._holding(delay, graph, entries)
        return _Life(
            fired=_acting_on_columns(fired),
            change=_acting_on_columns(change),
            earned=earned.T,
            holding=_acting_on_columns(holding),
            history=slice(offset, offset + len(holding)),
            record=len(holding) // delay.slots,
        )

    def _holding(self, delay: Delay, graph: Graph, entries: Longs) -> Floats:
        """For a start in each slot of the history, at each entry and point: where it is at the last's end."""
        size = len(delay.running)
        # The adjoint equation, taken backwards through one slot, serves all its points together.
        onward = np.eye(size)
        blocks = [onward[entries, None]]
        if self._delays.has_density:
            for width in self._widths[::-1]:
                onward, masses = radau.Panel(delay.inner, width, self._rule).responses(onward)
                blocks.insert(0, masses[entries])
        cohorts = [np.concatenate(blocks, axis=1).reshape(-1, size)]
        if delay.slots > 1:
            ageing = _moved(graph, np.eye(size + 1), self._delays.slot)[:size, :size]
            while len(cohorts) < delay.slots:
                cohorts = [*(np.array(cohorts) @ ageing), *cohorts]
                ageing = ageing @ ageing
        return np.vstack(cohorts[-delay.slots :])

    def _initial(self) -> Floats:
        """The state at time 0. A clock that runs then has started at the very end of the slot before."""
        delays = self._delays
        state = np.zeros((self._size, 1))
        state[: len(delays.free), 0] = delays.process.start[delays.free]
        for clock, life in zip(delays.clocks, self._lives, strict=True):
            newest = state[life.history][-life.record :].reshape(len(clock.entries), self._width)
            newest[:, -1] = delays.process.start[clock.entries]
        return state

    def _inputs(self, state: Floats) -> Floats:
        """The distribution at the slot's start, and then each clock's oldest record."""
        delays = self._delays
        distribution = np.empty((delays.process.graph.size, state.shape[1]))
        distribution[delays.free] = state[: len(delays.free)]
        for clock, life in zip(delays.clocks, self._lives, strict=True):
            distribution[clock.running] = life.holding @ state[life.history]
        return np.concatenate([distribution, *(state[life.history][: life.record] for life in self._lives)])

    def _across(self, inputs: Floats, inside: _Inside | None = None) -> Floats:
        """From `_inputs` to the distribution at the slot's end, each clock's new record, and the earnings."""
        delays = self._delays
        order = self._mesh.order
        cases = inputs.shape[1]
        size = delays.process.graph.size
        now, *due = np.split(inputs, np.cumsum([size, *(life.record for life in self._lives[:-1])]))
        due = [record.reshape(-1, self._width, cases) for record in due]
        records = [np.empty_like(record) for record in due]
        gained = np.zeros((self._earnings.rates.shape[1], cases))
        for number, (panel, width) in enumerate(zip(self._panels, self._widths, strict=True)):
            points = slice(number * order, (number + 1) * order)
            fired, change, earned = self._firings(due, points) if delays.has_density else (None, None, 0)
            values = panel.solve(now, change)
            spent = values * (width * self._rule.weights)[:, None]
            earned = earned + _product(self._earnings.rates.T, spent)
            if fired is not None:
                for clock, record in zip(delays.clocks, records, strict=True):
                    record[:, points] = _product(clock.entering, spent) + fired[clock.entries]
            if inside:
                inside.values.append(values[:, :, 0])
                inside.earned.append(earned[:, :, 0])
            now = values[:, -1]
            gained = gained + earned.sum(axis=1)
        # Starts at the very end of a slot are an atom, and fire all at once.
        fired, change, earned = self._firings(due, slice(-1, None))
        for clock, record in zip(delays.clocks, records, strict=True):
            record[:, -1:] = fired[clock.entries]
        records = [record.reshape(-1, cases) for record in records]
        return np.concatenate([now + change[:, 0], *records, gained + earned[:, 0]])

    def _firings(self, due: list[Floats], points: slice) -> tuple[Any, Any, Any]:
        """Where the starts at these points are after firing, the change that this makes, and its earnings."""
        pairs = [(life, record[:, points]) for life, record in zip(self._lives, due, strict=True)]
        return (
            sum(_product(life.fired, starts) for life, starts in pairs),
            sum(_product(life.change, starts) for life, starts in pairs),
            sum(_product(life.earned, starts) for life, starts in pairs),
        )

    def _later(self, state: Floats, slots: int) -> tuple[Floats, Floats]:
        """The state so many slots later, and the earnings meanwhile."""
        size = self._delays.process.graph.size
        now = self._inputs(state)[:size]
        histories = [
            deque(state[life.history].reshape(-1, life.record, state.shape[1])) for life in self._lives
        ]
        gained = np.zeros((self._earnings.rates.shape[1], state.shape[1]))
        for _ in range(slots):
            inputs = np.concatenate([now, *(history.popleft() for history in histories)])
            outputs = self._across(inputs) if self._local is None else self._local @ inputs
            now = outputs[:size]
            used = size
            for life, history in zip(self._lives, histories, strict=True):
                history.append(outputs[used : used + life.record])
                used += life.record
            gained += outputs[used:]
        return np.concatenate([now[self._delays.free], *itertools.chain(*histories)]), gained

    def _by_steps(self, counts: list[int]) -> tuple[Floats, Floats]:
        """The state and the earnings after each rising count of slots, as columns."""
        state = self._initial()
        gained = np.zeros((self._earnings.rates.shape[1], 1))
        states, totals = [], []
        # Reading the history once a life is enough to keep rounding from gathering in the running nodes.
        stride = max(clock.slots for clock in self._delays.clocks)
        with progress.task("Following constant clocks") as update:
            for done, wanted in zip([0, *counts], counts, strict=False):
                for slot in range(done, wanted, stride):
                    state, earned = self._later(state, min(stride, wanted - slot))
                    gained = gained + earned
                    update(slot, counts[-1])
                states.append(state)
                totals.append(gained)
        return np.hstack(states), np.hstack(totals)

    def _by_powers(self, counts: list[int]) -> tuple[Floats, Floats]:
        """As `_by_steps`, by repeated squaring of one slot's matrix."""
        identity = np.eye(self._size)
        parts = [
            self._later(block, 1) for block in np.array_split(identity, 1 + self._size // _COLUMNS, axis=1)
        ]
        matrix, gain = (np.hstack(blocks).T for blocks in zip(*parts, strict=True))
        starts = np.repeat(self._initial().T, len(counts), axis=0)
        states, gained = squaring.repeat(starts, matrix, gain, counts, stochastic=False)
        return states.T, gained.T

    def _within(self, state: Floats, gained: Floats, moment: Moment) -> tuple[Floats, Floats, Floats]:
        """Part of a slot: the distribution, the earnings, and the largest rate of each reward on the way."""
        inputs = self._inputs(state)
        rates = self._earnings.rates
        inside = _Inside(inputs[: len(rates), 0], [], [])
        if not moment.rest:
            return inside.start, gained, np.abs(inside.start) @ rates
        self._across(inputs, inside)
        panel = min(int(np.searchsorted(self._mesh.edges, moment.rest)), len(self._widths)) - 1
        share = (moment.rest - self._mesh.edges[panel]) / self._widths[panel]
        gained = gained + sum(earned.sum(axis=1) for earned in inside.earned[:panel])
        gained = gained + inside.earned[panel] @ (self._rule.integrals(share) / self._rule.weights)
        passed = np.column_stack([inside.start, *inside.values[: panel + 1]])
        return inside.values[panel] @ self._rule.values(share), gained, (np.abs(passed).T @ rates).max(axis=0)


def _moved(graph: Graph, rows: Floats, length: float) -> Floats:
    """The rows times exp(Q length)."""
    return squaring.propagate(graph, rows, [length] * len(rows), np.empty((graph.size, 0)))[0]


def _product(matrix: Any, block: Floats) -> Floats:
    """The product along the block's first axis."""
    return np.asarray(matrix @ block.reshape(len(block), -1)).reshape(-1, *block.shape[1:])


def _acting_on_columns(matrix: Floats) -> Any:
    """The transpose. It is mostly 0 where a queue moves by few levels in one life."""
    return compact(np.where(np.abs(matrix) < _NEGLIGIBLE, 0, matrix).T)
