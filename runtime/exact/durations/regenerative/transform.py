"""The Laplace transform of a duration. With K(s) that of the kernel of `steps`, and b(s) of the start,

    F(s) = W[exp(-s T); T > 0] = b(s) h(s),    where h = K(s) h in the open nodes, and h = 1 in the kept one.

Where steps are short against 1 / s, I - K(s) is nearly singular and its diagonal cancels. The equation is
therefore written as Σ K_ij (h_j - h_i) = d_i h_i, with d_i the share that the step's discount takes away, and
the solution is refined by the residuals of that form (Skeel, 1980). A stiff model then keeps its digits.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats, Longs
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.durations.regenerative.ends import KEPT, LOST
from sojourn.runtime.exact.durations.regenerative.panels import Reach
from sojourn.runtime.exact.durations.regenerative.steps import Steps, by_real
from sojourn.runtime.exact.regenerative.laplace.filon import POINT_SECONDS
from sojourn.runtime.linear.vector import EPSILON

_BATCH_ENTRIES = 2e5
"""Arguments are taken in batches whose arrays hold about so many numbers."""
_MOST_REFINEMENTS = 8
"""Each gains the digits that the number of steps leaves over, so these serve up to 1e14 steps."""
CELL_ROUNDINGS = 4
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


class Kernel(NamedTuple):
    """Arrays with a row for each argument."""

    cells: Numbers
    discounted: Numbers
    """d, by step."""
    first: Numbers
    is_long: Numbers
    """By step: whether d was found by subtraction from 1."""
    phases: Floats
    """The roundings of a cell against its own size, besides `CELL_ROUNDINGS`."""
    discount_noise: Floats
    """The roundings of d, by step."""


class Kernels(Protocol):
    """K(s) and b(s). There are `size` steps, and the columns are those and then the outcomes."""

    reach: Reach
    size: int
    rows: Longs
    columns: Longs
    """With `rows`: the cells."""
    round_off: float
    """The relative error of a cell that is the same for every argument."""
    longest: float
    """Of the lives that are followed, at their top speeds."""
    seconds: float
    """The nominal cost of one argument."""
    entries: float
    """About how many numbers one argument needs, besides its cells."""

    def converges(self, damping: float) -> bool:
        """Whether the discounted stay in each node where no clock runs is finite."""

    def at(self, damping: float, frequencies: Floats) -> Kernel:
        """For the arguments a + iω. It may decline a negative damping under which a step has no transform."""


class TabledKernels:
    """The `Kernels` of clocks that each keep one speed."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self.reach, self.round_off = steps.reach, steps.round_off
        self.size, self.rows, self.columns = steps.size, steps.rows, steps.columns
        self._by_row = _by_row(steps.size, steps.rows)
        self.longest = float(max(life.times[-1] for life in steps.lives))
        self.entries: float = sum(len(life.times) for life in steps.lives)
        tables = [each for life in steps.lives for each in (life.mixing, life.table, life.first)]
        self.seconds = self.entries * POINT_SECONDS
        self.seconds += sum(_product_seconds(table) for table in tables if table is not None)

    def converges(self, damping: float) -> bool:
        """As the protocol says."""
        return bool((self._steps.exits + damping > 0).all())

    def at(self, damping: float, frequencies: Floats) -> Kernel:
        """Sums over the points of the tables."""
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
        leaks = np.where(is_long, 1 - (self._by_row @ all_cells.T).T, discounted)
        # The phase of a delay rounds in proportion to it.
        phases = frequencies[:, None] * max(min(life.mean, life.times[-1]) for life in steps.lives)
        return Kernel(all_cells, leaks, first, is_long, phases, CELL_ROUNDINGS * np.abs(leaks))


