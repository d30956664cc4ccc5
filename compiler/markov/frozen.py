"""The process near a level past the cut-off, with its rates held at their values there.

What is left is a Markov additive process (Asmussen (2003), chapter XI):
a chain of phases, each of whose moves adds a jump to the level. A phase is the values of the other
variables, and the level's remainder if the model looks at that. A *rung* is one of the levels tried.
"""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.magnitudes import values_in
from sojourn.compiler.ir.model import Flat
from sojourn.compiler.ir.terms import Term, walk
from sojourn.compiler.markov.steps import Steps, first_instant, steps_from
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Flags, Floats

_LONGEST_PERIOD = 120
"""Each remainder multiplies the phases, so a longer period is not followed."""
_MOST_ROUNDS = 64
"""Of the search for phases that the seeds lead to."""
_MOST_NEW_PHASES = 4000
"""The search also stops once it has added this many, since each level's chain must be solved."""
_LARGEST = 2.0**62
"""Levels and jumps are capped here, so that an infinite one still has a remainder and a square."""
_MIXERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9)
"""Multipliers of SplitMix (Steele, Lea and Flood (2014))."""


class Edges(NamedTuple):
    """One entry for each move."""

    rung: Indices
    """The position of its level."""
    source: Indices
    target: Indices
    outcome: Indices
    """-1 for a clock's change of stage."""
    rate: Floats
    jumps: Floats
    """A column for each variable of the direction."""
    ends: Flags
    """Whether it ends a trip past the cut-off, by a stop or by a leap back. It then has no jump or target."""
    clipped: Flags
    """Whether it would take another variable past its cut-off, or to a phase that was not followed."""

    def only(self, kept: Flags | Indices) -> "Edges":
        """The moves that are marked, or that are at these positions."""
        return Edges._make(column[kept] for column in self)


@dataclass(frozen=True)
class Frozen:
    """The chains of phases at several levels."""

    phases: Floats
    """One to a row."""
    live: Flags
    """By rung and phase: whether the process can be there, and has not stopped."""
    settled: Flags
    """By rung and phase: whether it is live, and time passes there."""
    edges: Edges
    disturbed: frozenset[int] = frozenset()
    """The events whose clocks belong to jobs, and may be lost with them in a way that the phases hide."""


