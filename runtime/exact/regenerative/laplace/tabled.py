"""Transforms where every clock is steady, so that exp(Q x) within a life is the same at every frequency."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.graph import Graph, Numbers
from sojourn.compiler.markov.process import GeneralClock, Process, Reward
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.grammar.base.cost import DENSE_FLOPS, SPARSE_FLOPS
from sojourn.runtime.exact.regenerative.budget import Budget
from sojourn.runtime.exact.regenerative.earnings import Earnings
from sojourn.runtime.exact.regenerative.flow import generator
from sojourn.runtime.exact.regenerative.jumps import jump_chances
from sojourn.runtime.exact.regenerative.laplace import chebyshev
from sojourn.runtime.exact.regenerative.laplace.filon import DiscountedTime, Piece
from sojourn.runtime.exact.regenerative.laplace.rhythms import is_sharp
from sojourn.runtime.exact.regenerative.laplace.samples import (
    FAINTEST,
    Samples,
    dense_visits,
    in_batches,
    likely_terms,
    sparse_visits,
    summed,
)
from sojourn.runtime.exact.regenerative.quadrature import span_of
from sojourn.runtime.exact.regenerative.storage import compact
from sojourn.runtime.linear.transient import squaring

_MOST_TABLED = 1.5e7
"""Numbers in a life's table."""
_MOST_SQUARING_SECONDS = 4.0
"""Nominal seconds for a table of exponentials."""
_SQUARING_FLOPS = 80
"""For each number of such a table and each node."""
_MOST_POWERS = 20_000
"""Moves within a life, for a table of powers."""
_ALWAYS_DENSE = 120
"""Up to so many nodes, a dense product or solve takes less than the call for a sparse one."""
_NEARLY_NO_TIME = 1e-3
"""An atom at 0 is put at this share of the first point, since squaring needs a positive time."""
_TERM_SECONDS = 7e-6
"""The nominal cost of one frequency in the smallest model."""
_TABLED_ENTRY_SECONDS = 1e-7
"""Of making one number of a table, and the cells from it."""
_WEIGHTS_SECONDS = 5e-4
"""Of the calls for one batch of quadrature weights."""
_SPARSE_SOLVE_SECONDS = 3e-4
"""Of the calls for one sparse factorisation."""


class _Life:
    """exp(Q x) from each node where a steady clock can start, at each quadrature point x."""

    def __init__(self, process: Process, clock: GeneralClock, damping: float) -> None:
        self.clock = clock
        self.speed = float(clock.speed.max())
        self.running = np.flatnonzero(clock.started)
        self.entries = np.flatnonzero(clock.started & process.entered(clock))
        self._graph: Graph = process.graph.lumped(clock.started, 1)
        self._rate = float(self._graph.exit_rates().max())
        size = len(self.running)
        self.time = DiscountedTime(clock.law, damping / self.speed, self._rate / self.speed, size)
        self._starts = sparse.eye_array(size + 1, format="csr")[np.searchsorted(self.running, self.entries)]
        self.mixing: Any = None
        """If the table holds powers of I + Q / q, these are their Poisson weights at each point."""
        points = len(self.time.times)
        moves = self._rate * self.time.times.max() / self.speed
        cells = points * len(self.entries) * size
        squaring_seconds = _SQUARING_FLOPS * cells * size / DENSE_FLOPS
        can_square = cells <= _MOST_TABLED and squaring_seconds <= _MOST_SQUARING_SECONDS
        self._step = f"following a general clock through {size:,} states"
        self.table: Any = None
        """A row for each member of the basis and each entry, over the running nodes; None if too large."""
        if moves < (points if can_square else _MOST_POWERS):
            self.table = self._powers(moves)
        elif can_square:
            self.table = self._exponentials()

    def _powers(self, moves: float) -> Any:
        """The table of powers of I + Q / q, if it fits. Sets `mixing`."""
        chances = jump_chances(self._rate * self.time.times / self.speed, moves)
        likely = np.abs(self.time.weights(np.zeros(1))).sum(axis=(0, 1)) @ chances
        self.mixing = compact(chances[:, : likely_terms(likely)])
        jump = sparse.eye_array(self._graph.size) + generator(self._graph) / (self._rate or 1.0)
        small = self._graph.size <= _ALWAYS_DENSE
        jump = jump.toarray() if small else jump.tocsr()
        power = self._starts.toarray() if small else self._starts
        powers = []
        stored = 0
        for _ in range(self.mixing.shape[1]):
            powers.append(power)
            stored += power.size
            if stored > _MOST_TABLED:
                return None
            cost.charge(cost.CALL_SECONDS + power.size * _TABLED_ENTRY_SECONDS, self._step)
            power = power @ jump
            power = power * (power > FAINTEST**3)
        return (np.vstack(powers) if small else sparse.vstack(powers, "csr"))[:, :-1]

    def _exponentials(self) -> Floats:
        """The table of exp(Q x) itself, by squaring."""
        times = np.maximum(self.time.times, _NEARLY_NO_TIME * self.time.times[1]) / self.speed
        rows = np.tile(self._starts.toarray(), (len(times), 1))
        lengths = np.repeat(times, len(self.entries)).tolist()
        return squaring.propagate(self._graph, rows, lengths, np.empty((self._graph.size, 0)))[0][:, :-1]

    def cells(self, ending: Any, spending: Any) -> tuple[Longs, Any]:
        """The table times both matrices: which cells of the rows it fills, and a column for each."""
        width = len(self.entries) * ending.shape[1]
        parts = [
            sparse.coo_array(self.table @ part.tocsr()).reshape(-1, width) for part in (ending, spending)
        ]
        cells = sparse.vstack(parts, "coo")
        used = np.flatnonzero(np.bincount(cells.col, minlength=width))
        places = (cells.row, np.searchsorted(used, cells.col))
        return used, compact(sparse.csr_array((cells.data, places), (cells.shape[0], len(used))))


