"""Explains why a run's jobs could not go on, or a duration could not be counted."""

import math
from collections.abc import Sequence
from dataclasses import replace

from sojourn.compiler.codegen import faults
from sojourn.compiler.codegen.step import Step
from sojourn.compiler.ir.evaluation import number_text
from sojourn.compiler.ir.terms import constant, substituted
from sojourn.grammar.base.diagnostics import SojournError, SpecError
from sojourn.grammar.base.refusals import TooLarge
from sojourn.runtime.measures.piecewise import value_at
from sojourn.runtime.measures.requests import BoundTerm, LengthRequest
from sojourn.runtime.simulation.durations.plan import Plan
from sojourn.runtime.simulation.durations.roster import MOST_JOBS, MOST_MOVES, Timed
from sojourn.runtime.simulation.kernel.jobs.queues import BAD_COPIES, BAD_COUNT, BAD_PLACES


def of_queue(plan: Plan, timed: Timed, step: Step) -> SojournError:
    """The error for a run that its jobs stopped."""
    kind, number, event, change = timed.fault
    instance = plan.instance
    queue = instance.flat.queues[plan.queues[number]]
    if kind == BAD_COUNT:
        return faults.bad_count(instance, queue, step.next.tolist(), None)
    if kind == BAD_PLACES:
        return faults.bad_places(instance, queue, event, change, step.state.tolist(), None)
    if kind == BAD_COPIES:
        return faults.bad_copies(instance, queue, event, step.state.tolist(), None)
    message = f"queue `{queue.label}` is past the limit on simulated jobs with clocks, {MOST_JOBS:,}"
    return TooLarge.at(queue.span, message)


def of_tally(plan: Plan, tally: int, runs: Sequence[Timed]) -> SojournError | None:
    """Why a tally of lengths could not be kept, if it could not."""
    request = plan.tallies[tally].request
    watch = plan.watches[request.duration]
    for run in runs:
        if watch in run.crowded:
            return TooLarge.at(
                request.duration.duration.span,
                f"this queue is past the limit on simulated jobs: {MOST_JOBS:,}, or {MOST_MOVES:,} that "
                "change places in an average step",
            )
        place, *state = run.undefined.reshape(len(plan.watches), -1)[watch].tolist()
        if place:
            condition = request.duration.condition
            assert condition
            term = substituted(condition.term, "place", constant(place))
            return plan.model.undefined([BoundTerm(term, condition.key, condition.constants)], state)
        if run.undefined_at[tally] >= 0:
            return _undefined(request, float(run.undefined_at[tally]))
    return None


def _undefined(request: LengthRequest, length: float) -> SpecError:
    """The error for a function that has no finite value at a length that was met."""
    bounds = [each for each in (request.given, request.x) if each]
    error = SpecError.at(bounds[-1].term.span, "this has no finite value")
    try:
        for bound in bounds:
            value_at(bound.term, bound.constants, length)
    except SpecError as reason:
        error = reason
    kind = request.duration.duration.kind
    note = f"for a {kind} that never ends" if length == math.inf else f"for a {kind} of {number_text(length)}"
    first = error.diagnostics[0]
    return SpecError(replace(first, notes=(note, *first.notes)))
