"""The table of methods."""

from sojourn.runtime.diffusion.method import DiffusionMethod
from sojourn.runtime.exact.method import StateSpaceMethod
from sojourn.runtime.exact.slots.method import SlotMethod
from sojourn.runtime.exact.varying.method import ForwardMethod
from sojourn.runtime.method import Method
from sojourn.runtime.simulation.method import SimulationMethod

METHODS: list[Method] = [
    StateSpaceMethod(),
    ForwardMethod(),
    SlotMethod(),
    DiffusionMethod(),
    SimulationMethod(),
]
"""Of those of one kind that offer, the cheapest is tried first.

The first of each kind also counts the states of a model without measures, so it must take any model.
"""