class _Part:
    """What one piece of a life's quadrature adds to its cells."""

    def __init__(self, life: _Life, piece: Piece, table: Any) -> None:
        self._speed = life.speed
        self._piece = piece
        self._delay = span_of(life.clock.law) / life.speed if is_sharp(life.clock) else 0.0
        self._mixing = None
        self._table = table
        if life.mixing is None:
            self._table = table[np.append(piece.points, len(life.time.times) + piece.points)]
        else:
            self._mixing = life.mixing[piece.points]
        self._seconds = piece.time.seconds + _product_seconds(self._table)
        if self._mixing is not None:
            self._seconds += 2 * _product_seconds(self._mixing)
        self._sizes = np.abs(self._weights(np.zeros(1))[0]) @ abs(self._table)

    def cells(self, frequencies: Floats, budget: Budget) -> Numbers:
        """By frequency and cell. Where the frequencies are many, most are interpolated."""

        def exactly(some: Floats) -> Numbers:
            budget.spend(_WEIGHTS_SECONDS + len(some) * self._seconds)
            return _by_real(self._weights(some), self._table)

        cells = chebyshev.transform_at(exactly, frequencies, self._sizes, self._delay)
        return np.asarray(cells * np.exp(-1j * frequencies * (self._piece.origin / self._speed))[:, None])

    def _weights(self, frequencies: Floats) -> Numbers:
        """Those for ending and then those for spending, in the table's basis."""
        ending, spending = self._piece.time.weights(frequencies / self._speed)
        if self._mixing is not None:
            ending, spending = _by_real(ending, self._mixing), _by_real(spending, self._mixing)
        return np.hstack([ending, spending / self._speed])


