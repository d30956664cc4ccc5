"""The Laplace transform of a duration. With K(s) that of the kernel of `steps`, and b(s) of the start,

    F(s) = W[exp(-s T); T > 0] = b(s) h(s),    where h = K(s) h in the open nodes, and h = 1 in the kept one.

Where steps are short against 1 / s, I - K(s) is nearly singular and its diagonal cancels. The equation is
therefore written as Σ K_ij (h_j - h_i) = d_i h_i, with d_i the share that the step's discount takes away, and
the solution is refined by the residuals of that form (Skeel, 1980). A stiff model then keeps its digits.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.regenerative.ends import KEPT, LOST
from sojourn.runtime.exact.durations.regenerative.steps import Steps, by_real
from sojourn.runtime.exact.regenerative.laplace.filon import POINT_SECONDS
from sojourn.runtime.linear.vector import EPSILON

_BATCH_ENTRIES = 2e5
"""Arguments are taken in batches whose arrays hold about so many numbers."""
_MOST_REFINEMENTS = 8
"""Each gains the digits that the number of steps leaves over, so these serve up to 1e14 steps."""
_CELL_ROUNDINGS = 4
"""Of one cell at one frequency, against its size at frequency 0."""
_CELL_SECONDS = 1e-7
_FACTOR_ENTRY_SECONDS = 1e-7
_NODE_SECONDS = 1e-6
_BATCH_SECONDS = 1e-3
_MOST_IN_ORDER = 1500
"""Up to so many steps, their own order is tried as well as one that is chosen to avoid fill."""


class Samples(NamedTuple):
    """By argument."""

    values: Numbers
    noise: Floats
    """The rounding, which differs from one argument to the next."""
    lost: Numbers
    """The same transform for the durations that pass a cut-off."""


class _Kernel(NamedTuple):
    """Arrays with a row for each argument."""

    cells: Numbers
    discounted: Numbers
    """d, by step."""
    first: Numbers
    is_long: Numbers
    """By step: whether d was found by subtraction from 1."""


class Transform:
    """F(s), for arguments whose real part the tables resolve."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self.step = f"inverting a transform on {steps.size:,} states"
        """What this work is called when its cost is charged."""
        rows, columns, size = steps.rows, steps.columns, steps.size
        self._by_row = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))
        self._within = (columns < size) & (rows != columns)
        self._order, fill = _ordering(size, rows[self._within], columns[self._within])
        nodes = np.arange(size)
        places = [self._order[np.append(each[self._within], nodes)] for each in (rows, columns)]
        # Every argument has the same pattern. Numbering its cells shows the order in which SciPy keeps them.
        self._layout = sparse.csc_array((np.arange(1.0, len(places[0]) + 1), tuple(places)), (size, size))
        points = sum(len(life.times) for life in steps.lives)
        self._entries = len(rows) + fill + points
        tables = [each for life in steps.lives for each in (life.mixing, life.table, life.first)]
        self.seconds = (
            points * POINT_SECONDS
            + len(rows) * _CELL_SECONDS
            + size * _NODE_SECONDS
            + fill * _FACTOR_ENTRY_SECONDS * (1 + fill / max(size, 1) / 100)
            + sum(_product_seconds(table) for table in tables if table is not None)
        )
        """The nominal cost of one argument."""

    def at(self, damping: float, frequencies: Floats) -> Samples:
        """F(a + iω) for these frequencies. `real` must be finite at this damping a."""
        batch = max(1, int(_BATCH_ENTRIES / self._entries))
        cost.charge(len(frequencies) * (self.seconds + _BATCH_SECONDS / batch), self.step)
        sizes = self._kernel(damping, np.zeros(1))
        parts = [
            self._batch(damping, frequencies[i : i + batch], sizes) for i in range(0, len(frequencies), batch)
        ]
        return Samples(*map(np.concatenate, zip(*parts, strict=True)))

    def real(self, damping: float) -> float:
        """F(a), which is infinite at and beyond the dominant singularity."""
        cost.charge(self.seconds + _BATCH_SECONDS, self.step)
        if (self._steps.exits + damping <= 0).any():
            return math.inf
        with np.errstate(all="ignore"):
            kernel = self._kernel(damping, np.zeros(1))
            if not np.isfinite(kernel.cells).all():
                return math.inf
            try:
                factors = self._factors(kernel)
            except NotCovered:
                return math.inf
            # The spectral radius of K is below 1 just if the number of steps is positive from every node.
            if not (factors.solve(np.ones((1, self._steps.size))).real > 0).all():
                return math.inf
            value = float((kernel.first * self._refined(kernel, factors)[0]).sum().real)
        return value if value >= 0 else math.inf

    def _batch(self, damping: float, frequencies: Floats, sizes: _Kernel) -> Samples:
        """The rounding is the first-order effect of an error in each cell, through the visits to its row."""
        steps = self._steps
        kernel = self._kernel(damping, frequencies)
        factors = self._factors(kernel)
        values, correction = self._refined(kernel, factors)
        visits = factors.solve(kernel.first[:, : steps.size], transposed=True)
        here = np.abs(values[:, : steps.size])
        gaps = (
            np.abs(values[:, steps.columns] - values[:, steps.rows]) + (kernel.is_long * here)[:, steps.rows]
        )
        # The phase of a delay rounds in proportion to it.
        phases = frequencies[:, None] * max(min(life.mean, life.times[-1]) for life in steps.lives)
        by_step = self._row_sums(_rounding(kernel.cells, sizes.cells, phases) * gaps)
        by_step += _CELL_ROUNDINGS * np.abs(kernel.discounted) * here
        roundings = (np.abs(visits) * by_step).sum(axis=1)
        roundings += (_rounding(kernel.first, sizes.first, phases) * np.abs(values)).sum(axis=1)
        unrefined = np.abs((kernel.first[:, : steps.size] * correction).sum(axis=1))
        losing = steps.columns == steps.size + LOST
        lost = (visits[:, steps.rows[losing]] * kernel.cells[:, losing]).sum(axis=1)
        lost += kernel.first[:, steps.size + LOST]
        return Samples((kernel.first * values).sum(axis=1), EPSILON * roundings + unrefined, lost)

    def _kernel(self, damping: float, frequencies: Floats) -> _Kernel:
        steps = self._steps
        s = damping + 1j * frequencies[:, None]
        cells = [steps.moves.data / (steps.exits[steps.moves.row] + s)]
        discounted = np.zeros((len(s), steps.size), complex)
        discounted[:, steps.free] = s / (steps.exits + s)
        is_long = np.zeros(discounted.shape, bool)
        first = np.tile(steps.start.astype(complex), (len(s), 1))
        for life in steps.lives:
            times = life.times
            waves = life.panels.waves(frequencies / life.speed) * np.exp(-damping * times[1:-1])
            weights = np.hstack([np.ones_like(s), waves, np.exp(-s * times[-1])])
            cells.append(life.cells(weights))
            spent = by_real(by_real(weights, life.spending), life.alive) / life.speed
            discounted[:, life.entries] = s * spent + weights[:, -1:] * life.outlasting
            is_long[:, life.entries] = np.abs(s) * life.mean > 1
            if life.first is not None:
                first += by_real(weights, life.first)
        all_cells = np.hstack(cells)
        return _Kernel(
            all_cells, np.where(is_long, 1 - self._row_sums(all_cells), discounted), first, is_long
        )

    def _row_sums(self, by_cell: Numbers) -> Numbers:
        return np.asarray((self._by_row @ by_cell.T).T)

    def _factors(self, kernel: _Kernel) -> "_Factors":
        """Of I - K for all the arguments, as one block-diagonal matrix."""
        steps, layout = self._steps, self._layout
        diagonal = kernel.discounted + self._row_sums(kernel.cells * (steps.rows != steps.columns))
        entries = np.hstack([-kernel.cells[:, self._within], diagonal]).take(
            layout.data.astype(int) - 1, axis=1
        )
        blocks = np.arange(len(entries))[:, None]
        indices = (layout.indices + steps.size * blocks).ravel().astype(np.int32)
        offsets = np.append(0, layout.indptr[1:] + layout.nnz * blocks).astype(np.int32)
        size = steps.size * len(entries)
        return _Factors(sparse.csc_array((entries.ravel(), indices, offsets), (size, size)), self._order)

    def _refined(self, kernel: _Kernel, factors: "_Factors") -> tuple[Numbers, Numbers]:
        """h by column, and the last correction to it."""
        steps = self._steps
        values = np.zeros(kernel.first.shape, complex)
        values[:, steps.size + KEPT] = 1
        inside = values[:, : steps.size]
        for _ in range(_MOST_REFINEMENTS):
            flows = kernel.cells * (values[:, steps.columns] - values[:, steps.rows])
            correction = factors.solve(self._row_sums(flows) - kernel.discounted * inside)
            inside += correction
            weights = np.abs(kernel.first[:, : steps.size])
            changes, sizes = ((weights * np.abs(each)).sum(axis=1) for each in (correction, inside))
            if (changes <= 4 * _CELL_ROUNDINGS * EPSILON * sizes).all():
                break
        return values, correction


