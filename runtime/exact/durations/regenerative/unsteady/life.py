"""One clock's lives in the followed process, for a batch of arguments of the transform."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.ir.distributions import Density
from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats, Longs
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.regenerative.ends import Ends
from sojourn.runtime.exact.durations.regenerative.panels import FollowedTime
from sojourn.runtime.exact.durations.regenerative.unsteady.blocks import Blocks, Layout
from sojourn.runtime.exact.durations.regenerative.unsteady.exponentials import Exponentials, HalvedPanels
from sojourn.runtime.exact.durations.regenerative.unsteady.origins import Origin, only, without_loops
from sojourn.runtime.exact.regenerative.laplace.filon import ORDER

_STEP = "following a general clock that pauses or changes speed"
_LEAST_STEPS = 16
"""Taylor series in a usual life, so that a run of a hundred rare moves within it keeps its digits."""
_ENTRY_SECONDS = 3e-7
"""Of one entry of a sparse matrix, through all the products that it takes part in."""
_ENTRY_BYTES = 160
_NODE_ENTRIES = 4
"""A node costs as much as so many entries."""
_DENSE_SHARE = 0.1
"""Of the memory of such an entry, for a number in a dense array."""
_FIRING, _DROPPING, _OUTLASTING = range(3)
"""The functions g and S, and an atom where a life is cut off."""
_WHOLE = 3


@dataclass
class Work:
    """What a batch has cost so far."""

    is_paid: bool = False
    """Whether the caller answers for the cost."""
    seconds: float = 0.0
    entries: float = 0.0

    def add(self, entries: float, seconds: float | None = None) -> None:
        """Before a step that holds so many entries of sparse matrices, or as much memory."""
        seconds = entries * _ENTRY_SECONDS if seconds is None else seconds
        check_memory(_ENTRY_BYTES * entries, _STEP)
        if not self.is_paid:
            cost.charge(seconds, _STEP)
        self.seconds += seconds
        self.entries = max(self.entries, entries)


class Life:
    """All that is the same for every argument."""

    def __init__(self, ends: Ends, position: int, time: FollowedTime, origin: Origin | None) -> None:
        """`origin` is None if no duration is born within one of its lives."""
        clock = ends.clocks[position]
        self.origin = origin
        running = clock.speed > 0
        self.runs = bool(running.any())
        """Whether it runs during the duration, and not only before it. If not, nothing else is set."""
        if not self.runs:
            return
        inner = [each.firing.matrix() for each in ends.clocks if each is not clock]
        links = sum(inner, ends.graph.matrix())
        paused = clock.started & ~running
        self.running = Layout(only(clock.started) @ links @ only(clock.started), running)
        self.paused = Layout(only(paused) @ links @ only(paused), paused)
        self.slowness = np.divide(1, clock.speed, out=np.zeros(len(running)), where=running)
        self.firing = sparse.diags_array(self.slowness) @ clock.firing.matrix()
        self.longest = time.end / float(clock.speed.max())
        self.usual = min(clock.law.mean, time.end)
        """In the clock's own time."""
        self.round_off = time.round_off
        self.panels = _panels(time, origin.edges if origin else np.empty(0))
        ending, surviving, outlasting = time.measures(self.panels)
        functions = [ending, surviving, np.append(np.zeros(len(ending) - 1), outlasting)]
        self.can_drop = bool((only(clock.started) @ links @ only(~clock.started)).count_nonzero())
        rests = origin.rests(self.panels)[: 1 + self.can_drop] if origin else ()
        self.functions: Floats = np.vstack([*functions, *rests])
        """Those of a whole life; then u by holding; and then its integrals, if a move can end the life."""


def _panels(time: FollowedTime, marks: Floats) -> HalvedPanels:
    breaks = [0.0, time.end]
    if time.resolved:
        law: Density = time.resolved.law
        breaks += [time.resolved.edges[0], *law.breaks]
        marks = np.append(marks, time.resolved.edges)
    return HalvedPanels(np.unique(np.minimum(breaks, time.end)), marks)


