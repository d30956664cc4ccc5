"""The law of a passage's length, in the terms of a route: the time at which a path enters the target."""

from dataclasses import replace
from typing import assert_never

import numpy as np

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import TIME, apply
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.varying.questions import ALGORITHM, Question, Stops
from sojourn.runtime.exact.varying.route import HIT, Leg, Route
from sojourn.runtime.exact.varying.tagging import Marks
from sojourn.runtime.exact.varying.tallies import Arrival, Presence
from sojourn.runtime.measures.requests import BoundDuration, DurationRequest

_MOST_ATOMS = 200_000
"""That are listed."""
_MOST_CORNERS = 64
"""A corner that is left out only costs a quadrature more panels."""


def question_of(request: DurationRequest, stops: Stops) -> Question | Estimate:
    """For any kind of request but `atoms`."""
    keeps_endless = request.duration.duration.keeps_endless
    time, order = request.time, request.order
    question = Question(Arrival(HIT, order), "ever", time, stops, request.compared_with, keeps_endless)
    match request.kind:
        case "moment":
            if order:
                return question._replace(time=None)
            if keeps_endless:
                return Estimate(1.0, 0.0, ALGORITHM)
            return question._replace(tally=Presence(HIT), time=None)
        case "above":
            if order or not keeps_endless:
                return question
            return question._replace(tally=Presence(HIT, is_inverted=True), part="rate")
        case "below":
            return question._replace(part="before")
        case "atom":
            return question._replace(part="jumped")
        case "density":
            return question._replace(part="rate")
        case "atoms":
            raise AssertionError("the switches give the atoms")
        case _:
            assert_never(request.kind)


def is_density(question: Question) -> bool:
    """Whether it asks for the rate at which paths arrive."""
    return isinstance(question.tally, Arrival) and question.part == "rate"


def from_the_switches(request: DurationRequest, route: Route) -> Estimate | None:
    """The list of `atoms`, or an `atom` where none can lie. An atom lies only where a leg is entered."""
    periods, value = route.process.place(request.time)
    opening, cycle = ([leg.stretch.begin for leg in legs] for legs in (route.opening, route.cycle))
    if not request.order:
        opening = [0.0, *_with_atoms(route, route.opening[0], route.opening[1:])]
        cycle = _with_atoms(route, route.opening[-1], route.cycle)
    if request.kind == "atom":
        return None if value in (cycle if periods else opening) else Estimate(0.0, 0.0, ALGORITHM)
    if request.order:
        periods = min(periods, _MOST_CORNERS // max(len(cycle), 1))
    if periods * len(cycle) > _MOST_ATOMS:
        raise NotCovered.at(request.duration.duration.span, "this passage has too many atoms to list")
    offsets = np.arange(1, periods + 1 if cycle else 0) * (route.process.period or 0.0)
    times = np.unique(np.append(opening, np.add.outer(offsets, cycle)))
    return Estimate(0.0, 0.0, ALGORITHM, values=times[times <= request.time])


def _with_atoms(route: Route, before: Leg, legs: list[Leg]) -> list[float]:
    """The beginnings of the legs whose entry may end the passage, if only past a cut-off."""
    assert route.target
    events = route.process.instance.flat.events
    may_jump = route.target.term.uses & TIME or any(
        each.rate is None and each.guard.uses & TIME for each in events
    )
    begins = []
    for leg, previous in zip(legs, [before, *legs], strict=False):
        jump = leg.stretch.entry
        going = route.live(previous) & (previous.fates == np.arange(previous.size))
        if (route.cuts and may_jump) or (jump and going[jump.sources[jump.targets == leg.size + HIT]].any()):
            begins.append(leg.stretch.begin)
    return begins


def with_a_mark(instance: Instance, bound: BoundDuration) -> tuple[Instance, Stops]:
    """For `ended_by`: a model with a flag that those events raise, and the stops that tell the ends apart.

    A last instant event lowers the flag unless the passage is over, so it speaks for one step only.
    """
    condition = bound.condition
    assert condition
    marks = Marks(instance.flat, bound.duration)
    is_kept = marks.raised_by(bound.duration.ended_by)
    marks.lower(is_kept, unless=condition.term)
    marked = Instance(replace(instance.flat, variables=marks.variables, events=marks.events), bound.constants)
    return marked, Stops(replace(condition, term=apply("and", is_kept, condition.term)), condition)
