"""The way in: requests are sorted by duration, and each duration is settled in rounds of its own."""

import copy
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from sojourn.compiler.ir.distributions import Density, Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.operators import floor
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.durations.long_run import Groundwork, LongRunCourse
from sojourn.runtime.exact.durations.passage import PassageCourse
from sojourn.runtime.exact.durations.rounds import Course
from sojourn.runtime.exact.durations.settling import Answers, Settler
from sojourn.runtime.measures.requests import BoundDuration, DurationRequest, Request
from sojourn.runtime.options import FINEST_TOLERANCE, Options

_KEPT_DURATIONS = 8
"""The work on so many is kept for later calls. A sweep may have many more."""
_CORNER_TERMS, _MOST_CORNERS = 8, 64
"""A corner that is left out only costs a quadrature more panels."""
_MOST_ATOMS = 1_000_000
"""A longer list of whole numbers would be of no use to whoever asks for it."""


class WholeModel(Protocol):
    """The exact method, for requests on the states of the same model."""

    def estimate_afresh(self, requests: list[Request]) -> list[Estimate | SojournError]:
        """One answer for each request, from cut-offs no higher than these need."""


class Durations:
    """Answers requests on the durations of one instance. `whole` makes a method for plain requests on it."""

    def __init__(self, chain: TruncatedChain, whole: Callable[[Instance, Options], WholeModel]) -> None:
        self._chain = chain
        self._whole = whole
        self._by_tolerance: dict[float, WholeModel] = {}
        self._groundwork = Groundwork(self._ask)
        self._settlers: dict[BoundDuration, Settler] = {}
        self.states = 0
        """The size of the largest process that was followed."""

    def estimate(self, requests: list[DurationRequest]) -> Answers:
        """An answer for each request. Those on one duration share their rounds."""
        groups = defaultdict(list)
        answers: Answers = {}
        is_markov = all(
            law.phases or isinstance(law, Exponential) for law in self._chain.instance.laws.values()
        )
        for request in requests:
            in_slots = request.duration.duration.in_slots
            if request.kind == "atoms" and request.order:
                answers[request] = Estimate(0.0, 0.0, "", values=self._corners(request.time))
            elif request.kind == "atoms" and in_slots:
                answers[request] = _whole_numbers(request.time)
            elif (
                is_markov
                and not in_slots
                and (request.kind == "atoms" or (request.kind == "atom" and request.time))
            ):
                # A Markov chain makes no move at any given time but 0.
                answers[request] = Estimate(0.0, 0.0, "phase-type law", values=np.zeros(1))
            else:
                groups[request.duration].append(request)
        for bound, members in groups.items():
            settler = self._settlers.pop(bound, None) or Settler(self._course(bound), self._chain.tolerance)
            answers |= settler.settle(members)
            self.states = max(self.states, settler.states)
            self._settlers[bound] = settler
            if len(self._settlers) > _KEPT_DURATIONS:
                del self._settlers[next(iter(self._settlers))]
        return answers

    def _corners(self, latest: float) -> Floats:
        """The sums of a few of the times at which the clocks' densities break. Longer sums are smoother."""
        laws = self._chain.instance.laws.values()
        breaks = [time for law in laws if isinstance(law, Density) for time in law.breaks]
        sums = np.zeros(1)
        for _ in range(_CORNER_TERMS):
            longer = np.unique(np.add.outer(sums, [0.0, *breaks]))
            if len(longer) > _MOST_CORNERS:
                break
            sums = longer[longer <= latest]
        return sums

    def _course(self, bound: BoundDuration) -> Course:
        # Each duration moves its own cut-offs. A chain replaces its parts as it does, and changes none.
        chain = copy.copy(self._chain)
        if chain.space.beyond is not None:
            chain.recut(chain.first_cuts)
        if bound.duration.is_long_run:
            return LongRunCourse(chain, bound, self._groundwork)
        return PassageCourse(chain, bound, self._ask)

    def _ask(self, requests: list[Request], tolerance: float) -> list[Estimate | SojournError]:
        if tolerance not in self._by_tolerance:
            options = replace(self._chain.options, tolerance=max(tolerance, FINEST_TOLERANCE))
            self._by_tolerance[tolerance] = self._whole(self._chain.instance, options)
        return self._by_tolerance[tolerance].estimate_afresh(requests)


def _whole_numbers(latest: float) -> Estimate | NotCovered:
    """Where a duration in slots may have its atoms."""
    if latest > _MOST_ATOMS:
        return NotCovered.at(None, "the lengths that this duration can have are too many to list")
    return Estimate(0.0, 0.0, "", values=np.arange(floor(latest) + 1))
