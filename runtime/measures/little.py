"""The mean stay by the law of Little (1961), which needs no job to be followed.

The time that all stays take is the mean count, and their rate is that at which the count rises. That holds
in any order of service and for batches too, if every job leaves, as it does where the queue keeps emptying.
"""

import functools
from collections.abc import Callable, Sequence

from sojourn.compiler.analysis.influence import variables_in
from sojourn.compiler.ir.draws import Counted
from sojourn.compiler.ir.model import Draw, Flat, Outcome
from sojourn.compiler.ir.simplify import rewritten
from sojourn.compiler.ir.terms import DRAW, ZERO, Term, apply
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import BoundTerm, DurationRequest, Request


def answer(
    flat: Flat,
    request: DurationRequest,
    estimate: Callable[[list[Request]], Sequence[Estimate | SojournError]],
    keeps_emptying: Callable[[BoundTerm], bool],
) -> Estimate | None:
    """None if the law does not give it. `keeps_emptying` is asked of the count after `estimate` has run."""
    bound, duration = request.duration, request.duration.duration
    is_whole = duration.begun_by is None and duration.ended_by is None and duration.condition is None
    if request.kind != "moment" or request.order > 1 or len(duration.queues) != 1 or not is_whole:
        return None
    count = BoundTerm(flat.queues[duration.queues[0]].count, bound.key, bound.constants)
    requests = [
        Request("steady", BoundTerm(jobs, bound.key, bound.constants), (event,))
        for event, jobs in _joining(flat, count.term).items()
    ]
    if not requests:
        return None
    answers = estimate([Request("steady", count)] if request.order else requests)
    parts = [each for each in answers if isinstance(each, Estimate)]
    if len(parts) < len(answers) or not keeps_emptying(count):
        return None
    largest = max(parts, key=lambda each: abs(each.value))
    return largest._replace(
        value=sum(each.value for each in parts),
        error=sum(each.error for each in parts),
        algorithm=f"{largest.algorithm}, and Little's law",
    )


def change_of(count: Term, outcome: Outcome) -> Term | None:
    """By how much the outcome changes the count; None if it sets none of its variables."""
    values = {update.variable: update.value for update in outcome.updates}
    if variables_in([count]).isdisjoint(values):
        return None
    after = rewritten(count, lambda part, _: values.get(part.value) if part.op == "var" else None)
    return apply("sub", after, count)


@functools.lru_cache(maxsize=64)
def _joining(flat: Flat, count: Term) -> dict[int, Term]:
    """By event: the mean number of jobs that join as it fires. Empty if that is not known for some event."""
    if any(policy.variable in variables_in([count]) for policy in flat.policies):
        return {}
    joining = {}
    for number, event in enumerate(flat.events):
        rises = []
        for outcome in event.outcomes:
            if change := change_of(count, outcome):
                rise = _mean_batch(count, outcome) if change.uses & DRAW else apply("max", change, ZERO)
                if rise is None:
                    return {}
                # An outcome that has no chance need have no value.
                is_possible = apply("lt", ZERO, outcome.chance)
                rises.append(apply("if", is_possible, apply("mul", outcome.chance, rise), ZERO))
        if rises:
            joining[number] = apply("add", ZERO, *rises)
    return joining


def _mean_batch(count: Term, outcome: Outcome) -> Term | None:
    """The mean rise of a count that is one variable, if a draw that is never negative is added or taken."""
    if count.op != "var":
        return None
    value = next(each.value for each in outcome.updates if each.variable == count.value)
    if value.op not in ("add", "sub") or [each.op for each in value.args] != ["var", "draw"]:
        return None
    before, size = value.args
    draw: Draw = size.value
    if before.value != count.value or not isinstance(draw.law.sizes, Counted):
        return None
    return draw.law.mean_and_variance(*draw.args)[0] if value.op == "add" else ZERO
