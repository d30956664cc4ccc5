"""Replaces each general clock's life by one step, or by the Laplace transform of one.

While a clock with time X runs, the nodes move by a generator Q, in the clock's own time. The life ends when
the clock fires, by the chances Δ, or when a move at one of the rates L drops it. The step from its start is

    E[exp(Q X)] Δ + E[∫ exp(Q x) dx up to X] L,

and the integral is also the time spent in each node (German, 2000). Pauses are taken out of Q first.
"""

import functools
import graphlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.passing import Passing
from sojourn.compiler.markov.process import GeneralClock, Process, Reward
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.regenerative.polynomials import Powers

Fold = Callable[[Numbers, Reward], Numbers]
"""Takes rates by node, and replaces those where one clock runs by what the reward earns in a whole life."""
_Collect = Callable[[Numbers], Numbers]
"""From rates by node to those of the running nodes, with what is earned in the pauses that start there."""

_WAY_OUT = "use --method simulate, or make one of them `erlang` or `phase_type`"
_PAUSE_MARGIN = 10
"""A life may pause many times, and each pause brings its rounding."""
_MAKING_ENTRY_SECONDS = 5e-7
"""Of summing and storing one step of the embedded chain, and checking its connections."""
_SOLVING_ENTRY_SECONDS = 1.2e-6
"""What a linear solver may then spend on each step. Its own charge comes too late to save this work."""


def nesting_order(process: Process, refusal: NotCovered | None = None) -> list[GeneralClock]:
    """The clocks, each before any that is suspended while it runs. Refuses clocks that overlap otherwise.

    A process without a state space cannot name them, and must give its own `refusal`.
    """
    clocks = process.clocks
    inner: dict[int, list[int]] = {i: [] for i in range(len(clocks))}
    for i, later in enumerate(clocks):
        for j, earlier in enumerate(clocks[:i]):
            both = later.started & earlier.started
            if not both.any():
                continue
            if (both & (later.speed > 0) & (earlier.speed > 0)).any():
                raise refusal or _overlap(process, earlier, later, "run")
            outer, short = (i, j) if (earlier.speed[both] > 0).any() else (j, i)
            if not _waits_for(clocks[outer], clocks[short], process.graph):
                raise refusal or _overlap(process, earlier, later, "hold progress")
            inner[outer].append(short)
    try:
        return [clocks[i] for i in graphlib.TopologicalSorter(inner).static_order()]
    except graphlib.CycleError:
        raise NotCovered.at(None, "general clocks suspend each other in a cycle") from None


def _waits_for(outer: GeneralClock, inner: GeneralClock, moves: Graph) -> bool:
    """Whether the outer clock neither runs, starts nor is dropped during a life of the inner one."""
    sources, targets = moves.sources(), moves.targets
    runs = (outer.speed[outer.started & inner.started] > 0).any()
    changes = outer.started[sources] != outer.started[targets]
    return not runs and not (changes & inner.started[sources] & inner.started[targets]).any()


def _overlap(process: Process, earlier: GeneralClock, later: GeneralClock, verb: str) -> NotCovered:
    events = process.space.instance.flat.events
    # The clocks of a `Mixture` are numbered past the model's events.
    one, other = (events[clock.event % len(events)] for clock in (earlier, later))
    message = f"`{one.label}` and `{other.label}` {verb} at the same time, and neither time has phases"
    return NotCovered.at(other.span, message, _WAY_OUT)


class Sums(Protocol):
    """The matrices that a `Counts` gives the coefficients of."""

    @property
    def seconds(self) -> float:
        """The nominal cost of `sums`."""

    @property
    def entries(self) -> float:
        """About how many entries each sum has."""

    def sums(self, first: Numbers, second: Numbers) -> tuple[Any, Any]:
        """Where a life ends and where it is spent, by node, given the coefficients."""


class Counts(Protocol):
    """A general time, as coefficients of some matrices."""

    rate: float
    """The rate of the jumps by which the moves are uniformised."""

    @property
    def round_off(self) -> float:
        """The relative error of the sums."""

    def coefficients(self, s: complex) -> tuple[Numbers, Numbers]:
        """Those of the chance that the time ends, and of the time spent, discounted at `s`."""

    def powers(self, jump: Any, leaving: Floats, terms: int) -> Sums:
        """The matrices, from the chances of one jump and the rates at which the life is cut short."""


