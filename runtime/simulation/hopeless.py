"""Finds the states from which a path need not go on, since its target is out of reach."""

import contextlib
import math

import numpy as np

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import TIME
from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.exploration import StateSpace, explore
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.simulation.kernel.tallies import (
    COUNT,
    REACH,
    TOTAL,
)
from sojourn.runtime.simulation.tally import Tally
from sojourn.runtime.simulation.timeless import may_be_positive, timeless

_MOST_MAPPED_STATES = 50_000
"""A larger model is not searched for states that cannot reach a target."""
_MAPPED_LEVELS = 64
"""In that search, unbounded variables are cut off this far above their start."""

_States = dict[int, frozenset[bytes]]


def hopeless_states(instance: Instance, tallies: list[Tally]) -> tuple[_States, _States]:
    """By tally: the states that decide it without its target, and those of them that make it infinite.

    A path that circles for ever without its target can be ended only by looking at the graph, which is done
    where the model is small enough. A count is decided once its events can fire no more, or must for ever.
    """
    targets = {
        position: tally.target
        for position, tally in enumerate(tallies)
        if tally.target and tally.kind in (TOTAL, COUNT, REACH) and tally.time == math.inf
    }
    hopeless: _States = {}
    endless: _States = {}
    mapped = timeless(instance) if targets else None
    if mapped is None:
        return hopeless, endless
    cuts = {variable: int(instance.initial[variable]) + _MAPPED_LEVELS for variable in instance.unbounded}
    with contextlib.suppress(SojournError):
        space = explore(mapped, _MOST_MAPPED_STATES, cuts)
        beyond = ~(space.settled | space.vanishing)
        for position, target in targets.items():
            tally = tallies[position]
            possible = may_be_positive(target.term) if target.term.uses & TIME else target.term
            goals = beyond | (space.evaluate(possible, target.constants) != 0)
            silent = np.zeros(space.size, bool)
            if tally.events is not None:
                firing = beyond.copy()
                firing[
                    space.graph.sources()[np.isin(space.program.event_of[space.outcomes], tally.events)]
                ] = True
                silent = ~can_reach(space.graph, firing)
            lost = _keys(space, ~can_reach(space.graph, goals | silent))
            if tally.kind == COUNT and instance.flat.reads_time:
                # A rate may die out, so an event that can always fire need not do so for ever.
                lost = frozenset()
            if lost or silent.any():
                hopeless[position] = lost | _keys(space, silent)
                endless[position] = frozenset() if tally.kind == REACH else lost
    return hopeless, endless


def _keys(space: StateSpace, states: Flags) -> frozenset[bytes]:
    return frozenset(np.array(space.state(each), float).tobytes() for each in np.flatnonzero(states).tolist())
