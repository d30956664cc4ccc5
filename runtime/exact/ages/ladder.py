"""The choices of fits through which a model is refined, what they would cost, and their stages."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from sojourn.compiler.markov.exploration import StateSpace, explore
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base import cost, limits
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.ages.convergence import window_start
from sojourn.runtime.exact.ages.elimination import USUAL_REDUCTION_FLOPS
from sojourn.runtime.exact.ages.fits import Family, Fit
from sojourn.runtime.exact.ages.levels import cut_for
from sojourn.runtime.exact.ages.sketch import Sketch, with_phases
from sojourn.runtime.exact.ages.stage import Stage
from sojourn.runtime.exact.chain import Cuts
from sojourn.runtime.exact.unbounded.repetition import Repeating

_DEGREES = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 28, 34, 40, 48, 56, 68, 80, 96, 112, 136, 160)
"""Each fourth is twice as high."""
_FINEST_RUNGS = 4
"""So many, on which no time can be fitted any better, make a last window."""
_FLOPS_A_CUBE = 6.0
"""To eliminate a state, over the cube of the number of its nodes."""
_EDGE_SECONDS = 4e-7
"""To write out an edge with its phases, and to sort it into the matrices."""
_STAGE_SECONDS = 0.015
"""For the calls that any stage takes, however small."""
_FIRST_STEPS, _WIDTHS_A_STEP = 4, 4.0
"""At a fineness of 1: the steps in which the fast moves at the start die out, and the length of others."""
_RIPPLES = 1.5
"""Times a bounded time over its order: further from a kink, a window spans a whole ripple of the error."""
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
        self._cuts_of: dict[int, Cuts] = {}
        self.raises = 0
        """How often `heighten` has moved the cut-offs."""
        self._known: dict[int, dict[int, Fit]] = {}
        self.rungs = _rungs(sketch, [event for event in sketch.held if event != exact], is_timed)
        self._foresee()
        self.is_even = all(sketch.length(event) < math.inf for event in self.rungs[0].orders)
        """Whether all the fits are polynomial, and so gain about equally at each rung."""

    def misfits(self, rung: Rung) -> list[float]:
        """Of each fitted time."""
        return [fit.misfit for fit in self._fits(rung).values()]

    def is_at_a_kink(self, rung: Rung, time: float | None) -> bool:
        """Whether a request for this time may read a polynomial fit where that ripples beside a kink."""
        sketch = self._sketch
        ripples = [sketch.length(event) / order for event, order in rung.orders.items()]
        ripple = max((each for each in ripples if each < math.inf), default=0.0)
        if not ripple:
            return False
        return sketch.may_fire_at_a_kink or bool(time and sketch.distance_to_a_kink(time) < _RIPPLES * ripple)

    def recut(self, cuts: Cuts) -> None:
        """Have the later stages reach at least these cut-offs."""
        cuts = {variable: max(cut, cuts[variable]) for variable, cut in self.cuts.items()}
        if cuts != self.cuts:
            self.cuts, self._space, self._stages = cuts, None, {}

    def heighten(self, rung: Rung) -> None:
        """Have the rung's stage made again with higher cut-offs. Other stages keep those that they have."""
        if self._cuts_of[rung.degree] == self.cuts:
            low = self._sketch.instance.low
            self.cuts = {v: int(cut + (cut - low[v]) / 2) for v, cut in self.cuts.items()}
            self._space = None
            self.raises += 1
        del self._stages[rung.degree]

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
            self._stages[rung.degree] = Stage(
                process, self._shape, partial(self._steps, rung), sketch.fastest
            )
            self._cuts_of[rung.degree] = self.cuts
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
        """Price the rungs up to the first whose window leaves out the coarsest fits, which have no digit."""
        seconds = 0.0
        misfits = []
        for rung in self.rungs:
            seconds += self._least_seconds(rung)
            cost.foresee(seconds, "even the first few fits")
            misfits.append(self.misfits(rung))
            if (window_start(misfits) or 0) > 0:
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
        cubes = np.bincount(states, nodes) ** 3
        flops = _FLOPS_A_CUBE * cubes.sum()
        if self._shape and len(sketch.held) == 1:
            # The other events' steps keep all the phases, so the doublings work on whole blocks.
            flops += USUAL_REDUCTION_FLOPS * cubes.max()
        return float(flops / cost.DENSE_FLOPS)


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
    """Each time climbs from its own least degree, until all have long been at their finest."""
    families = [sketch.family(event) for event in events]
    columns = [_orders(sketch.family(event), _least_order(sketch, event, is_timed)) for event in events]
    rungs: list[Rung] = []
    finest = 0
    for degree, *orders in zip(_DEGREES, *columns, strict=False):
        finest += all(order in family.finest for order, family in zip(orders, families, strict=True))
        if finest > _FINEST_RUNGS:
            break
        if finest or not rungs or orders != list(rungs[-1].orders.values()):
            rungs.append(Rung(degree, dict(zip(events, orders, strict=True))))
    return rungs


def _orders(family: Family, least_degree: float) -> Iterator[int]:
    """One time's order on each rung. None leaps, since the cost of a stage would.

    The finest orders take turns, so that what even they leave out still shows in the answers.
    """
    turns = itertools.cycle(family.finest)
    order = 0
    for degree in (each for each in _DEGREES if each >= least_degree):
        order = min(family.order_at(degree), order + 1 + order // 4 if order else degree)
        yield next(turns) if order in family.finest else order
