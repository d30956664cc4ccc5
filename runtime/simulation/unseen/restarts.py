"""Finds the clocks whose long times never count, since another clock always restarts them first."""

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event
from sojourn.compiler.ir.simplify import are_alike
from sojourn.compiler.ir.terms import ONE, TRUE


def is_cut_short(instance: Instance, event: int) -> bool:
    """Whether no life of the event's clock outlasts one light-tailed time, as under age replacement."""
    return any(
        _limits(instance, position, event)
        for position, other in enumerate(instance.flat.events)
        if position != event and all(event in outcome.restarts for outcome in other.outcomes)
    )


def _limits(instance: Instance, limit: int, event: int) -> bool:
    """Whether `limit` runs steadily whenever the event does, and is never restarted without it."""
    events = instance.flat.events
    law = instance.laws.get(limit)
    restarts = (outcome.restarts for each in events if each is not events[event] for outcome in each.outcomes)
    return (
        (law is None or law.ages)
        and _runs_with(instance, events[limit], events[event])
        and all(event in each for each in restarts if limit in each)
    )


def _runs_with(instance: Instance, limit: Event, event: Event) -> bool:
    assert event.clock
    is_steady = bool(limit.rate and limit.rate.is_constant and instance.constants.or_nan(limit.rate) > 0)
    are_single = all(each.clock is None or each.clock.copies is ONE for each in (limit, event))
    # A life that is paused would outlast a limit that is dropped meanwhile.
    shares_guard = are_alike(limit.guard, event.guard) and not event.clock.resume
    return is_steady and are_single and (are_alike(limit.guard, TRUE) or shares_guard)