class _Factors:
    """The LU factors of a block for each argument. The diagonal dominates, so no pivoting is needed."""

    def __init__(self, matrix: Any, order: Numbers) -> None:
        self._order = order
        try:
            self._factors = splu(matrix, "NATURAL", diag_pivot_thresh=0.0) if len(order) else None
        except RuntimeError:
            raise NotCovered.at(None, "a duration has too many steps for its transform to be found") from None

    def solve(self, right: Numbers, transposed: bool = False) -> Numbers:
        """For a row of right-hand sides for each argument."""
        if self._factors is None:
            return right
        ordered = np.empty(right.shape, complex)
        ordered[:, self._order] = right
        solution = self._factors.solve(ordered.ravel(), "T" if transposed else "N")
        return np.asarray(solution.reshape(right.shape)[:, self._order])


def _ordering(size: int, rows: Numbers, columns: Numbers) -> tuple[Numbers, int]:
    """A place for each step in the elimination, and the number of entries in the factors."""
    if not size:
        return np.empty(0, int), 0
    pattern = sparse.csc_array((np.full(len(rows), -1 / size), (rows, columns)), (size, size))
    pattern = (pattern + sparse.eye_array(size)).tocsc()
    ways = ["NATURAL", "MMD_AT_PLUS_A"] if size <= _MOST_IN_ORDER else ["MMD_AT_PLUS_A"]
    best = min((splu(pattern, way, diag_pivot_thresh=0.0) for way in ways), key=lambda each: each.nnz)
    return np.asarray(best.perm_c), int(best.nnz)


def _rounding(values: Numbers, sizes: Numbers, phases: Floats) -> Floats:
    return np.asarray(_CELL_ROUNDINGS * np.abs(sizes) + phases * np.abs(values))


def _product_seconds(table: Any) -> float:
    return float(4 * table.size / (2 * cost.SPARSE_FLOPS if sparse.issparse(table) else cost.DENSE_FLOPS))
