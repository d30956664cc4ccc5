"""Looks for the faults of a model that reads `time`, short of solving it."""

from collections.abc import Mapping
from dataclasses import replace

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event
from sojourn.compiler.varying.building import Builder
from sojourn.compiler.varying.process import VaryingProcess
from sojourn.compiler.varying.skeleton import without_clock
from sojourn.grammar.base.refusals import NotCovered, TooLarge


class _Paths(VaryingProcess):
    """Each chance stays as it is at one time in its stretch. That leaves the paths, and costs far less."""

    def _drift_of(self, builder: Builder) -> None:
        return None


def check_in_time(
    instance: Instance, cuts: Mapping[int, int] | None, max_states: int, horizon: float
) -> bool:
    """Raise any fault of an event or a policy that a path meets by the horizon. False if it cannot tell.

    A clock is taken to be able to run out at any time, as an exponential one is.
    """
    try:
        _Paths(without_clocks(instance), cuts, [], max_states, horizon)
    except (NotCovered, TooLarge):
        return False
    return True


def without_clocks(instance: Instance) -> Instance:
    """The model with the same switches and no fewer paths, in which every time is exponential."""
    flat = replace(instance.flat, events=list(map(_without_clock, instance.flat.events)), queues=[])
    return Instance(flat, instance.constants)


def _without_clock(event: Event) -> Event:
    plain = without_clock(event, 1.0) if event.clock else event
    return replace(plain, outcomes=tuple(replace(outcome, restarts=()) for outcome in event.outcomes))