class _Stage(NamedTuple):
    """What happens while a clock runs, in the clock's own time."""

    powers: Sums
    """Of the uniformised moves among the running nodes."""
    firing: Any
    """Δ, from the running nodes to all nodes."""
    leaving: Any
    """L, likewise."""
    collect: _Collect


class Lives:
    """The general clocks of a process, innermost first, and the steps that stand for their lives."""

    def __init__(self, process: Process, counts: Callable[[GeneralClock, float], Counts]) -> None:
        """`counts` takes a clock and the fastest rate of moves in its own time."""
        moves = process.graph.matrix()
        moves.setdiag(0)
        self._moves = moves.tocoo()
        self._exits = process.graph.exit_rates()
        self._fixed_stages: dict[GeneralClock, _Stage] = {}
        """For the steady clocks, whose stages do not depend on the transform's argument."""
        self.round_off = 0.0
        self.seconds = 0.0
        """The nominal cost of the polynomials in the last call of `at`."""
        self._clocks = []
        for clock in nesting_order(process):
            running = clock.speed > 0
            if running.any():
                jumps = counts(clock, float((self._exits[running] / clock.speed[running]).max()))
                self._clocks.append((clock, jumps))
                self.round_off += jumps.round_off

    def embedded(self) -> tuple[Any, list[Fold]]:
        """The undiscounted weights between nodes, and how to fold rewards. Their cost is charged."""
        steady = []
        for clock, counts in self._clocks:
            if clock.is_steady:
                terms = len(counts.coefficients(0.0)[0])
                steady.append(self._stage(self._moves.tocsr(), self._exits, clock, counts, 0.0, terms))
        making = sum(_making_seconds(stage.powers) for stage in steady)
        solving = sum(stage.powers.entries for stage in steady) * _SOLVING_ENTRY_SECONDS
        cost.foresee(making + solving, _following(sum(stage.leaving.shape[0] for stage in steady)))
        steps, _, folds = self.at(0.0, is_paid=False)
        return steps, folds

    def flows(self, rates: Floats) -> Floats:
        """These rates of steps by node, times the undiscounted weights between nodes. The cost is charged."""
        started = np.sum([clock.started for clock, _ in self._clocks], axis=0)
        if np.max(started) > 1:
            # An outer clock's pauses need the steps of the inner one from every node.
            return np.asarray(rates @ self.embedded()[0])
        moves = self._moves.tocsr()
        flows = np.zeros(len(rates))
        free = rates.copy()
        for clock, counts in self._clocks:
            running = clock.speed > 0
            free[running] = 0
            ending, spending = counts.coefficients(0.0)
            stage = self._stage(moves, self._exits, clock, counts, 0.0, len(ending))
            if isinstance(stage.powers, Powers):
                at_firing, spent = stage.powers.applied(rates[running], ending, spending)
            else:
                cost.charge(stage.powers.seconds, _following(int(running.sum())))
                at_firing, spent = (rates[running] @ each for each in stage.powers.sums(ending, spending))
            flows += at_firing @ stage.firing + spent @ stage.leaving
        return np.asarray(flows + free @ moves)

    def at(self, s: complex, is_paid: bool = True) -> tuple[Any, Numbers, list[Fold]]:
        """The weights between nodes, the diagonal that balances them, and how to fold rewards.

        All are discounted at `s`. With `is_paid`, the caller answers for the cost.
        """
        folds: list[Fold] = []
        diagonal = self._exits + s
        replaced = np.zeros(len(self._exits), bool)
        blocks: list[tuple[Flags, Any]] = []
        self.seconds = 0.0
        for clock, counts in self._clocks:
            running = clock.speed > 0
            ending, spending = counts.coefficients(s / clock.speed.max())
            stage = self._fixed_stages.get(clock)
            if stage is None:
                stage = self._stage(self._steps(replaced, blocks), diagonal, clock, counts, s, len(ending))
            if not is_paid:
                cost.charge(_making_seconds(stage.powers), _following(int(running.sum())))
            at_firing, spent = stage.powers.sums(ending, spending)
            self.seconds += stage.powers.seconds
            blocks.append((running, sparse.coo_array(at_firing @ stage.firing + spent @ stage.leaving)))
            diagonal = np.where(running, 1, diagonal)
            replaced = replaced | running
            folds.append(functools.partial(_fold, clock, stage.collect, at_firing, spent))
        return self._steps(replaced, blocks), diagonal, folds

    def _steps(self, replaced: Flags, blocks: list[tuple[Flags, Any]]) -> Any:
        """The exponential moves, with the replaced rows taken from the blocks."""
        moves = self._moves
        kept = ~replaced[moves.row]
        parts = [(moves.data[kept], moves.row[kept], moves.col[kept])]
        parts += [(block.data, np.flatnonzero(rows)[block.row], block.col) for rows, block in blocks]
        weights, *ends = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((weights, tuple(ends)), moves.shape)

    def _stage(
        self, steps: Any, diagonal: Numbers, clock: GeneralClock, counts: Counts, s: complex, terms: int
    ) -> _Stage:
        """Uniformises the moves among the running nodes, given the steps that inner clocks have left."""
        running = clock.speed > 0
        rate = counts.rate
        speed = clock.speed[running]
        rows, collect = self._skip_pauses(steps, diagonal, clock, running)
        rows = sparse.diags_array(1 / speed) @ rows
        loops = rows[:, running].diagonal()
        staying = rows[:, running] - sparse.diags_array(loops)
        leaving = rows @ sparse.diags_array((~running).astype(float))
        if s and not clock.is_steady:
            # The coefficients discount at the top speed, so only the rest of the discount goes in here.
            stay = 1 - (diagonal[running] / speed - loops - s / speed.max()) / rate
        else:
            staying, leaving = staying.real, leaving.real
            stay = np.maximum(1 - (staying.sum(axis=1) + leaving.sum(axis=1)) / rate, 0)
        jump = (staying / rate + sparse.diags_array(stay)).tocsr()
        powers = counts.powers(jump, leaving.sum(axis=1), terms)
        stage = _Stage(powers, clock.firing_chances(running), leaving, collect)
        if clock.is_steady:
            self._fixed_stages[clock] = stage
        return stage

    def _skip_pauses(
        self, steps: Any, diagonal: Numbers, clock: GeneralClock, running: Flags
    ) -> tuple[Any, _Collect]:
        """The running nodes' rows without pauses, and a function that adds the pauses' rewards."""
        paused = clock.started & ~running
        if paused.any():
            paused &= can_reach(Graph.from_matrix(abs(steps)).without_rows(~paused), running)
        rows = steps[running]
        if not paused.any():
            return rows, lambda rate: rate[running]
        chances = sparse.diags_array(1 / diagonal[paused]) @ steps[paused]
        others = sparse.diags_array((~paused).astype(float))
        passing = Passing(chances[:, paused], chances @ others)
        self.round_off = max(self.round_off, _PAUSE_MARGIN * passing.round_off)
        pausing = rows[:, paused]
        return (
            rows @ others + pausing @ passing.exits,
            lambda rate: rate[running] + pausing @ passing.accumulated(rate[paused] / diagonal[paused]),
        )


def _making_seconds(powers: Sums) -> float:
    return powers.seconds + powers.entries * _MAKING_ENTRY_SECONDS


def _following(nodes: int) -> str:
    return f"following general clocks through {nodes:,} states"


def _fold(
    clock: GeneralClock, collect: _Collect, at_firing: Any, spent: Any, rate: Numbers, reward: Reward
) -> Numbers:
    """With its first four arguments given, this is the clock's `Fold`."""
    running = clock.speed > 0
    earned = spent @ (collect(rate) / clock.speed[running])
    if clock.event in reward.per_firing:
        earned = earned + at_firing @ reward.per_firing[clock.event][running]
    folded = rate.astype(earned.dtype)
    folded[running] = earned
    return folded
