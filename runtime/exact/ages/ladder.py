"""The choices of fits through which a model is refined, what they would cost, and their stages."""

import copy
import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from sojourn.compiler.markov.exploration import StateSpace, explore
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base import cost, limits
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.ages.convergence import window_start
from sojourn.runtime.exact.ages.fits import Fit
from sojourn.runtime.exact.ages.levels import cut_for
from sojourn.runtime.exact.ages.sketch import Sketch, with_phases
from sojourn.runtime.exact.ages.stage import Stage
from sojourn.runtime.exact.chain import Cuts
from sojourn.runtime.exact.unbounded.repetition import Repeating

_DEGREES = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 28, 34, 40, 48, 56, 68, 80, 96, 112, 136, 160)
"""Each fourth is twice as high."""
_FLOPS_A_CUBE = 6.0
"""To eliminate a state, over the cube of the number of its nodes."""
_EDGE_SECONDS = 4e-7
"""To write out an edge with its phases, and to sort it into the matrices."""
_STAGE_SECONDS = 0.015
"""For the calls that any stage takes, however small."""
_FIRST_STEPS, _WIDTHS_A_STEP = 4, 4.0
"""At a fineness of 1: the steps in which the fast moves at the start die out, and the length of the others."""
_USUAL_ORDER = 20
"""That a fitted constant needs for six digits, if the other times are of its own scale."""
_SQUARING_RATIO = 12.0
"""The exponential of a matrix costs about so many times its elimination."""


class Rung(NamedTuple):
    """One choice of fits."""

    degree: int
    orders: Mapping[int, int]
    """By event."""


class Ladder:
    """The rungs on which the fits can be trusted, from the coarsest up. It declines if they cost too much.

    The time of the `exact` event is not fitted. With a `shape`, the stages are QBDs.
    """

    def __init__(self, sketch: Sketch, exact: int | None, shape: Repeating | None, is_timed: bool) -> None:
        self._sketch = sketch
        self._shape = shape
        self.cuts = cut_for(shape) if shape else sketch.cuts
        self._space: StateSpace | None = None if shape else sketch.process.space
        self._stages: dict[int, Stage] = {}
        self._known: dict[int, dict[int, Fit]] = {}
        self.rungs = _rungs(sketch, [event for event in sketch.held if event != exact], is_timed)
        self._foresee()

    def misfits(self, rung: Rung) -> list[float]:
        """Of each fitted time."""
        return [fit.misfit for fit in self._fits(rung).values()]

    def recut(self, cuts: Cuts) -> None:
        """Have the later stages reach at least these cut-offs."""
        cuts = {variable: max(cut, cuts[variable]) for variable, cut in self.cuts.items()}
        if cuts != self.cuts:
            self.cuts, self._space, self._stages = cuts, None, {}

    def has_stage(self, rung: Rung) -> bool:
        """Whether it is already made."""
        return rung.degree in self._stages

    def stage(self, rung: Rung) -> Stage:
        """The model under the rung's fits."""
        if not self.has_stage(rung):
            sketch = self._sketch
            cost.foresee(self._least_seconds(rung), "a finer fit")
            self._space = self._space or explore(sketch.instance, sketch.options.max_states, self.cuts)
            space = copy.copy(self._space)
            space.instance = with_phases(
                sketch.instance, {e: fit.phases for e, fit in self._fits(rung).items()}
            )
            process = Process(space, limits.STATES)
            cost.charge(_STAGE_SECONDS + _EDGE_SECONDS * len(process.graph.targets), "a finer fit")
            self._stages[rung.degree] = Stage(process, self._shape, partial(self._steps, rung))
        return self._stages[rung.degree]

    def _steps(self, rung: Rung, time: float) -> int:
        """Steps in time shrink from rung to rung, so that a window tests them too.

        They must keep pace with the order of a bounded time, whose kinks they would otherwise round off.
        """
        sketch = self._sketch
        bounded = [order / 2 for event, order in rung.orders.items() if sketch.length(event) < math.inf]
        fineness = max([math.sqrt(rung.degree), *bounded])
        return math.ceil(fineness * (_FIRST_STEPS + time / min(sketch.widths.values()) / _WIDTHS_A_STEP))

    def _fits(self, rung: Rung) -> dict[int, Fit]:
        if rung.degree not in self._known:
            family = self._sketch.family
            self._known[rung.degree] = {
                event: family(event).fit(order) for event, order in rung.orders.items()
            }
        return self._known[rung.degree]

    def _foresee(self) -> None:
        """Price the rungs up to the first that can have an error."""
        seconds = 0.0
        misfits = []
        for rung in self.rungs:
            seconds += self._least_seconds(rung)
            cost.foresee(seconds, "even the first few fits")
            misfits.append(self.misfits(rung))
            if window_start(misfits) is not None:
                return
        raise NotCovered.at(None, "the times differ too much in scale")

    def _least_seconds(self, rung: Rung) -> float:
        """To solve its stage, if the copies of a clock need no order, and elimination makes little fill."""
        sketch = self._sketch
        counts = [
            special.comb(order + sketch.held[e] - 1, sketch.held[e]) for e, order in rung.orders.items()
        ]
        nodes = np.prod(counts, axis=0) * ~sketch.process.beyond
        states = np.asarray(sketch.process.states)
        if self._shape:
            nodes = nodes * (sketch.process.space.column(self._shape.variable)[states] <= self._shape.base)
        cubes = (np.bincount(states, nodes) ** 3).sum()
        return float(_FLOPS_A_CUBE * cubes / cost.DENSE_FLOPS)


def is_better_exact(sketch: Sketch, event: int) -> bool:
    """Whether one exponential over all the states of a constant's life costs less than its fit in each."""
    order = max(_USUAL_ORDER, 2 * _least_order(sketch, event, is_timed=False))
    return bool(_SQUARING_RATIO * np.count_nonzero(sketch.held[event]) ** 2 < order**3)


def _least_order(sketch: Sketch, event: int, is_timed: bool) -> float:
    """Polynomials of order p see nothing finer than about 1 / 2p of a bounded time, so no rhythm may be.

    A move that is quicker than that is as good as instant to them. It could then hide a tie between two sharp
    clocks, or a jump at the time that is asked.
    """
    length = sketch.length(event)
    others = [width for other, width in sketch.widths.items() if other != event]
    if event in sketch.sharp and (is_timed or len(sketch.sharp) > 1):
        others.append(1 / sketch.fastest)
    return length / min(others, default=math.inf) / 2 if length < math.inf else 0.0


def _rungs(sketch: Sketch, events: list[int], is_timed: bool) -> list[Rung]:
    """Each time climbs from its own least degree. No order leaps, since the cost of a stage would."""
    degrees = [
        [each for each in _DEGREES if each >= _least_order(sketch, event, is_timed)] for event in events
    ]
    rungs: list[Rung] = []
    for degree, *own in zip(_DEGREES, *degrees, strict=False):
        orders = {event: sketch.family(event).order_at(each) for event, each in zip(events, own, strict=True)}
        if rungs:
            before = rungs[-1].orders
            orders = {
                event: min(order, before[event] + 1 + before[event] // 4) for event, order in orders.items()
            }
        else:
            orders = {
                event: min(order, each) for (event, order), each in zip(orders.items(), own, strict=True)
            }
        if not rungs or orders != rungs[-1].orders:
            rungs.append(Rung(degree, orders))
    return rungs
