"""exp(Q x) at many times x, for the exponential moves within one life of a clock.

By uniformisation it is Σ Poisson(k; q x) P^k, with P = I + Q / q (Jensen, 1953). Once the powers of P have
settled, the last of them serves for all later times, so a heavy tail costs no more than a light one. Where
that takes too many jumps, the exponentials are found by squaring. Neither way subtracts.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sparse

from sojourn.compiler.markov.connectivity import classes
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.exact.durations.regenerative.panels import chance_beyond
from sojourn.runtime.exact.regenerative.flow import generator
from sojourn.runtime.exact.regenerative.laplace.filon import panel_growth, panel_width
from sojourn.runtime.exact.regenerative.storage import compact
from sojourn.runtime.linear.stationary import recurrent
from sojourn.runtime.linear.transient import poisson, squaring
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE

_IDLING = 1.125
"""The factor on the rate of jumps where the moves have a cycle, so that the powers cannot be periodic."""
_MOST_JUMPS, _MOST_JUMPS_A_NODE = 2000, 100
"""Squaring is cheaper than more jumps than both of these."""
_FEW_JUMPS = 25
"""Below this mean, the chances of each number of jumps are found for all the times together."""
_LOOK_EVERY = 8
"""Jumps between two looks at whether the powers have settled."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""The fractional parts of its multiples are all well apart."""
_NO_TIME = 1e-30
"""Squaring needs a positive time, so 0 is put at this share of one move."""
_WEIGHT_ROUNDINGS = 50
"""Of the Poisson weights and the quadrature over them."""
_TABLED_ENTRY_SECONDS = 1e-7
_TABLED_ENTRY_BYTES = 48
_SPARSE_CALL_SECONDS = 2e-4