class Transform:
    """F(s), for arguments whose real part the tables resolve."""

    def __init__(self, steps: Kernels) -> None:
        self._steps = steps
        self.reach, self.round_off, self.longest = steps.reach, steps.round_off, steps.longest
        self.step = f"inverting a transform on {steps.size:,} states"
        """What this work is called when its cost is charged."""
        rows, columns, size = steps.rows, steps.columns, steps.size
        self._by_row = _by_row(size, rows)
        self._within = (columns < size) & (rows != columns)
        self._order, fill = _ordering(size, rows[self._within], columns[self._within])
        nodes = np.arange(size)
        places = [self._order[np.append(each[self._within], nodes)] for each in (rows, columns)]
        # Every argument has the same pattern. Numbering its cells shows the order in which SciPy keeps them.
        self._layout = sparse.csc_array((np.arange(1.0, len(places[0]) + 1), tuple(places)), (size, size))
        self._entries = len(rows) + fill + steps.entries
        self.seconds = (
            steps.seconds
            + len(rows) * _CELL_SECONDS
            + size * _NODE_SECONDS
            + fill * _FACTOR_ENTRY_SECONDS * (1 + fill / max(size, 1) / 100)
        )
        """The nominal cost of one argument."""

    def at(self, damping: float, frequencies: Floats) -> Samples:
        """F(a + iω) for these frequencies. `real` must be finite at this damping a."""
        batch = max(1, int(_BATCH_ENTRIES / self._entries))
        cost.charge(len(frequencies) * (self.seconds + _BATCH_SECONDS / batch), self.step)
        sizes = self._steps.at(damping, np.zeros(1))
        parts = [
            self._batch(damping, frequencies[i : i + batch], sizes) for i in range(0, len(frequencies), batch)
        ]
        return Samples(*map(np.concatenate, zip(*parts, strict=True)))

    def real(self, damping: float) -> float:
        """F(a), which is infinite at and beyond the dominant singularity."""
        cost.charge(self.seconds + _BATCH_SECONDS, self.step)
        if not self._steps.converges(damping):
            return math.inf
        with np.errstate(all="ignore"):
            try:
                kernel = self._steps.at(damping, np.zeros(1))
                if not np.isfinite(kernel.cells).all():
                    return math.inf
                factors = self._factors(kernel)
            except NotCovered:
                return math.inf
            # The spectral radius of K is below 1 just if the number of steps is positive from every node.
            if not (factors.solve(np.ones((1, self._steps.size))).real > 0).all():
                return math.inf
            value = float((kernel.first * self._refined(kernel, factors)[0]).sum().real)
        return value if value >= 0 else math.inf

    def _batch(self, damping: float, frequencies: Floats, sizes: Kernel) -> Samples:
        """The rounding is the first-order effect of an error in each cell, through the visits to its row."""
        steps = self._steps
        kernel = self._steps.at(damping, frequencies)
        factors = self._factors(kernel)
        values, correction = self._refined(kernel, factors)
        visits = factors.solve(kernel.first[:, : steps.size], transposed=True)
        here = np.abs(values[:, : steps.size])
        gaps = (
            np.abs(values[:, steps.columns] - values[:, steps.rows]) + (kernel.is_long * here)[:, steps.rows]
        )
        by_step = self._row_sums(_rounding(kernel.cells, sizes.cells, kernel.phases) * gaps)
        by_step += kernel.discount_noise * here
        roundings = (np.abs(visits) * by_step).sum(axis=1)
        roundings += (_rounding(kernel.first, sizes.first, kernel.phases) * np.abs(values)).sum(axis=1)
        unrefined = np.abs((kernel.first[:, : steps.size] * correction).sum(axis=1))
        losing = steps.columns == steps.size + LOST
        lost = (visits[:, steps.rows[losing]] * kernel.cells[:, losing]).sum(axis=1)
        lost += kernel.first[:, steps.size + LOST]
        return Samples((kernel.first * values).sum(axis=1), EPSILON * roundings + unrefined, lost)

    def _row_sums(self, by_cell: Numbers) -> Numbers:
        return np.asarray((self._by_row @ by_cell.T).T)

    def _factors(self, kernel: Kernel) -> "_Factors":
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

    def _refined(self, kernel: Kernel, factors: "_Factors") -> tuple[Numbers, Numbers]:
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
            if (changes <= 4 * CELL_ROUNDINGS * EPSILON * sizes).all():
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


def _by_row(size: int, rows: Longs) -> Any:
    """The matrix that adds up the cells of each step."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))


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
    return np.asarray(CELL_ROUNDINGS * np.abs(sizes) + phases * np.abs(values))


def _product_seconds(table: Any) -> float:
    return float(4 * table.size / (2 * cost.SPARSE_FLOPS if sparse.issparse(table) else cost.DENSE_FLOPS))
