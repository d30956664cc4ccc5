"""The ways through one slot, each with its chance as a formula in the spec's own terms."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from sojourn.compiler.codegen.faults import in_state
from sojourn.compiler.ir.terms import ONE, Term, apply
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.compiler.slots.slotted import Slotted

_MOST_EDGES = 500
"""Followed from one state. Past this, the formulas would be too long to read, or instant events loop."""


class Factor(NamedTuple):
    """A term of the spec, and the state in which the slot reads it."""

    term: Term
    state: list[float]


class Path(NamedTuple):
    """Its chance is the product of the factors and of `rest`, which is due to counts and draws."""

    factors: tuple[Factor, ...]
    rest: float


class SlotPaths:
    """Reads the states of a `Slotted` model, whose last variable says whose turn it is."""

    def __init__(self, space: StateSpace) -> None:
        model = space.instance
        assert isinstance(model, Slotted)
        self._space = space
        self._model = model
        self._timed = [event for event in model.source.flat.events if event.rate]

    def leaving(self, state: int) -> dict[int, list[Path]] | None:
        """By the state in which the slot ends. None if there are too many."""
        graph = self._space.graph
        ended: dict[int, list[Path]] = defaultdict(list)
        pending = [(state, Path((), 1.0))]
        edges = 0
        while pending:
            here, path = pending.pop(0)
            for edge in range(graph.offsets[here], graph.offsets[here + 1]):
                edges += 1
                there = int(graph.targets[edge])
                longer = self._extended(path, edge, here, there)
                if self._space.vanishing[there]:
                    pending.append((there, longer))
                else:
                    ended[there].append(longer)
            if edges > _MOST_EDGES:
                return None
        return ended

    def _extended(self, path: Path, edge: int, here: int, there: int) -> Path:
        state = self._space.state(here)
        outcome = self._space.outcomes[edge]
        if self._space.program.event_of[outcome] < len(self._model.source.flat.events):
            terms = [self._space.program.outcomes[outcome].chance]
        else:
            terms = list(self._tossed(state, self._space.state(there)))
        value_of = in_state(self._model.constants, state)
        explained = math.prod(map(value_of.or_nan, terms))
        weight = float(self._space.graph.weights[edge])
        if not explained > 0:
            return Path(path.factors, path.rest * weight)
        factors = [Factor(term, state) for term in terms if term is not ONE]
        return Path((*path.factors, *factors), path.rest * weight / explained)

    def _tossed(self, before: list[float], after: list[float]) -> Iterator[Term]:
        """1 - p for each enabled event that lets its turn pass, and p for one that is to fire."""
        first, last = int(before[-1]), int(after[-1])
        if first == last != 0:
            return
        fired = -1 - last if last < 0 else None
        end = len(self._timed) if last == 0 else abs(last)
        value_of = in_state(self._model.constants, before)
        for index, event in enumerate(self._timed[first:end], first):
            if event.rate and not event.clock and value_of.or_nan(self._model.turns.term(event.guard)) == 1:
                chance = self._model.turns.term(event.rate)
                yield chance if index == fired else apply("sub", ONE, chance)
