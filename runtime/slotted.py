"""A task in discrete time as one on the rewritten model, for any method that knows only continuous time."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace

from sojourn.compiler.ir.evaluation import Evaluator, number_text
from sojourn.compiler.ir.operators import floor, whole
from sojourn.compiler.slots.counter import counter_for
from sojourn.compiler.slots.slotted import Slotted
from sojourn.compiler.slots.turns import Tick
from sojourn.grammar.base.diagnostics import SojournError, SpecError
from sojourn.runtime.measures.piecewise import pieces_of
from sojourn.runtime.measures.requests import BoundQuery, BoundTerm, bind
from sojourn.runtime.method import Solution, Task


def solve_in_slots(task: Task, solve: Callable[[Task], Solution]) -> Solution:
    """Refuse the queries that mean nothing in slots, and let `solve` answer the others."""
    faults: dict[BoundQuery, SojournError] = {
        query: fault for query in task.queries if (fault := _fault_of(query))
    }
    points = [
        replace(
            point,
            queries={call: query for call, query in point.queries.items() if query not in faults},
            answers=point.answers | {call: ("exact", fault) for call, fault in refused.items()},
        )
        for point, refused in zip(task.points, task.by_point(faults), strict=True)
    ]
    sound = replace(task, points=points)
    if faults and not sound.queries:
        return Solution(task.by_point(faults))
    solution = solve(sound)
    answers = [own | refused for own, refused in zip(solution.answers, task.by_point(faults), strict=True)]
    return solution._replace(answers=answers)


def slotted_for(task: Task, tick: Tick, queries: Collection[BoundQuery]) -> Slotted:
    """The rewritten model, with as many slots counted as these of the task's queries need."""
    measured = {
        (term, point.constants)
        for point in task.points
        for query in point.queries.values()
        if query in queries and query.query.reads_time
        for term in query.query.state_terms()
    }
    ages = bool(measured) or task.instance.flat.reads_time
    horizon = max(map(slots_needed, queries), default=math.inf) if ages else math.inf
    return Slotted(task.instance, tick, counter_for(task.instance, list(measured), horizon))


def restated(task: Task, model: Slotted, queries: Collection[BoundQuery]) -> Task:
    """The task on the rewritten model, with these of its queries."""
    points = [
        replace(
            point,
            queries={
                call: _restated(query, model, point.constants)
                for call, query in point.queries.items()
                if query in queries
            },
        )
        for point in task.points
    ]
    return Task(model, points, task.options)


def slots_needed(query: BoundQuery) -> float:
    """The number of slots that its value can depend on."""
    duration = query.query.duration
    if duration and duration.keeps_endless and query.query.kind != "quantile":
        return max(_level_from(each) for each in (query.length.x, query.length.given) if each)
    return math.inf if query.time is None else whole(query.time)


def _level_from(function: BoundTerm) -> float:
    """The number of slots past which all lengths of a passage count alike, the endless one too."""
    try:
        *_, last, endless = pieces_of(function.term, function.constants, with_curves=True)
    except SojournError:
        return math.inf
    return floor(last.start) if last.is_level and last.after[0] == endless.at_start else math.inf


def _restated(query: BoundQuery, model: Slotted, constants: Evaluator) -> BoundQuery:
    bound = bind(model.turns.query(query.query), constants)
    return bound._replace(time=bound.time and whole(bound.time), start=whole(bound.start))


def _fault_of(query: BoundQuery) -> SpecError | None:
    span = query.query.span
    if query.query.kind == "density":
        message = "in discrete time a duration is a whole number of slots, so it has no density"
        return SpecError.at(span, message, "for the chance of k slots, write `prob(T == k)`")
    for time in (query.time or 0.0, query.start):
        if math.isnan(whole(time)):
            message = f"a time must be a whole number of slots below 2^53, and here it is {number_text(time)}"
            return SpecError.at(span, message)
    return None
