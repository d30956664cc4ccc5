"""The table of methods."""

from sojourn.compiler.ir.instance import Instance
from sojourn.runtime.diffusion.method import DiffusionMethod
from sojourn.runtime.exact.ages.method import AgesMethod
from sojourn.runtime.exact.method import StateSpaceMethod
from sojourn.runtime.exact.slots.method import SlotMethod
from sojourn.runtime.exact.varying.method import ForwardMethod
from sojourn.runtime.method import Method
from sojourn.runtime.options import MethodKind
from sojourn.runtime.simulation.method import SimulationMethod

METHODS: list[Method] = [
    StateSpaceMethod(),
    ForwardMethod(),
    SlotMethod(),
    AgesMethod(),
    DiffusionMethod(),
    SimulationMethod(),
]
"""Of those of one kind that offer, the cheapest is tried first."""


def counter_of(kind: MethodKind, instance: Instance) -> Method:
    """The method of this kind that counts the states of a model without measures."""
    if kind == "exact" and instance.flat.is_discrete:
        return SlotMethod()
    if kind == "exact" and instance.flat.reads_time:
        return ForwardMethod()
    return next(each for each in METHODS if each.kind == kind)
