"""Answers at a time and up to a time, from one pass for all times and tallies.

The sinks past the cut-offs bound what those leave out, as in the finite state projection of Munsky and
Khammash (2006).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, assert_never

import numpy as np

from sojourn.compiler.markov.graph import add_up
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.varying.many_periods import Skipper
from sojourn.runtime.exact.varying.period_map import PeriodMap
from sojourn.runtime.exact.varying.questions import ALGORITHM, Loss, Part, Question, Solved, Window
from sojourn.runtime.exact.varying.route import Place, Route
from sojourn.runtime.exact.varying.sweep import Amounts, Reading, Sweeper
from sojourn.runtime.exact.varying.tallies import Presence, Tally
from sojourn.runtime.linear.forward.course import Accuracy, Masses


class Outset(NamedTuple):
    """The masses at a place, or with no place before time 0."""

    masses: Masses
    place: Place | None = None


class Journey(NamedTuple):
    """The masses at the last place, and a reading for each."""

    masses: Masses
    readings: dict[Place, Reading]
    algorithm: str


def outset_of(route: Route, start: float, accuracy: Accuracy) -> Outset:
    """Where the paths are at the time from which the route's target counts."""
    if not start:
        return Outset(route.start)
    place = route.place(start, is_settled=False)
    heedless = Route(route.process, route.cuts, avoid=route.avoid)
    leg = route.legs(place.periods)[place.leg]
    # What a switch at that very time brings about is judged with the target, which wins over `avoid`.
    before = route.before_entry(place) if place.time == leg.stretch.begin else None
    masses = travel(heedless, [], Outset(route.start), [before or place], accuracy).masses
    if before:
        masses = leg.entered(masses)
    return Outset(masses._replace(rows=add_up(leg.fates, masses.rows[0], leg.size)[None]), place)


def travel(
    route: Route, tallies: Sequence[Tally], outset: Outset, places: list[Place], accuracy: Accuracy
) -> Journey:
    """Through places that rise, and are no earlier than the outset."""
    masses, since = outset
    periods = since.periods if since else 0
    opening = Sweeper(route, route.opening, tallies)
    cycle = Sweeper(route, route.cycle, tallies)
    whole = places[-1].periods - periods
    skipper = Skipper(PeriodMap(route, accuracy), cycle, whole) if whole else None
    accuracy = skipper.accuracy if skipper else accuracy
    earned = np.zeros((2, 1, len(tallies)))
    readings = {}
    for number, group in itertools.groupby(places, lambda place: place.periods):
        if skipper and number > periods:
            swept = (cycle if periods else opening).through(masses, accuracy, since)
            masses, earned = skipper.skip(swept.masses, earned + swept.earned, number - periods - 1)
            periods, since = number, None
        asked = list(group)
        swept = (cycle if periods else opening).to(asked, masses, accuracy, since)
        for place, reading in zip(asked, swept.readings, strict=True):
            readings[place] = reading._replace(before=earned + reading.before)
        masses, earned, since = swept.masses, earned + swept.earned, asked[-1]
    algorithm = ", with ".join(filter(None, [ALGORITHM, skipper.algorithm if skipper else ""]))
    return Journey(masses, readings, algorithm)


def solve(route: Route, questions: list[Question], accuracy: Accuracy) -> list[Solved]:
    """For questions with a horizon that share their stops."""
    losses = {variable: Presence(sink) for variable, sink in route.losses.items()}
    tallies: list[Tally] = list(dict.fromkeys([*(each.tally for each in questions), *losses.values()]))
    columns = {tally: column for column, tally in enumerate(tallies)}
    places = [route.place(each.time or 0.0) for each in questions]
    outset = outset_of(route, questions[0].stops.start, accuracy)
    journey = travel(route, tallies, outset, sorted(set(places)), accuracy)
    window = _window(route, max(places))
    answers = []
    for question, place in zip(questions, places, strict=True):
        reading = journey.readings[place]
        value, error = _part(reading, question.part)[:, 0, columns[question.tally]].tolist()
        lost = {v: Loss(*reading.rate[:, 0, columns[tally]].tolist()) for v, tally in losses.items()}
        answers.append(Solved(Estimate(value, error, journey.algorithm), window, lost))
    return answers


def _part(reading: Reading, part: Part) -> Amounts:
    match part:
        case "rate":
            return reading.rate
        case "total":
            return reading.before + reading.jumped
        case "before":
            return reading.before
        case "jumped":
            return reading.jumped
        case "steady" | "ever":
            raise AssertionError(f"{part} has no horizon")
        case _:
            assert_never(part)


def _window(route: Route, last: Place) -> Window:
    if last.periods:
        return Window(route.opening, 0.0, route.opening[-1].stretch.end)
    return Window(route.opening[: last.leg + 1], 0.0, last.time)
