"""The model's process with further nodes beside it, which its births enter at a vanishing rate.

A birth takes nothing from the model. A move that is as rare as `RARE` takes less than rounding does, so the
solvers for ordinary processes can carry births along. They never subtract, so such a flow keeps its digits.
"""

from dataclasses import replace

import numpy as np

from sojourn.compiler.markov.following.followed import Births
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import GeneralClock, Process
from sojourn.grammar.base.array_types import Floats

RARE = 2.0**-100
"""The factor on the weights of births. Even 1e14 of them within one life change nothing."""


class Assembled(Process):
    """A process that is given by its parts and never passes a cut-off. It has a `space` only if `joined`."""

    def __init__(self, graph: Graph, clocks: list[GeneralClock], start: Floats) -> None:
        self.graph = graph
        self.clocks = clocks
        self.start = start
        self.beyond = np.zeros(graph.size, bool)

    def reflected(self) -> Process:
        """Itself."""
        return self


def joined(model: Process, beside: Process, births: Births, births_by_firing: list[Births]) -> Assembled:
    """The model's nodes and then those `beside` it, which have the same clocks and take the births."""
    clocks = [
        replace(
            own,
            started=np.append(own.started, other.started),
            firing=_side_by_side(own.firing, other.firing, born),
            speed=np.append(own.speed, other.speed),
            copies=None
            if own.copies is None or other.copies is None
            else np.append(own.copies, other.copies),
        )
        for own, other, born in zip(model.clocks, beside.clocks, births_by_firing, strict=True)
    ]
    start = np.append(model.start, np.zeros(beside.graph.size))
    both = Assembled(_side_by_side(model.graph, beside.graph, births), clocks, start)
    both.space = model.space
    return both


def _side_by_side(first: Graph, second: Graph, births: Births) -> Graph:
    shift = first.size
    return Graph.from_edges(
        shift + second.size,
        np.concatenate([first.sources(), births.sources, shift + second.sources()]),
        np.concatenate([first.targets, shift + births.targets, shift + second.targets]),
        np.concatenate([first.weights, RARE * births.weights, second.weights]),
    )
