"""Chances, atoms and densities of a duration under constant clocks, on ever finer grids.

Every jump and kink lies on a cut, and atoms are carried exactly, so what a grid leaves out is smooth detail
within a panel. `grading` bounds how narrow that can be, and the points of two grids differ, so it shows as a
change between them. Each answer is compared with its own size, and the rates that make a far tail are as
small as it is, so its error is relative.
"""

import math
from fractions import Fraction

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.graph import Graph
from sojourn.grammar.base import cost
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.durations.problem import Cut, DurationProblem
from sojourn.runtime.exact.durations.regenerative.constant.atoms import Atoms
from sojourn.runtime.exact.durations.regenerative.constant.births import Origins
from sojourn.runtime.exact.durations.regenerative.constant.grids import Grids
from sojourn.runtime.exact.durations.regenerative.constant.lives import lengths_of
from sojourn.runtime.exact.durations.regenerative.constant.pauses import UNCOUNTED, without_pauses
from sojourn.runtime.exact.durations.regenerative.constant.remainder import Onward
from sojourn.runtime.exact.durations.regenerative.constant.solution import Reading, Solution
from sojourn.runtime.exact.durations.regenerative.constant.system import System
from sojourn.runtime.exact.regenerative.constant import grading
from sojourn.runtime.linear.vector import VANISHING, Vector
from sojourn.runtime.measures.requests import DurationRequest

ALGORITHM = "delay equations of constant clocks, by collocation"
_ROUNDED_AWAY = 1e-11
"""A relative error below this is rounding, which a cut at the request's time would not lessen."""
_MOST_AIMED = 8
"""In one call, so many requests may each have grids of their own."""
_AIMING_SECONDS = 10.0
"""Nominal seconds for all of those."""
_REFINING_SECONDS = 15.0
"""Nominal seconds past which the grids are not refined further, once two have been compared."""
_NEXT_LEVEL = 3
"""A level of grids costs at most about so many times the last, and so do grids with further cuts."""
_LOOSEST = 1e-2
"""The relative error that a simulation aims for."""
_UNSEEN = 1e-7
"""An error below this share of all births is finer than a simulation can see."""


def has_constant_clocks(problem: DurationProblem) -> bool:
    """Whether each general clock that runs, before a birth or after it, takes only a few fixed times."""
    clocks = [*problem.followed.clocks, *(problem.process.clocks if problem.process else [])]
    return all(lengths_of(clock.law) for clock in clocks if clock.started.any())


