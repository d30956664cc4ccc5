"""Whether a fault on a path of the state space is one that the clocks would let happen.

The search takes every enabled event to be able to fire next. That is so unless a time cannot be short and
another cannot be long: a service of 1 always ends before an arrival that takes 2. So a path is tried on a
schedule in which each event comes as early as it can. If no clock is then overdue, the schedule has a
positive chance, as have those near it. Otherwise the fault is in doubt, since another path may still meet it.
"""

import math
from collections.abc import Sequence

from sojourn.compiler.codegen.events import enabled_copies, enabled_rate
from sojourn.compiler.codegen.faults import in_state
from sojourn.compiler.ir.distributions import Density, Law
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.operators import close
from sojourn.grammar.base.diagnostics import SojournError, SpecError
from sojourn.grammar.base.refusals import NotCovered

Path = Sequence[tuple[Sequence[float], int]]
"""Each firing from the start, as its state and its event."""


class DoubtfulFault(NotCovered):
    """A fault in a state that the order of the clocks may keep every path from."""


def has_deadlines(instance: Instance) -> bool:
    """Whether some clock's time has an upper bound, so that it may keep an event from ever coming first."""
    return any(_longest(law) < math.inf for law in instance.laws.values())


def judged(fault: SpecError, instance: Instance, path: Path) -> SojournError:
    """The fault itself if the path can be taken, and else a refusal that leaves it to a simulation."""
    overdue = _first_overdue(instance, path)
    if overdue is None:
        return fault
    first = fault.diagnostics[0]
    label = instance.flat.events[overdue].label
    doubt = f"but the clock of `{label}` may always run out first, which only a simulation can tell"
    return DoubtfulFault.at(first.span, first.message, *first.notes, doubt)


def _first_overdue(instance: Instance, path: Path) -> int | None:
    """The event whose clock may have to fire before the path is through, if there is one."""
    events, laws = instance.flat.events, instance.laws
    ages = {event: 0.0 for event, law in laws.items() if _longest(law) < math.inf}
    """At least the age of each clock's oldest copy, in its own time."""
    for state, fired in path:
        if events[fired].rate is None:
            continue
        value = in_state(instance.constants, state)
        wait = _soonest(laws[fired]) / value(enabled_rate(events[fired])) if fired in laws else 0.0
        for event in ages:
            clock = events[event].clock
            assert clock
            copies, speed = value(enabled_copies(events[event])), value(enabled_rate(events[event]))
            is_only_copy = copies == 1 and not (clock.resume and clock.copies.op != "const")
            if (event == fired and is_only_copy) or not (copies or clock.resume):
                ages[event] = 0.0
                continue
            ages[event] += wait * speed
            longest = _longest(laws[event])
            if speed and (ages[event] > longest or close(ages[event], longest)):
                return event
    return None


def _soonest(law: Law) -> float:
    """A wait within which the clock can fire, or just after, whatever its age."""
    if law.atoms:
        return law.atoms[-1]
    return law.support[0] if isinstance(law, Density) else 0.0


def _longest(law: Law) -> float:
    if law.atoms:
        return law.atoms[-1]
    return law.support[1] if isinstance(law, Density) else math.inf