@dataclass(frozen=True)
class Direction:
    """Some unbounded variables go far out together, while the others keep to their cut-offs."""

    instance: Instance
    variables: tuple[int, ...]
    cuts: Mapping[int, int]
    stops: tuple[tuple[Term, Evaluator], ...] = ()
    """Conditions that end a passage."""

    @functools.cached_property
    def full_period(self) -> int:
        """The least common multiple of the moduli by which the events or the stops divide the level."""
        instance = self.instance
        moduli = [instance.constants.or_nan(term) for term in model_moduli(instance.flat, self.variables)]
        for stop, constants in self.stops:
            moduli += [constants.or_nan(term) for term in _moduli([stop], self.variables)]
        return math.lcm(*(int(abs(m)) for m in moduli if m and m.is_integer()))

    @property
    def period(self) -> int:
        """The level's remainder by this is part of the phase."""
        return 1 if self.skips_remainders else self.full_period

    @property
    def skips_remainders(self) -> bool:
        """Whether the period is too long to follow, so that probes may all miss a level that recurs."""
        return self.full_period > _LONGEST_PERIOD

    def phases_of(self, states: Floats) -> Floats:
        """Each state's phase: its far variables become remainders, and the others keep to their cut-offs."""
        phases = np.round(states)
        for variable, cut in self.cuts.items():
            column = np.minimum(phases[:, variable], _LARGEST)
            phases[:, variable] = column % self.period if variable in self.variables else column.clip(max=cut)
        # Adding 0 turns -0.0 into 0.0, so that equal phases have equal bits.
        return phases + 0.0

    def states_at(self, levels: Floats, phases: Floats) -> Floats:
        """For each level, the first state at or above it with the phase in the same row."""
        states = phases.copy()
        for variable in self.variables:
            states[:, variable] = levels + (phases[:, variable] - levels) % self.period
        return states

    def stopped(self, states: Floats) -> Flags:
        """By state: whether it is settled, and a passage ends there."""
        stopped = np.zeros(len(states), bool)
        for term, constants in self.stops:
            stopped |= values_in(term, constants, states) == 1
        if stopped.any():
            stopped &= first_instant(self.instance, states) < 0
        return stopped

    def freeze(self, levels: Floats, seeds: Floats, rounds: int = _MOST_ROUNDS) -> Frozen:
        """The chains at these levels, on the distinct phases `seeds` and on those that they lead to."""
        phases = seeds
        moves = []
        visited = np.ones((len(levels), len(seeds)), bool)
        rungs, sources = np.nonzero(visited)
        timed = []
        stopped = []
        disturbed: set[int] = set()
        for _ in range(rounds):
            states = self.states_at(levels[rungs], phases[sources])
            over = self.stopped(states)
            stopped.append((rungs[over], sources[over]))
            rungs, sources, states = rungs[~over], sources[~over], states[~over]
            waits = first_instant(self.instance, states) < 0
            timed.append((rungs[waits], sources[waits]))
            steps = steps_from(self.instance, states)
            disturbed |= _disturbed(self.instance, states, steps)
            edges, phases = self._edges(rungs, sources, steps, phases)
            moves.append(edges)
            visited = np.pad(visited, ((0, 0), (0, len(phases) - visited.shape[1])))
            fresh = np.zeros_like(visited)
            fresh[edges.rung, edges.target] = True
            fresh &= ~visited
            if not fresh.any() or len(phases) > len(seeds) + _MOST_NEW_PHASES:
                break
            visited |= fresh
            rungs, sources = np.nonzero(fresh)
        edges = Edges(*map(np.concatenate, zip(*moves, strict=True)))
        # A move to a phase that the search did not follow stays where it is.
        astray = fresh[edges.rung, edges.target]
        edges = edges._replace(
            target=np.where(astray, edges.source, edges.target), clipped=edges.clipped | astray
        )
        settled = np.zeros_like(visited)
        for nodes in timed:
            settled[nodes] = True
        for nodes in stopped:
            visited[nodes] = False
        return Frozen(phases, visited, settled, edges, frozenset(disturbed))

    def _edges(self, rungs: Indices, sources: Indices, steps: Steps, phases: Floats) -> tuple[Edges, Floats]:
        """The moves that these steps make, and the phases with any new ones added."""
        ends = self.stopped(steps.after)
        clipped = np.zeros(len(ends), bool)
        back = np.ones(len(ends), bool)
        for variable, cut in self.cuts.items():
            after = steps.after[:, variable]
            if variable in self.variables:
                # Frozen rates would mislead after a fall of half the way down.
                back &= (after <= cut) & (-steps.change[:, variable] >= after - self.instance.low[variable])
            else:
                clipped |= after > cut
        ends |= back
        source = sources[steps.source]
        target = source.copy()
        target[~ends], phases = numbered(self.phases_of(steps.after[~ends]), phases)
        jumps = np.where(ends[:, None], 0.0, steps.change[:, self.variables].clip(-_LARGEST, _LARGEST))
        edges = Edges(rungs[steps.source], source, target, steps.outcome, steps.rate, jumps, ends, clipped)
        return edges, phases


def _disturbed(instance: Instance, states: Floats, steps: Steps) -> set[int]:
    if not any(queue.owns_clocks for queue in instance.flat.queues):
        return set()
    from sojourn.compiler.markov.jobs.far_owners import disturbed_clocks

    return disturbed_clocks(instance, states, steps)


def signatures(frozen: Frozen) -> Indices:
    """By level: a number that is the same where the chains are."""
    edges = frozen.edges
    rows = np.column_stack([edges.source, edges.target, edges.outcome, edges.rate, edges.jumps, edges.ends])
    sums = np.zeros(len(frozen.live), np.uint64)
    np.add.at(sums, edges.rung, fingerprints(rows))
    return sums


def numbered(rows: Floats, known: Floats) -> tuple[Indices, Floats]:
    """The position of each row among the distinct rows `known`, and those with any new ones appended."""
    both = np.concatenate([known, rows])
    _, first, group = np.unique(fingerprints(both), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[group[len(known) :]], both[first[order]]


def distinct(rows: Floats) -> Floats:
    """The rows without repeats, in the order in which they first occur."""
    return numbered(rows, rows[:0])[1]


def fingerprints(rows: Floats) -> Indices:
    """64 bits for each row, which are equal for equal rows. Sorting these is quicker than sorting rows."""
    mixed = np.zeros(len(rows), np.uint64)
    for column in (rows + 0.0).T:
        mixed ^= np.ascontiguousarray(column).view(np.uint64)
        for factor in _MIXERS:
            mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(factor)
    return mixed


@functools.lru_cache(maxsize=64)
def model_moduli(flat: Flat, variables: tuple[int, ...]) -> list[Term]:
    """The constants by which the model's own terms take remainders of these variables."""
    return _moduli(flat.dynamic_terms(), variables)


def _moduli(terms: Iterable[Term], variables: tuple[int, ...]) -> list[Term]:
    """The constants m of each `x % m` whose x reads one of the variables."""
    return [
        term.args[1]
        for term in walk(terms, lambda part: part.is_constant)
        if term.op == "mod"
        and not term.is_constant
        and term.args[1].is_constant
        and any(part.op == "var" and part.value in variables for part in walk(term.args[:1]))
    ]
