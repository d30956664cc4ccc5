"""Gives stages to those clocks of a frozen chain whose drift an exponential time would get wrong."""

import numpy as np

from sojourn.compiler.codegen.events import program_of
from sojourn.compiler.ir.distributions import Exponential, Law, Phases
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.markov.frozen import Edges, Frozen
from sojourn.compiler.markov.vanishing import Indices, restarting_outcomes
from sojourn.grammar.base.array_types import Flags, Floats

_MOST_PHASES = 200
"""Of the frozen chain, which is solved densely at each of many levels."""
_MOST_STAGES = 12
"""Of a stand-in for a regular time."""
_WILD_SCV = 100.0
"""Of a stand-in for a time with no variance."""


def sensitive_clocks(instance: Instance, frozen: Frozen) -> list[int]:
    """The events whose times matter to the drift by more than their means.

    A time does not if it is a renewal process that the phases do not depend on, or if nothing else changes
    the phase while it runs, so that the phases are semi-Markov. It does if it can be lost with its job.
    Where any clock is restarted they all do, since its progress is a phase that the frozen chain hides.
    """
    edges = frozen.edges
    sensitive = []
    switches = (edges.source != edges.target) | edges.ends
    has_restarts = any(_restarting(instance, edges, position).any() for position in instance.laws)
    for position, law in instance.laws.items():
        own, runs = _running(instance, frozen, position)
        clock = instance.flat.events[position].clock
        assert clock
        unbroken = clock.resume or bool((runs == frozen.settled).all())
        is_apart = unbroken and not switches[own].any()
        is_interrupted = (switches & ~own & runs[edges.rung, edges.source]).any()
        is_alone = _is_single(instance, position) and not is_interrupted
        is_plain = (is_apart or is_alone) and position not in frozen.disturbed and not has_restarts
        if not isinstance(law, Exponential) and own.any() and not is_plain:
            sensitive.append(position)
    return sensitive


def with_stages(instance: Instance, frozen: Frozen, events: list[int]) -> tuple[Frozen, bool]:
    """Each phase split by the stages of these clocks, and whether those are the clocks' own for them all."""
    is_exact = True
    for position in events:
        law = instance.laws[position]
        stages = law.phases or _stand_in(law)
        fits = _is_single(instance, position) and len(frozen.phases) * len(stages.start) <= _MOST_PHASES
        is_exact &= fits and law.phases is not None and position not in frozen.disturbed
        if fits:
            frozen = _split(instance, frozen, position, stages)
    return frozen, is_exact


def _is_single(instance: Instance, position: int) -> bool:
    """Whether the clock never has more than one copy."""
    clock = instance.flat.events[position].clock
    return clock is not None and clock.copies.op == "const" and bool(clock.copies.value == 1)


def _running(instance: Instance, frozen: Frozen, position: int) -> tuple[Flags, Flags]:
    """An event's edges, and by rung and phase whether it is enabled."""
    edges = frozen.edges
    own = (edges.outcome >= 0) & (program_of(instance.flat).event_of[edges.outcome] == position)
    runs = np.zeros_like(frozen.settled)
    runs[edges.rung[own], edges.source[own]] = True
    return own, runs


def _restarting(instance: Instance, edges: Edges, position: int) -> Flags:
    """By edge: whether it restarts the event's clock, and that has a memory."""
    by_outcome = restarting_outcomes(instance).get(position)
    if by_outcome is None:
        return np.zeros(len(edges.outcome), bool)
    return (edges.outcome >= 0) & by_outcome[edges.outcome]


def _stand_in(law: Law) -> Phases:
    """An Erlang time, or a balanced hyperexponential one (Whitt, 1982), with the mean and about the scv."""
    if law.scv > 1:
        scv = law.scv if law.has_moment(2) else _WILD_SCV
        chance = (1 + np.sqrt((scv - 1) / (scv + 1))) / 2
        start = np.array([chance, 1 - chance])
        return Phases(start, np.zeros((2, 2)), 2 * start / law.mean)
    count = round(1 / max(law.scv, 1 / _MOST_STAGES))
    return Phases.in_series(count, law.mean)


def _split(instance: Instance, frozen: Frozen, position: int, stages: Phases) -> Frozen:
    """Splits each phase by one clock's stages. A clock that is off holds the stage that it will start in."""
    edges = frozen.edges
    size = len(stages.start)
    mean = instance.laws[position].mean
    own, runs = _running(instance, frozen, position)
    clock = instance.flat.events[position].clock
    assert clock
    dropped = ~own & (frozen.settled & ~runs)[edges.rung, edges.target] & (not clock.resume)
    dropped |= ~own & _restarting(instance, edges, position)
    # A change of stage keeps the phase and the level, and comes at the speed of the clock.
    firing = edges.only(own)
    no = np.zeros(len(firing.rate), bool)
    advancing = firing._replace(
        target=firing.source, outcome=np.full(len(no), -1), jumps=0 * firing.jumps, ends=no, clipped=no
    )

    def combined(moves: Edges, change: Floats) -> Edges:
        before, after = np.nonzero(change)
        each = moves.only(np.arange(len(moves.rate)).repeat(len(before)))

        def staged(phases: Indices, stage: Indices) -> Indices:
            return np.asarray(phases * size + np.tile(stage, len(moves.rate)))

        source = staged(each.source, before)
        target = np.where(each.ends, source, staged(each.target, after))
        rate = each.rate * np.tile(change[before, after], len(moves.rate))
        return each._replace(source=source, target=target, rate=rate)

    parts = [
        combined(firing, mean * np.outer(stages.ends, stages.start)),
        combined(advancing, mean * stages.moves),
        combined(edges.only(dropped), np.tile(stages.start, (size, 1))),
        combined(edges.only(~own & ~dropped), np.eye(size)),
    ]
    return Frozen(
        frozen.phases.repeat(size, axis=0),
        frozen.live.repeat(size, axis=1),
        frozen.settled.repeat(size, axis=1),
        Edges(*map(np.concatenate, zip(*parts, strict=True))),
        frozen.disturbed,
    )