class Batch:
    """Replaces the rows of the nodes where the clock runs by where a life that begins there ends."""

    def __init__(self, life: Life, steps: Any, phases: Floats, work: Work) -> None:
        """By argument, `phases` is the relative error of the `steps`, in roundings."""
        self._life, self._work, self._count = life, work, len(phases)
        self.steps, self.phases = steps, phases
        if not life.runs:
            return
        work.add(steps.nnz + _NODE_ENTRIES * steps.shape[0])
        running = self._tiled(life.running.inside)
        self._resuming, in_pauses = self._through_pauses(steps)
        own_time = sparse.diags_array(np.tile(life.slowness, self._count)) @ steps
        moves = without_loops(own_time @ self._resuming)
        within = moves @ only(running) - sparse.diags_array(moves.sum(axis=1))
        self._leaving = moves @ only(~running)
        self._firing = sparse.kron(sparse.eye_array(self._count), life.firing, "csr")
        # The pauses' error acts as often as they occur, or as they change the moves if that is less.
        norms = self._largest(abs(within).sum(axis=1))
        if not np.isfinite(norms).all():
            raise _diverges()
        pausing = self._largest(abs(own_time) @ self._tiled(life.paused.inside))
        self.phases = _LEAST_STEPS + life.usual * (norms + np.minimum(pausing, norms) * in_pauses)
        self.phases = np.maximum(self.phases, phases)
        work.add(self._count * life.running.entries)
        self._blocks = Blocks(life.running, within)
        self._integrals = self._integrated(min(1 / (norms.max() or 1.0), life.usual / _LEAST_STEPS))
        starts = only(running)
        fired, spent, cut = (self._times(starts, np.full(len(running), k)) for k in range(_WHOLE))
        size = len(life.slowness)
        nodes = np.arange(len(running))
        dropped = sparse.csr_array((cut.sum(axis=1), (nodes, nodes // size * size + size - 2)), steps.shape)
        lives = fired @ self._firing + spent @ self._leaving + dropped
        self.steps = only(~running) @ steps + lives

    def first_lives(self, births: Any) -> Any:
        """By way to begin: where the life ends for the durations that are born in it, at these rates."""
        life, origin = self._life, self._life.origin
        assert origin
        if not life.runs:
            return origin.spent @ (origin.passing @ births)
        born = self._product(origin.passing, self._product(births, self._resuming))
        running = self._tiled(life.running.inside)
        ended = origin.spent @ (born @ only(~running))
        holdings = np.arange(len(origin.nodes))
        held = (born @ only(running))[origin.nodes]
        shape = (ended.shape[0], len(holdings))
        by_way = sparse.csr_array((np.ones(len(holdings)), (origin.ways, holdings)), shape)
        ended = ended + by_way @ self._times(held, _WHOLE + holdings) @ self._firing
        if life.can_drop:
            ended = ended + by_way @ self._times(held, _WHOLE + len(holdings) + holdings) @ self._leaving
        return ended

    def _through_pauses(self, steps: Any) -> tuple[Any, Floats]:
        """By node: itself, or where its pause ends. And by argument, the relative error of that."""
        layout = self._life.paused
        paused = self._tiled(layout.inside)
        if not paused.any():
            return only(~paused), self.phases
        rows = without_loops(only(paused) @ steps)
        self._work.add(self._count * layout.entries)
        blocks = Blocks(layout, sparse.diags_array(rows.sum(axis=1)) - rows @ only(paused))
        work = sum(8 * size * each.size for size, each in blocks.hosts.items())
        self._work.add(0, work / cost.DENSE_FLOPS)
        inverses = {size: _inverse(each)[:, :, None] for size, each in blocks.hosts.items()}
        stays = blocks.product(only(paused), inverses, np.zeros(len(paused), np.int64))
        visits = self._largest(abs(stays) @ abs(rows).sum(axis=1))
        return only(~paused) + self._product(stays, rows @ only(~paused)), visits * (1 + self.phases)

    def _integrated(self, step: float) -> dict[int, Numbers]:
        functions = self._life.functions
        integrals = {}
        for size, hosts in self._blocks.hosts.items():
            exponentials = Exponentials(hosts, self._life.panels, step)
            stacks = 2 * len(functions) + ORDER * (exponentials.doublings + 4)
            self._work.add(_DENSE_SHARE * stacks * hosts.size, exponentials.seconds(len(functions)))
            integrals[size] = exponentials.integrals(functions)
        return integrals

    def _times(self, rows: Any, functions: Longs) -> Any:
        """Each row times the integral of its function against exp(A x)."""
        layout = self._life.running
        self._work.add(layout.sizes[layout.block[rows.indices % len(layout.inside)]].sum())
        return self._blocks.product(rows, self._integrals, functions)

    def _product(self, left: Any, right: Any) -> Any:
        left, right = sparse.csr_array(left), sparse.csr_array(right)
        terms = float(np.diff(right.indptr)[left.indices].sum())
        self._work.add(_DENSE_SHARE * terms)
        return left @ right

    def _tiled(self, nodes: Flags) -> Flags:
        return np.tile(nodes, self._count)

    def _largest(self, by_node: Floats) -> Floats:
        return np.asarray(by_node.reshape(self._count, -1).max(axis=1))


def _inverse(matrices: Numbers) -> Numbers:
    """The diagonal dominates each row, so the transposes need no pivoting, and tiny entries keep digits.

    For a real argument, the series of the visits converges just if their sums are all positive.
    """
    try:
        inverses = np.linalg.inv(matrices.mT).mT
    except np.linalg.LinAlgError:
        raise _diverges() from None
    if not matrices.imag.any() and not (inverses.real.sum(axis=-1) > 0).all():
        raise _diverges()
    return inverses


def _diverges() -> NotCovered:
    return NotCovered.at(None, "the pauses of a general clock last too long for a transform to be found")
