"""Which frequencies a process can still show at a time, judged from its clocks and rates alone.

A stage with mean m and squared variation c multiplies a wave of frequency ω by about exp(-ω² c m² / 2). Up
to time t such stages leave exp(-ω² c m t / 2) of it, so past a frequency that follows from this, nothing is
left. Below that, a rhythm made of these stages shows at their own frequency 2π / m or a lower one.
"""

import math

import numpy as np

from sojourn.compiler.markov.connectivity import classes
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.process import GeneralClock, Process
from sojourn.runtime.exact.regenerative.quadrature import span_of
from sojourn.runtime.exact.regenerative.ticks import Lattice

_GONE = 40.0
"""exp(-_GONE) of a wave is nothing."""
_NARROW = 0.1
"""A time with a smaller squared variation can carry a pulse from its start to its end."""
_FINEST_LATTICE = 1e7
"""Units in the horizon. With more, the next kink is too near to tell from one at the horizon itself."""
_HARMONICS = 2
"""A search goes this many times past a clock's own frequency. Its later harmonics are then in view."""
_MUCH_LONGER = 4
"""A clock this many times longer than another in the same cycle sets the rhythm."""


def least_frequency(process: Process, time: float) -> float:
    """A search for waves may stop at the first quiet band above this frequency, and no sooner."""
    recurring = [clock for clock in process.clocks if _shortest_life(clock) and _recurs_alone(process, clock)]
    return max(
        [frequency_of_moves(process.graph, time), *(_frequency_of(clock, time) for clock in recurring)]
    )


def least_frequency_in_a_row(process: Process, time: float) -> float:
    """The same where lives may follow each other through distinct nodes, as the services ahead of a job do.

    A time with squared variation c keeps a wave as well as 1 / c phases would, and counts as so many nodes.
    """
    limits = [frequency_of_moves(process.graph, time)]
    for clock in process.clocks:
        phases = max(1.0, 1 / clock.law.scv) if clock.law.scv else math.inf
        limits.append(min(_frequency_of(clock, time), _sector(process.graph.size * phases, time)))
    return max(limits)


def frequency_of_moves(graph: Graph, time: float) -> float:
    """The highest that the exponential moves alone can still show."""
    fastest = float(graph.exit_rates().max())
    return min(math.sqrt(2 * _GONE * fastest / time), _sector(graph.size, time), 2 * fastest)


def _sector(nodes: float, time: float) -> float:
    """n nodes have eigenvalues an angle π / n off the imaginary axis or more (Dmitriev and Dynkin, 1945)."""
    return _GONE * nodes / (math.pi * time)


def _frequency_of(clock: GeneralClock, time: float) -> float:
    life = _shortest_life(clock)
    spread = clock.law.scv * life * time
    gone = math.sqrt(2 * _GONE / spread) if spread else math.inf
    return min(gone, _HARMONICS * 2 * math.pi / life)


def is_sharp(clock: GeneralClock) -> bool:
    """Whether its time has a jump or a narrow peak away from 0."""
    return bool(clock.law.breaks) or clock.law.scv < _NARROW


def longest_delay(process: Process) -> float:
    """The longest that one clock can hold back a pulse."""
    sharp = [clock for clock in process.clocks if is_sharp(clock)]
    return max((span_of(c.law) / float(c.speed[c.speed > 0].min()) for c in sharp), default=0.0)


def may_break_at(process: Process, time: float) -> bool:
    """Whether the time is a sum of breaks in the clocks' distributions, where curves jump or bend."""
    lengths = [
        end / speed
        for clock in process.clocks
        for speed in np.unique(clock.speed[clock.speed > 0]).tolist()
        for end in clock.law.breaks
    ]
    # Lengths with no common measure still leave a break at each multiple of one of them.
    groups = [lengths, *([length] for length in lengths)] if lengths else []
    moments = [Lattice(group).moment(time) for group in groups]
    return any(not moment.rest and moment.whole <= _FINEST_LATTICE for moment in moments)


def _shortest_life(clock: GeneralClock) -> float:
    return span_of(clock.law) / float(clock.speed.max())


def _recurs_alone(process: Process, clock: GeneralClock) -> bool:
    """Whether it can fire again and again without a much longer clock between, to set the rhythm."""
    others = [each for each in process.clocks if _shortest_life(each) <= _MUCH_LONGER * _shortest_life(clock)]
    steps = sum((each.firing.matrix() for each in others), process.graph.matrix())
    of_node = classes(Graph.from_matrix(steps)).of_state
    return bool((of_node[clock.firing.sources()] == of_node[clock.firing.targets]).any())
