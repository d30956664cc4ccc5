"""Writes one clock's progress into the nodes of a process. `copies` says what that progress can be."""

from dataclasses import replace

import numpy as np

from sojourn.compiler.ir.distributions import Phases
from sojourn.compiler.ir.model import Event
from sojourn.compiler.markov.copies import Alternating, ByAge, Copies, Matrix, Multiset
from sojourn.compiler.markov.graph import Numbers, add_up, groups
from sojourn.compiler.markov.vanishing import PHASE_CHANGE, Indices, Moves
from sojourn.grammar.base import cost
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import NotCovered

SINGLE_PHASE = Phases(np.ones(1), np.zeros((1, 1)), np.ones(1))
"""Stands for a general time, of which a node records only whether the clock has started."""
_MOST_COMBINATIONS = 200_000
"""Of one clock's copies and their phases."""
_ENTRY_SECONDS = 1.5e-7
"""To build and prune one node or edge."""
_NODE_BYTES = 100
"""For each node and each edge, while the arrays are put together."""


def with_clock(
    moves: Moves, event: int, clock: Copies, running: Indices, speed: Numbers, max_states: int
) -> tuple[Moves, Indices]:
    """Splits each node by the phases of the event's copies, and each edge by what it does to them.

    `running` is the number of enabled copies by node. The event's edges weigh copies times speed. Beside the
    moves comes, for each old node, the first of its new ones; they are in the order of the options.
    """
    own = moves.events == event
    before, after = running[moves.sources], running[moves.targets]
    sizes = _sizes(clock, running, max_states)
    entries = float(sizes[moves.sources].sum() + sizes.sum())
    check_memory(_NODE_BYTES * entries, "the model with its phases")
    cost.charge(_ENTRY_SECONDS * entries, f"following the phases of clocks through {sizes.sum():,} states")
    first = np.cumsum(sizes) - sizes
    counts = clock.most + 1
    lost = _losses(moves, event, clock)
    parts = []
    for edges in groups(((before * counts + after) * counts + lost) * 2 + own):
        one = edges[0]
        change = clock.along_edge(int(before[one]), int(after[one]), bool(own[one]), int(lost[one]))
        sources, targets = first[moves.sources[edges]], first[moves.targets[edges]]
        parts.append(_kronecker(change, sources, targets, edges, moves.weights[edges]))
    start = np.zeros(sizes.sum(), moves.start.dtype)
    progress = np.zeros(sizes.sum(), int)
    for nodes in groups(running):
        k = int(running[nodes[0]])
        moving = nodes[speed[nodes] != 0]
        no_edge = np.full(len(moving), len(own))
        parts.append(_kronecker(clock.advancing(k), first[moving], first[moving], no_edge, speed[moving]))
        if moves.start[nodes].any():
            _, options, chances = clock.starting(k)
            start[np.add.outer(first[nodes], options)] = np.outer(moves.start[nodes], chances)
        codes = clock.codes(k)
        progress[np.add.outer(first[nodes], np.arange(len(codes)))] = codes
    sources, targets, origins, weights = map(np.concatenate, zip(*parts, strict=True))
    written = replace(
        moves,
        sources=sources,
        targets=targets,
        events=np.append(moves.events, PHASE_CHANGE)[origins],
        weights=weights,
        start=start,
        states=moves.states.repeat(sizes),
        progress={other: column.repeat(sizes) for other, column in moves.progress.items()}
        | {event: progress},
        lost={other: np.append(column, 0)[origins] for other, column in moves.lost.items() if other != event},
        restarts={other: np.append(column, False)[origins] for other, column in moves.restarts.items()},
    )
    return written, first


def _losses(moves: Moves, event: int, clock: Copies) -> Indices:
    """By edge, how many of the event's copies it drops, whether or not they are still enabled."""
    lost: Indices = np.minimum(moves.lost.get(event, np.zeros(len(moves.events), int)), clock.most)
    if event in moves.restarts:
        lost[moves.restarts[event]] = clock.most
    if isinstance(clock, Alternating) and clock.most == 1:
        # After its own firing either colour will do. Clocks that change theirs together make fewer nodes.
        own = moves.events == event
        lost[own] = np.any(
            [column[own] for other, column in moves.restarts.items() if other != event], axis=0
        )
    return lost


def several_general_copies(event: Event) -> NotCovered:
    """The refusal of a time without phases of which more than one copy holds progress."""
    return NotCovered.at(
        event.span, f"several copies of `{event.label}` run at once, and its time has no phases"
    )


def speeds(moves: Moves, event: int, running: Indices) -> Numbers:
    """By node, that of each of the event's copies, read from the weights of its edges."""
    own = moves.events == event
    speed: Numbers = add_up(moves.sources[own], moves.weights[own], len(running)) / np.maximum(running, 1)
    return speed


def copies_for(moves: Moves, event: int, phases: Phases, resume: bool, running: Indices) -> Copies:
    """The simplest copies that will do for the event along these moves."""
    most = int(running.max())
    before, after = running[moves.sources], running[moves.targets]
    unfired = before - (moves.events == event)
    restarts = moves.restarts.get(event, np.zeros(len(before), bool))
    loses_copies = (after < unfired) & ~restarts
    suspends = resume and event not in moves.lost and bool(loses_copies.any())
    may_be_held = (unfired > 0) | (suspends & (before == 0))
    is_cut_short = restarts | (moves.lost.get(event, 0) > 0)
    if phases is SINGLE_PHASE and (most > 1 or (is_cut_short & may_be_held & (after > 0)).any()):
        return Alternating(phases, most, suspends)
    drops_only_some = event not in moves.lost and bool((loses_copies & (after > 0)).any())
    if most <= 1 or suspends or drops_only_some:
        return ByAge(phases, most, suspends)
    return Multiset(phases, most)


def _sizes(clock: Copies, running: Indices, max_states: int) -> Indices:
    """How many nodes each node becomes. Refuses too many."""
    levels, level_of = np.unique(running, return_inverse=True)
    counts = [clock.count(k) for k in levels.tolist()]
    if sum(counts) > _MOST_COMBINATIONS:
        raise NotCovered.at(
            None, f"a clock's copies have more than {_MOST_COMBINATIONS:,} combinations of phases"
        )
    sizes = np.array(counts, int)[level_of]
    if sizes.sum() > max_states:
        raise NotCovered.at(
            None,
            f"with its clocks' phases the model is past the limit on states, {max_states:,}",
            "raise it with --max-states",
        )
    return sizes


def _kronecker(
    change: Matrix, sources: Indices, targets: Indices, origins: Indices, weights: Numbers
) -> tuple[Indices, Indices, Indices, Numbers]:
    """The Kronecker product of edges with a change. Each end is given as the first of its new nodes."""
    rows, columns, factors = change
    return (
        np.add.outer(sources, rows).ravel(),
        np.add.outer(targets, columns).ravel(),
        origins.repeat(len(rows)),
        np.outer(weights, factors).ravel(),
    )
