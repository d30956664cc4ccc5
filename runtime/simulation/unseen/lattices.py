"""The grid of times on which a clock that picks its values fires.

Its firings soon lose their rhythm, but never leave that grid. So against other clocks with atoms it keeps a
phase, as a constant cycle with the grid's period does.
"""

from sojourn.compiler.analysis.influence import Influence
from sojourn.compiler.ir.distributions import Pick
from sojourn.compiler.ir.instance import Instance

_FINEST = 32
"""A grid with more points than this to the longest value is too fine for a phase on it to matter."""
_SAME_TIME = 1e-13
"""Values that differ by less than this share differ by rounding."""


def is_picked(instance: Instance, event: int) -> bool:
    """Whether the event's time takes one of several values. A random delay would take it off its grid."""
    return isinstance(instance.laws.get(event), Pick)


def grid_of(instance: Instance, influence: Influence, event: int) -> float | None:
    """The grid's period, if only clocks with atoms and fixed speeds affect when this picked time starts."""
    if not is_picked(instance, event):
        return None
    lengths = []
    for position in influence.cone_of_event(event).events:
        speed = instance.flat.events[position].rate
        if speed is None:
            continue
        law = instance.laws.get(position)
        if not (law and law.atoms and speed.is_constant and instance.constants(speed)):
            return None
        lengths += [atom / instance.constants(speed) for atom in law.atoms]
    longest = max(lengths)
    for points in range(1, _FINEST + 1):
        multiples = [points * length / longest for length in lengths]
        if all(abs(each - round(each)) <= _SAME_TIME * each for each in multiples):
            return longest / points
    return None
