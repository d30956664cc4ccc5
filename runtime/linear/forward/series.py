"""Explicit steps: uniformisation (Jensen, 1953) for rates that are polynomials in time.

Let the step be 0 <= t <= 1, with Q(t) = sum of Q[j] t^j, and let a be at least every exit rate in it. The
Taylor series of exp(a t) p(t) gives

    p(t) = sum over k of Poisson(k; a t) v[k],
    v[k + 1] = v[k] + sum over j of k (k - 1) ... (k - j + 1) / a^(j + 1) v[k - j] Q[j].

Each Q[j] is a sum over the same factors, so earlier terms are mixed first, and a term takes one pass over
the edges. The order is the number of terms, and a reward at any time in the step costs no further pass.

The series up to a term K solves the forward equation but for a defect, which is made of the last few terms.
The chain does not amplify it, so its integral bounds the error. Rounding is a defect too, in proportion to
the terms. They are positive if the rates are constant, and nearly so in a short step; where they cancel, the
rounding is counted as absolute error.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.jit.kernels import kernel
from sojourn.grammar.base import cost
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.machine import check_memory
from sojourn.runtime.linear.forward import relay
from sojourn.runtime.linear.forward.bands import CHUNK, aligned_zeros
from sojourn.runtime.linear.forward.course import Accuracy
from sojourn.runtime.linear.forward.pieces import DEGREE, Piece
from sojourn.runtime.linear.forward.step import Step, Task, activity
from sojourn.runtime.linear.forward.support import FEWEST_FOLLOWED, Support, Supports
from sojourn.runtime.linear.forward.system import System
from sojourn.runtime.linear.forward.terms import HOPELESS, STRIDE, Recipe, Scratch, Sums, Terms, sum_series
from sojourn.runtime.linear.sums import BLOCK
from sojourn.runtime.linear.transient import poisson
from sojourn.runtime.linear.vector import EPSILON, NEGLIGIBLE, VANISHING

_FEWEST_JUMPS, _FIRST_JUMPS, _MOST_JUMPS = 4, 40, 700
"""The values of a. Past the last, the terms in the Poisson tail are too few to be worth saving."""
_JUMPS_GROWTH = 1.6
_FIRST_SWING, _SWING_GROWTH = 90.0, 1.05
"""The swing that a step may have at first, and its growth after each step that it has limited."""
_OVERRUN = 1.3
"""A series that costs this many times what was foreseen has begun to grow, so its swing was too large."""
_FILLED = 0.85
"""A piece is cut to this share of what a step can take, since the next may have higher rates."""
_SHARPEST_CUT = 0.65
"""For the swing, which in a long piece grows much faster than the square of the width."""
_FIRST_REACH = 16
_SHARE = 1 / 8
"""Of the absolute error, for each of the dropped mass, the defect and cancellation. The rest may leak."""
_SMALL_LEAK = 1e-3
"""After a leak below this share of what was allowed, the support is drawn tighter."""
_PLAIN_BULK = 2.0
"""Terms whose absolute values add up to no more than this times their sum have not cancelled."""
_TERMS_A_UNIT = 8
"""So many equal terms of a plain sum can add a unit of rounding."""
_DEVIATIONS = 8
"""For costs: the terms go about so many standard deviations past a."""
_MIXED_AT_ONCE = 4
"""Vector instructions mix so many terms in the time of one edge."""
_CALLS = 25


class Load(NamedTuple):
    """What a piece asks of explicit steps."""

    jumps: float
    """The largest exit rate times the width."""
    swing: float
    """The same for the part that varies. It grows as the square of the width, and makes the terms cancel."""
    steps: float
    """How many the piece takes. It is short enough if that is at most 1."""


class _Poisson(NamedTuple):
    """Tables by term k for one value of a."""

    weights: Floats
    exceeding: Floats
    scales: Floats
    """A column for each power j: k (k - 1) ... (k - j + 1) / a^(j + 1)."""


class Series:
    """Takes explicit steps, and learns how long they can be and how far the mass spreads in one."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._supports = Supports(system)
        self._jumps = float(_FIRST_JUMPS)
        self._swing = _FIRST_SWING
        self._reach = _FIRST_REACH
        self._is_new = True
        """Whether no step has been too long yet."""
        degrees = np.append(np.bincount(system.graph.targets), np.diff(system.graph.offsets))
        self._rounding = EPSILON / 2 * max(1, min(int(degrees.max()), BLOCK) / _TERMS_A_UNIT)
        """The relative error that a term adds."""
        self._support: Support

    def focus(self, rows: Floats, allowed: float) -> None:
        """Choose the nodes for the next step, which may add an absolute error of `allowed`."""
        self._support = self._supports.around(np.abs(rows).sum(axis=0), _SHARE * allowed, self._reach)
        if self._is_new and len(self._support.nodes) == self._system.size >= FEWEST_FOLLOWED:
            # Short steps serve only to find out how fast the mass spreads.
            self._jumps = _MOST_JUMPS

    def load(self, piece: Piece) -> Load:
        """What the piece asks of the present support."""
        jumps = piece.width * self._support.fastest(piece.peaks)
        swing = piece.width * self._support.fastest(np.abs(piece.powers()[:, 1:]).sum(axis=1))
        return Load(jumps, swing, max(jumps / self._jumps, math.sqrt(swing / self._swing)))

    def fitting(self, load: Load) -> float:
        """The factor on the width of a piece that should just make it one step."""
        by_jumps = _FILLED * self._jumps / (load.jumps + VANISHING)
        return min(max(_FILLED / load.steps, _SHARPEST_CUT), by_jumps)

    def seconds(self, piece: Piece, load: Load, rows: int) -> float:
        """The nominal cost of crossing a piece, in as many steps as it takes."""
        steps = max(1.0, load.steps)
        terms = load.jumps / steps + _DEVIATIONS * math.sqrt(load.jumps / steps + _FEWEST_JUMPS)
        work = terms * rows * self._term_work(piece)
        return steps * (work / cost.SPARSE_FLOPS + _CALLS * cost.CALL_SECONDS)

    def step(self, task: Task, load: Load) -> Step | None:
        """The step, or None if it has to be taken again, shorter or on more nodes."""
        system, nodes = self._system, self._support.nodes
        count = len(task.rows)
        seconds = self.seconds(task.piece, load, count)
        cost.charge(seconds, activity(system.size))
        mean = max(math.ceil(load.jumps), _FEWEST_JUMPS)
        powers = task.piece.powers()
        recipe = self._recipe(task, powers, mean)
        sums, taken = self._summed(task, recipe)
        masses = sums.masses.reshape(count, -1)
        rounding = self._rounding_error(task, masses, sums.bulks.reshape(count, -1), taken)
        defect = float(sums.defects.max())
        if rounding is None or not defect <= recipe.allowed:
            self._shorten(load)
            return None
        leak = float(np.abs(masses[:, len(nodes)]).max())
        if not self._holds(leak, task.allowed.absolute):
            return None
        a_term = count * self._term_work(task.piece) / cost.SPARSE_FLOPS
        self._learn(load, (taken - recipe.fewest) * a_term > (_OVERRUN - 1) * seconds)
        rows = np.zeros_like(task.rows)
        rows[:, nodes] = masses[:, : len(nodes)]
        dropped = float(np.abs(np.delete(task.rows, nodes, axis=1)).sum(axis=1).max())
        flushed = recipe.least * recipe.most * (len(nodes) + 1)
        error = Accuracy(rounding.relative, rounding.absolute + defect + leak + dropped + flushed)
        terms = sums.channels.reshape(count, recipe.most, len(system.channels.factor))
        return Step(rows, error, *_readings(task, powers[system.channels.factor], mean, terms))

    def _shorten(self, load: Load) -> None:
        """The swing is to blame for terms that cancel or grow, unless it was slight."""
        if load.swing < self._swing / 4:
            self._jumps = load.jumps / _JUMPS_GROWTH + NEGLIGIBLE
        self._swing = max(load.swing, self._swing / 4) / 2
        self._is_new = False

    def _learn(self, load: Load, has_overrun: bool) -> None:
        if load.jumps > self._jumps / 2:
            self._jumps = min(self._jumps * _JUMPS_GROWTH, _MOST_JUMPS)
        if load.swing > self._swing / 4:
            self._swing *= 1 / _OVERRUN if has_overrun else _SWING_GROWTH

    def _term_work(self, piece: Piece) -> float:
        layout = self._support.layout
        outlets = layout.outlets
        mixed = (outlets.length / _MIXED_AT_ONCE + 1) @ (piece.degrees[outlets.group] + 2)
        return float(mixed + layout.size + len(layout.inflows.row_columns) / 2 + layout.channels.entries / 2)

    def _recipe(self, task: Task, powers: Floats, mean: int) -> Recipe:
        """The defect after term K holds v[K - i] Q[j] t^j Poisson(K - i; a t) for each i <= j.

        Each of those j + 1 integrals is at most that for i = j. The norm of Q[j] is at most twice its exits,
        and Q[0] comes with a times the identity.
        """
        piece, moving = task.piece, self._system.moving
        width = int(piece.degrees[:moving].max(initial=0)) + 1
        powers = powers[:moving, :width]
        table = _poisson(mean)
        scales = table.scales[:, :width]
        shares = (np.abs(powers) / (piece.peaks[:moving, None] + NEGLIGIBLE)).max(axis=0, initial=0)
        shares[0] = 1
        defects = table.exceeding * (scales @ (2 * mean * shares * np.arange(1, width + 1)))
        allowed = _SHARE * task.allowed.absolute
        first = mean + width
        fewest = first + int((defects[first:] > allowed).sum())
        most = min(first + int((defects[first:] > allowed / HOPELESS).sum()) + 1, len(defects))
        least = max(EPSILON * allowed / self._system.size, NEGLIGIBLE)
        weights = np.where((table.weights < least) & (table.exceeding > 1 / 2), 0.0, table.weights)
        tables = (piece.width * powers).ravel(), scales[:most].ravel(), weights, defects
        return Recipe(width, piece.degrees, *tables, fewest, most, allowed, least)

    def _summed(self, task: Task, recipe: Recipe) -> tuple[Sums, int]:
        """The sums, and how many terms they took."""
        nodes, layout = self._support.nodes, self._support.layout
        count, size, width = len(task.rows), layout.size, recipe.width
        recorded = count * recipe.most * layout.channel_count
        is_shared = count == 1 and relay.pays(layout)
        # An edge that leads far on, as to the sink, needs its flow until the end of the sweep.
        generations = 2 if layout.is_banded else layout.depth * (2 if is_shared else 1) + 1
        flows = generations * layout.outlets.entries
        check_memory(8 * (recorded + flows + size * (width + 4 * count)), activity(self._system.size))
        starts = np.zeros((count, size))
        starts[:, : len(nodes)] = task.rows[:, nodes]
        ring = aligned_zeros((size // CHUNK + 1) * width * STRIDE)
        terms = Terms(starts.ravel(), ring, generations, aligned_zeros(flows + 2 * CHUNK))
        masses, bulks = aligned_zeros(count * size), aligned_zeros(count * size)
        sums = Sums(masses, bulks, np.zeros(recorded), np.full(count, np.inf), np.zeros(count * recipe.most))
        made = relay.make_first_terms(layout, recipe, terms, sums) if is_shared else 0
        loops = count * recipe.fewest * (_MIXED_AT_ONCE * self._term_work(task.piece) + BLOCK)
        return sums, kernel(sum_series, loops)(layout, recipe, count, made, terms, Scratch.of(recipe), sums)

    def _rounding_error(self, task: Task, masses: Floats, bulks: Floats, terms: int) -> Accuracy | None:
        """Rounding is in proportion to the bulks. None if they are too far above the masses."""
        unit = self._rounding * terms
        if task.is_signed:
            masses, bulks = np.ones((len(bulks), 1)), bulks.sum(axis=1, keepdims=True)
        for ratio in (_PLAIN_BULK, task.allowed.relative / unit):
            excess = unit * float(np.maximum(bulks - ratio * np.abs(masses), 0).sum(axis=1).max())
            if excess <= _SHARE * task.allowed.absolute:
                return Accuracy(ratio * unit, excess)
        return None

    def _holds(self, leak: float, allowed: float) -> bool:
        """Whether the support held the mass. The next one reaches further or less far accordingly."""
        room = (1 - 3 * _SHARE) * allowed
        if leak > room:
            self._reach = 3 * self._reach // 2 + 1
        elif leak > _SHARE * room:
            self._reach += 1 + self._reach // 8
        elif 0 < leak < _SMALL_LEAK * room:
            self._reach -= 1 + self._reach // 16
        self._reach = max(self._reach, 1)
        return leak <= room


@functools.lru_cache(maxsize=128)
def _poisson(mean: int) -> _Poisson:
    weights = _chances(mean)
    ratios = np.maximum(np.arange(len(weights))[:, None] - np.arange(-1, DEGREE), 0) / mean
    ratios[:, 0] = 1 / mean
    return _Poisson(weights, poisson.exceeding(weights), np.cumprod(ratios, axis=1))


def _chances(mean: float, count: int = 0) -> Floats:
    """The Poisson chances from 0 on, at least so many."""
    first, weights = poisson.window(mean)
    return np.concatenate([np.zeros(first), weights, np.zeros(max(count - first - len(weights), 0))])


def _readings(task: Task, powers: Floats, mean: int, terms: Floats) -> Floats:
    """The means, plain integrals and integrals of a `Step`, from the channels by row and term.

    The integral of t^j Poisson(k; a t) up to x is (k + 1) ... (k + j) / a^(j + 1) Pr(N > k + j), where N is
    Poisson with mean a x.
    """
    count, most, channels = terms.shape
    readings = np.zeros((3, len(task.fractions), count, channels))
    if not channels:
        return readings
    table = _poisson(mean)
    degrees = np.arange(powers.shape[1])[:, None]
    shifted = np.minimum(np.arange(most) + degrees, len(table.weights) - 1)
    scales = task.piece.width * table.scales[shifted, degrees]
    for place, fraction in enumerate(task.fractions):
        weights = table.weights if fraction == 1 else _chances(mean * fraction, len(table.weights))
        moments = (scales * poisson.exceeding(weights)[shifted]) @ terms
        readings[:, place] = weights[:most] @ terms, moments[:, 0], (moments * powers.T).sum(axis=1)
    return readings
