"""The states of a model in discrete time, as far as its measures look."""

from collections.abc import Sequence

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query, horizon_of
from sojourn.compiler.slots.counter import counter_for
from sojourn.compiler.slots.slotted import Slotted


def in_slots(instance: Instance, queries: Sequence[Query]) -> Slotted:
    """Each move between its settled states is a whole slot, and has that slot's chance as its rate."""
    return Slotted(
        instance, "exponential", counter_for(instance, (), horizon_of(queries, instance.constants))
    )