class ConstantLaw:
    """A `Law` for all requests but moments. It raises `NotCovered` unless each life has a fixed length."""

    def __init__(self, problem: DurationProblem, lives: Vector | None, onward: Onward) -> None:
        """`lives` is None for a passage. By node of the model's process, it has the long-run rate at which
        lives begin where a general clock is started, and elsewhere the long-run share of time."""
        problem, self._is_reordered = without_pauses(problem)
        self._problem = problem
        self._onward = onward
        self._system = System(problem.followed)
        self._origins = Origins(problem, self._system, lives)
        self._fastest = max(self._system.fastest, self._origins.fastest)
        self._atoms = Atoms(self._system, self._origins.may_begin_anew())
        self._note = lives.note if lives else ""
        self._all_count = _all_count(problem)
        self._solutions: dict[int, Solution] = {}

    def estimate(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """One answer for each request."""
        answers: dict[int, Cut | SojournError] = {}
        timed = []
        for number, request in enumerate(requests):
            if request.kind == "atoms":
                answers[number] = self._places(request.time)
            elif self._cannot_be(request):
                answers[number] = Cut(Estimate(0.0, 0.0, ALGORITHM))
            elif request.kind == "above" and self._is_reordered and (request.order or not self._all_count):
                # `onward` knows nothing of the new nodes.
                answers[number] = NotCovered.at(
                    None, "this tail is not found under a constant clock that pauses"
                )
            else:
                timed.append(number)
        timed.sort(key=lambda number: requests[number].time)
        answers.update(zip(timed, self._answers([requests[number] for number in timed]), strict=True))
        return [answers[number] for number in range(len(requests))]

    def _cannot_be(self, request: DurationRequest) -> bool:
        """Whether the answer is 0 whatever the rates."""
        if request.kind == "density":
            return not (self._origins.have_density or self._system.moves_keep)
        return request.kind == "atom" and not self._atoms.may_lie_at(request.time)

    def _places(self, time: float) -> Cut | SojournError:
        try:
            return Cut(Estimate(0.0, 0.0, ALGORITHM, values=self._atoms.up_to(time)))
        except NotCovered as refusal:
            return refusal

    def _answers(self, requests: list[DurationRequest]) -> list[Cut | SojournError]:
        """For rising times. If the latest is out of reach, the earlier ones may not be."""
        if not requests:
            return []
        try:
            cuts = self._refined(requests, self._solutions, [])
        except NotCovered as refusal:
            earlier = [request for request in requests if request.time < requests[-1].time / 2]
            return [*self._answers(earlier), *[refusal] * (len(requests) - len(earlier))]
        blunt = [i for i, cut in enumerate(cuts) if not self._is_sharp(requests[i], cut, _ROUNDED_AWAY)]
        whole = _NEXT_LEVEL * sum(solution.seconds for solution in self._solutions.values())
        allowed = min(_AIMING_SECONDS, cost.remaining())
        longest = float(self._system.longest)
        for i in blunt[:_MOST_AIMED]:
            allowed -= whole * (requests[i].time + longest) / (requests[-1].time + longest)
            if allowed < 0:
                break
            cuts[i] = min(cuts[i], self._aimed(requests[i], cuts[i]), key=lambda cut: cut.estimate.error)
        return [self._checked(request, cut) for request, cut in zip(requests, cuts, strict=True)]

    def _refined(
        self, requests: list[DurationRequest], solutions: dict[int, Solution], marks: list[Fraction]
    ) -> list[Cut]:
        """Refines the grids for each request until two agree, or until finer ones would cost too much."""
        cuts: dict[int, Cut] = {}
        coarser: dict[int, Reading] = {}
        unsettled = list(range(len(requests)))
        for level in range(grading.LEVELS):
            if level not in solutions:
                solutions[level] = self._solution(level, marks)
            spent = solutions[level].seconds
            readings = solutions[level].read([requests[i] for i in unsettled], self._all_count)
            finer = dict(zip(unsettled, readings, strict=True))
            if level:
                unsettled = []
                for i, reading in finer.items():
                    change = 0.0 if math.isinf(reading.value) else 2 * abs(reading.value - coarser[i].value)
                    cuts[i] = self._cut(reading, change)
                    is_rounded = change <= reading.floor and not self._may_fall(level, reading, coarser[i])
                    if not (is_rounded or self._is_sharp(requests[i], cuts[i], 0.0)):
                        unsettled.append(i)
                # An answer in hand is worth more than a sharper one that the caller could not pay for.
                coming = _NEXT_LEVEL * (solutions[level].seconds - spent)
                if not unsettled or coming > min(_REFINING_SECONDS, cost.remaining()):
                    break
            coarser = finer
        return [cuts[i] for i in range(len(requests))]

    def _may_fall(self, level: int, reading: Reading, coarser: Reading) -> bool:
        """Whether narrower panels may round less. The first two levels differ only in their points."""
        if self._fastest * self._system.longest <= grading.PANEL_MOVES:
            return False
        return reading.floor > _ROUNDED_AWAY * reading.value and (
            level == 1 or 2 * reading.floor < coarser.floor
        )

    def _solution(self, level: int, marks: list[Fraction]) -> Solution:
        system, origins = self._system, self._origins
        grids = Grids(self._fastest, level, self._problem.tolerance, from_both_ends=origins.fastest > 0)
        return Solution(system, origins, grids, self._onward, marks)

    def _cut(self, reading: Reading, change: float) -> Cut:
        if math.isinf(reading.value):
            return Cut(Estimate(math.inf, 0.0, ALGORITHM), reading.lost)
        value = max(reading.value, 0.0)
        return Cut(Estimate(value, change + reading.floor, ALGORITHM, self._note), reading.lost)

    def _is_sharp(self, request: DurationRequest, cut: Cut, least: float) -> bool:
        size = max(cut.estimate.value, request.compared_with)
        return bool(cut.estimate.error <= max(self._problem.tolerance, least) * size + VANISHING)

    def _aimed(self, request: DurationRequest, found: Cut) -> Cut:
        """The answer on grids with cuts at the request's time, or else the one that was found.

        Close to a cut, a law can vanish like a power, far below the rounding of its panel's polynomial. A
        panel that is only as wide as that distance has values of the answer's own size. It has to be cut in
        every earlier life too, which a cut in the first life brings about.
        """
        system = self._system
        time = system.instant(request.time).time
        lengths = [delay.length for delay in system.delays] or [system.longest]
        near = min(min(time % length, -time % length) for length in lengths)
        if request.kind == "atom" or not near:
            return found
        marks = {each % length for each in (time, time + near) for length in lengths} | {time, time + near}
        try:
            return self._refined([request], {}, sorted(marks))[0]
        except NotCovered:
            return found

    def _checked(self, request: DurationRequest, cut: Cut) -> Cut | SojournError:
        """Adds the paths that were left out as too unlikely, and declines what a simulation would beat."""
        estimate = cut.estimate
        scale = self._origins.total * self._stake(request)
        if not estimate.error <= max(_LOOSEST * estimate.value, _UNSEEN * scale):
            return NotCovered.at(None, "this duration's pulses are too sharp to be followed to this time")
        left_out = scale * self._left_out(request, is_zero=not estimate.value)
        return cut._replace(estimate=estimate._replace(error=estimate.error + left_out))

    def _left_out(self, request: DurationRequest, is_zero: bool) -> float:
        """The chance that a life by then took a path that was left out. It shows no sooner than it fires."""
        instant = self._system.instant(request.time)
        latest = instant.time - instant.reach if request.kind == "below" else instant.time + instant.reach
        uncounted = UNCOUNTED if self._is_reordered else 0.0
        chance = sum(
            (delay.life.left_out + uncounted) * float(latest // delay.length + (not is_zero))
            for delay in self._system.delays
        )
        return 0.0 if is_zero and chance < VANISHING else chance

    def _stake(self, request: DurationRequest) -> float:
        """About the most that one duration adds to an answer."""
        if request.kind == "density":
            return self._fastest + 1 / float(self._system.longest)
        return float(np.float64(self._system.longest) ** request.order)


def _all_count(problem: DurationProblem) -> bool:
    """Whether every duration that is going on will be kept, unless it passes a cut-off."""
    followed = problem.followed
    if problem.keeps_endless:
        return True
    graphs = [followed.graph, *(clock.firing for clock in followed.clocks)]
    steps = Graph.from_matrix(sum(graph.matrix() for graph in graphs))
    nodes = np.arange(steps.size)
    ending = can_reach(steps, (nodes == followed.kept) | (nodes == followed.lost))
    return bool(ending[: followed.live].all() and not (steps.targets == followed.dropped).any())