class Tabled:
    """The cells of [K | r | time] as fixed tables times the quadrature weights of each frequency."""

    def __init__(self, process: Process, rewards: list[Reward], damping: float, lives: list[_Life]) -> None:
        self._damping = damping
        self._count = len(rewards)
        earnings = Earnings(process, rewards)
        free = ~np.any([clock.started for clock in process.clocks], axis=0)
        kept = np.union1d(np.flatnonzero(free), np.concatenate([life.entries for life in lives]))
        # A step starts only where no clock runs, or where one starts.
        self._size = len(kept)
        self._start = process.start[kept]
        moves = process.graph.matrix()
        moves.setdiag(0)
        rates = np.column_stack([earnings.rates, np.ones(len(free))])
        fixed = sparse.hstack([moves[free][:, kept], rates[free]]).tocoo()
        self._fixed = fixed.data
        self._parts: list[list[_Part]] = []
        rows = [np.searchsorted(kept, np.flatnonzero(free))[fixed.row]]
        columns = [fixed.col]
        self._lengths = np.zeros(len(kept))
        """By node, the mean life that starts there."""
        for life, earned in zip(lives, earnings.per_firing, strict=True):
            clock, running = life.clock, life.running
            firing = clock.firing_chances(running)
            leaving = moves[running] @ sparse.diags_array((~clock.started).astype(float))
            ending = sparse.hstack([firing[:, kept], np.pad(earned[running], ((0, 0), (0, 1)))])
            spending = sparse.hstack([leaving[:, kept], rates[running]])
            used, table = life.cells(ending, spending)
            self._parts.append([_Part(life, piece, table) for piece in life.time.pieces()])
            entries = np.searchsorted(kept, life.entries)
            rows.append(entries[used // fixed.shape[1]])
            columns.append(used % fixed.shape[1])
            self._lengths[entries] = span_of(clock.law) / life.speed
        self._rows, self._columns = np.concatenate(rows), np.concatenate(columns)
        self._is_dense = self._size <= _ALWAYS_DENSE or len(self._rows) > self._size**2 / 4

    @classmethod
    def of(cls, process: Process, rewards: list[Reward], damping: float) -> "Tabled | None":
        """None unless every clock is steady, and the tables are quickly made."""
        if not all(clock.is_steady for clock in process.clocks):
            return None
        lives = [_Life(process, clock, damping) for clock in process.clocks]
        if any(life.table is None for life in lives):
            return None
        return cls(process, rewards, damping, lives)

    @property
    def seconds(self) -> float:
        """The nominal cost of one frequency, apart from its quadrature weights."""
        size = self._size
        cells = len(self._rows)
        if self._is_dense:
            solving = 6 * size**3 / DENSE_FLOPS + 20 * size**2 / SPARSE_FLOPS
        else:
            solving = _SPARSE_SOLVE_SECONDS + 2 * cells**2 / size / SPARSE_FLOPS
        return _TERM_SECONDS + 80 * cells / SPARSE_FLOPS + solving

    def at(self, frequencies: Floats, budget: Budget) -> Samples:
        """The transforms at these frequencies."""
        budget.spend(len(frequencies) * self.seconds)
        entries = max(len(self._rows), self._size**2 if self._is_dense else 0)
        return in_batches(lambda batch: self._batch(batch, budget), frequencies, entries)

    def _batch(self, frequencies: Floats, budget: Budget) -> Samples:
        size = self._size
        count = len(frequencies)
        parts = [np.sum([part.cells(frequencies, budget) for part in life], axis=0) for life in self._parts]
        cells = np.hstack([np.broadcast_to(self._fixed, (count, len(self._fixed))), *parts])
        earning = self._columns >= size
        looping = self._rows == self._columns
        earned = np.zeros((count, size, 2 * self._count + 1), complex)
        earned[:, self._rows[earning], self._columns[earning] - size] = cells[:, earning]
        staying = np.zeros((count, size), complex)
        staying[:, self._rows[looping]] = cells[:, looping]
        moving = ~earning & ~looping
        rows, columns, steps = self._rows[moving], self._columns[moving], cells[:, moving]
        by_row = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))
        # In a life that is short against 1 / s, 1 - K_ii cancels. It equals what leaves or is discounted.
        s = self._damping + 1j * frequencies[:, None]
        balanced = (by_row @ steps.T).T + s * earned[:, :, -1]
        short = np.abs(s) * self._lengths <= 1
        diagonal = np.where(short, balanced, 1 - staying)
        visits = self._visits(rows, columns, steps, diagonal)
        return summed(visits, earned[:, :, :-1], np.where(short, np.abs(diagonal), 1))

    def _visits(self, rows: Any, columns: Any, steps: Numbers, diagonal: Numbers) -> Numbers:
        """start (I - K)^-1 by frequency, from the cells of K off its diagonal and the diagonal of I - K."""
        nodes = np.arange(self._size)
        if self._is_dense:
            balance = np.zeros((len(steps), self._size, self._size), complex)
            balance[:, rows, columns] = -steps
            balance[:, nodes, nodes] = diagonal
            return dense_visits(balance, self._start)
        places = (np.append(columns, nodes), np.append(rows, nodes))
        # Every frequency has the same pattern. Numbering its cells shows the order in which SciPy keeps them.
        layout = sparse.csc_array((np.arange(1.0, len(places[0]) + 1), places))
        visits = []
        for entries in np.hstack([-steps, diagonal]).take(layout.data.astype(int) - 1, axis=1):
            visits.append(
                sparse_visits(sparse.csc_array((entries, layout.indices, layout.indptr)), self._start)
            )
        return np.array(visits)


def _product_seconds(table: Any) -> float:
    return float(4 * table.size / (2 * SPARSE_FLOPS if sparse.issparse(table) else DENSE_FLOPS))


def _by_real(weights: Numbers, table: Any) -> Numbers:
    """A complex matrix times a real one, without a complex copy of the second."""
    product = np.vstack([weights.real, weights.imag]) @ table
    return np.asarray(product[: len(weights)] + 1j * product[len(weights) :])