class Course:
    """The moves among the `running` nodes in a clock's own time, up to `end`. What leaves them is gone."""

    def __init__(self, graph: Graph, running: Flags, speed: float, end: float, depth: float) -> None:
        """Chances below that of a normal score above `depth` are left out."""
        lumped = graph.lumped(running, 1)
        self._graph = lumped.reweighted(lumped.weights / speed)
        self._size = lumped.size - 1
        self._depth = depth
        self._faint = chance_beyond(depth)
        self._step = f"following a general clock through {self._size:,} states"
        widest = int(np.bincount(classes(lumped).of_state).max())
        self._rate = float(self._graph.exit_rates().max()) * (_IDLING if widest > 1 else 1)
        # Only a cycle can turn. A front that has passed n nodes at the time x is at least x / sqrt(n) wide.
        self._growth = min(panel_growth(widest), 2 / math.sqrt(self._size))
        self._jump = (sparse.eye_array(lumped.size) + generator(self._graph) / (self._rate or 1.0)).tocsr()
        self._lasting = recurrent(self._graph)[:-1]
        needed = math.ceil(self._widened(self._rate * end))
        most = max(_MOST_JUMPS, _MOST_JUMPS_A_NODE * self._size)
        self._last = self._settling(min(needed, most))
        """The number of jumps after which the powers stay as they are, if that was seen."""
        self._is_squared = self._last is None and needed > most
        self._jumps = needed if self._last is None else self._last
        self.settled = math.inf
        """The time from which nothing changes."""
        if self._last is not None:
            self.settled = self._widened(self._last) / self._rate if self._rate else 0.0

    def round_off(self, mean: float) -> float:
        """The relative error of what happens in a life of this mean length."""
        moves = min(self._rate * mean, self._jumps)
        if self._is_squared:
            return squaring.relative_error(self._size, math.ceil(math.log2(1 + moves) - math.log2(_NO_TIME)))
        return EPSILON * (_WEIGHT_ROUNDINGS + 4 * moves)

    def edges(self, end: float) -> Floats:
        """Times from 0 on, between which exp(Q x) is smooth. After the last it is constant, or not wanted."""
        end = min(end, self.settled)
        edges = [0.0]
        while edges[-1] < end:
            edges.append(min(end, edges[-1] + panel_width(edges[-1], self._rate, self._growth)))
        return np.array(edges)

    def table(self, rows: Any, times: Floats, masses: Floats) -> tuple[Any, Any]:
        """The sparse `rows` times exp(Q x), as weights by time on a stack of sparse matrices like `rows`.

        `masses` bounds the chance that each time stands for, and so tells which powers are too unlikely.
        """
        count = rows.shape[0]
        if self._is_squared:
            check_memory(_TABLED_ENTRY_BYTES * len(times) * count * self._size, self._step)
            stack = self.each(np.tile(rows.toarray(), (len(times), 1)), np.repeat(times, count))
            return sparse.eye_array(len(times), format="csr"), sparse.csr_array(stack)
        mixing = self._mixing(times, self._jumps)
        likely = np.flatnonzero(poisson.exceeding(masses @ mixing) > self._faint)
        last = int(likely.max(initial=-1)) + 1
        mixing = sparse.hstack([mixing[:, :last], mixing[:, last:].sum(axis=1)[:, None]], "csr")
        return mixing, self._powers(rows, last)

    def each(self, rows: Floats, times: Floats) -> Floats:
        """Each row times exp(Q x), for its own time x."""
        if not self._rate:
            return rows
        if self._is_squared:
            lengths = np.maximum(times, _NO_TIME / self._rate).tolist()
            nothing = np.empty((self._size + 1, 0))
            return squaring.propagate(self._graph, np.pad(rows, ((0, 0), (0, 1))), lengths, nothing)[0][
                :, :-1
            ]
        mixing = self._mixing(times, self._jumps)
        # The rows that need the most jumps come last, so that those still under way are one slice.
        lasts = mixing.indices[mixing.indptr[1:] - 1]
        order = np.argsort(lasts, kind="stable")
        firsts = np.searchsorted(lasts[order], np.arange(lasts.max() + 1))
        jump = self._jump[:-1, :-1].T.tocsr()
        work = float(lasts.sum()) * (jump.nnz + 2 * self._size)
        cost.charge(len(firsts) * 3 * cost.CALL_SECONDS + work / cost.SPARSE_FLOPS, self._step)
        by_jumps = mixing[order].tocsc()
        moving = np.ascontiguousarray(rows[order].T)
        after = np.zeros_like(moving)
        for k, first in enumerate(firsts):
            moving = moving[:, moving.shape[1] - (len(rows) - first) :]
            if k == self._last:
                moving = moving * self._lasting[:, None]
            cells = slice(by_jumps.indptr[k], by_jumps.indptr[k + 1])
            chances = np.zeros(len(rows))
            chances[by_jumps.indices[cells]] = by_jumps.data[cells]
            after[:, first:] += moving * chances[first:]
            moving = jump @ moving
        return np.asarray(after.T[np.argsort(order)])

    def from_one(self, row: Floats, times: Floats) -> Floats:
        """One row times exp(Q x), for each time x."""
        if self._is_squared:
            return self.each(np.tile(row, (len(times), 1)), times)
        mixing = self._mixing(times, self._jumps)
        count = int(mixing.indices.max()) + 1
        check_memory(8 * (count + len(times)) * self._size, self._step)
        mixing = compact(mixing[:, :count])
        speed = cost.SPARSE_FLOPS if sparse.issparse(mixing) else cost.DENSE_FLOPS / 2
        stepping = count * (cost.CALL_SECONDS + self._jump.nnz / cost.SPARSE_FLOPS)
        cost.charge(stepping + mixing.size * self._size / speed, self._step)
        jump = compact(self._jump[:-1, :-1].T)
        powers = np.empty((count, self._size))
        for k in range(count):
            powers[k] = row * self._lasting if k == self._last else row
            row = jump @ row
            row[row < NEGLIGIBLE] = 0
        return np.asarray(mixing @ powers)

    def _widened(self, jumps: float) -> float:
        """A Poisson count whose root is d or more from that of its mean has a chance below exp(-d²)."""
        return (math.sqrt(jumps) + self._depth / math.sqrt(2)) ** 2

    def _settling(self, most: int) -> int | None:
        """The jumps until a start that differs from node to node has left every transient node, and rests.

        The test is relative in each node, so a slow leak shows in the node that it fills.
        """
        if not self._rate:
            return 0
        jump = compact(self._jump.T)
        transient = np.append(~self._lasting, False)
        probe = 1 + np.arange(self._size + 1) * _GOLDEN % 1
        for done in range(0, most, _LOOK_EVERY):
            cost.charge(_LOOK_EVERY * (cost.CALL_SECONDS + jump.size / cost.SPARSE_FLOPS), self._step)
            before = probe
            for _ in range(_LOOK_EVERY):
                probe = jump @ probe
            probe[probe < NEGLIGIBLE] = 0
            allowed = np.where(transient, math.inf, _LOOK_EVERY * EPSILON * probe + self._faint)
            if probe[transient].sum() <= self._faint and (np.abs(probe - before) <= allowed).all():
                return done + _LOOK_EVERY
        return None

    def _mixing(self, times: Floats, last: int) -> Any:
        """By time, the chances of each number of jumps. The `last` stands for any more as well."""
        means = self._rate * times
        is_late = times >= self.settled
        few = np.flatnonzero(~is_late & (means < _FEW_JUMPS))
        many = np.flatnonzero(~is_late & (means >= _FEW_JUMPS))
        cost.charge(3 * len(many) * cost.CALL_SECONDS, self._step)
        ratios = means[few, None] / np.arange(1, math.ceil(self._widened(_FEW_JUMPS)))
        block = np.cumprod(np.column_stack([np.exp(-means[few]), ratios]), axis=1)
        rows, counts = np.nonzero(block > self._faint)
        late = np.flatnonzero(is_late)
        parts = [
            (few[rows], counts, block[rows, counts]),
            (late, np.full(len(late), last), np.ones(len(late))),
        ]
        for row in many.tolist():
            first, chances = poisson.window(means[row], self._depth)
            likely = np.flatnonzero(chances > self._faint)
            parts.append((np.full(len(likely), row), first + likely, chances[likely]))
        rows, counts, values = map(np.concatenate, zip(*parts, strict=True))
        mixing = sparse.csr_array((values, (rows, np.minimum(counts, last))), (len(times), last + 1))
        mixing.sum_duplicates()
        return mixing

    def _powers(self, rows: Any, last: int) -> Any:
        """The rows times each power of P up to the `last`, one under the other."""
        jump = self._jump[:-1, :-1]
        power = compact(rows)
        if not sparse.issparse(power):
            jump = compact(jump)
        powers = [power]
        stored = 0
        for _ in range(last):
            stored += power.size
            call = _SPARSE_CALL_SECONDS if sparse.issparse(power) else cost.CALL_SECONDS
            cost.charge(call + power.size * _TABLED_ENTRY_SECONDS, self._step)
            check_memory(_TABLED_ENTRY_BYTES * stored, self._step)
            power = power @ jump
            entries = power.data if sparse.issparse(power) else power
            entries[entries < self._faint] = 0
            powers.append(power)
        if last == self._last:
            powers[-1] = power @ sparse.diags_array(self._lasting.astype(float))
        return sparse.vstack(powers, "csr") if sparse.issparse(power) else sparse.csr_array(np.vstack(powers))
