"""The reachable states of a model, settled or not, and the steps between them."""

import logging
import math
from collections.abc import Mapping

import numpy as np

from sojourn.compiler.codegen import faults
from sojourn.compiler.codegen.events import program_of
from sojourn.compiler.codegen.step import Fault
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import PARAM, Term
from sojourn.compiler.markov import races, search
from sojourn.compiler.markov.graph import Graph
from sojourn.compiler.markov.listing import Listing
from sojourn.compiler.markov.lookout import Lookout
from sojourn.compiler.markov.search import DONE, EDGES, FOUND, PAST_CUT, Packing, Store
from sojourn.compiler.markov.store import bytes_needed, field, packing_for
from sojourn.grammar.base import progress
from sojourn.grammar.base.array_types import Flags, Floats, Ints, Longs
from sojourn.grammar.base.diagnostics import SojournError, SolveError, SpecError
from sojourn.grammar.base.machine import check_memory
from sojourn.grammar.base.refusals import TooLarge

_log = logging.getLogger(__name__)

_KEPT_COLUMNS = 100_000
"""A space of up to this many states keeps its variables' values unpacked."""
_KEPT_TERMS = 1000
"""A space of up to this many states also keeps the values of terms, for the next point of a sweep."""
_EXCERPT_EDGES_A_STATE, _EXCERPT_STATES = 1000, 1000
"""An excerpt is meant to be cheap, and several draws in one update can give each state millions of edges. So
it also ends at this many edges for each state asked for, reckoning with at least this many states."""
_MOST_STATES = 2**30
"""States are numbered in 32 bits, and the hash table has twice as many slots."""


class StateSpace:
    """States are numbered in breadth-first order from the start, which is 0.

    An edge from a settled state weighs rate times chance; one from a vanishing state, where an instant event
    is enabled, weighs its chance. If steps pass a cut-off, one last state, `beyond`, stands for their
    targets.
    """

    def __init__(self, instance: Instance, packing: Packing, store: Store) -> None:
        self.instance = instance
        self.program = program_of(instance.flat)
        status: list[int] = store.status.tolist()
        found, edges = status[FOUND], status[EDGES]
        self.beyond = found if status[PAST_CUT] else None
        self.size = found + status[PAST_CUT]
        self.packing = packing
        self.expanded = status[DONE]
        """States from this number on have no edges yet. There are none unless the search was cut short."""
        self.complete = self.expanded == found
        store.vanishing[self.expanded : self.size] = False
        self._keys = store.keys[: self.size * packing.words].reshape(self.size, packing.words)
        store.offsets[self.expanded + 1 : self.size + 1] = edges
        self.graph = Graph(store.offsets[: self.size + 1], store.targets[:edges], store.weights[:edges])
        self.outcomes: Ints = store.outcomes[:edges]
        """By edge, numbered across all events."""
        self.vanishing: Flags = store.vanishing[: self.size]
        self.settled: Flags = ~self.vanishing
        """By state: whether time passes there. It does not in a vanishing state, nor in `beyond`."""
        self._columns: dict[int, Floats] = {}
        self._terms: dict[Term, Floats] = {}
        """The values in the settled states of the terms that were evaluated here and name no parameter."""
        self._earlier_terms: dict[Term, Floats] = {}
        if self.beyond is not None:
            self.settled[self.beyond] = False
            self.graph.targets[self.graph.targets == search.BEYOND] = found
            self._keys[found] = self._keys[0]

    def adopt(self, earlier: "StateSpace") -> None:
        """Keep all that is known about an earlier space, if only the weights differ."""
        pairs = zip(self._structure(), earlier._structure(), strict=True)
        if self.size == earlier.size and all(a.tobytes() == b.tobytes() for a, b in pairs):
            self.graph = earlier.graph.reweighted(self.graph.weights)
            self._columns = earlier._columns
            self._earlier_terms = earlier._terms

    def _structure(self) -> tuple[Ints | Longs | Flags, ...]:
        packing, graph = self.packing, self.graph
        return self._keys, self.settled, packing.low, packing.mask, graph.offsets, graph.targets

    def column(self, variable: int) -> Floats:
        """The variable's value in every state."""
        if variable in self._columns:
            return self._columns[variable]
        values = field(self.packing, self._keys, variable).astype(float)
        values += self.packing.low[variable]
        if self.size <= _KEPT_COLUMNS:
            self._columns[variable] = values
        return values

    def state(self, number: int) -> list[float]:
        """The value of every variable in one state."""
        values = np.empty(len(self.packing.low))
        search.unpack(self.packing, self._keys[number], values, len(values))
        return list(values.tolist())

    def evaluate(self, term: Term, constants: Evaluator, needed: Flags | None = None) -> Floats:
        """The term in every state.

        It must be finite where `needed`, by default in settled states, and is 0 elsewhere.
        """
        needed = self.settled if needed is None else needed
        if term.uses & PARAM or needed is not self.settled or self.size > _KEPT_TERMS:
            return self._evaluate(term, constants, needed)
        values = self._earlier_terms.get(term)
        if values is None:
            values = self._evaluate(term, constants, needed)
        self._terms[term] = values
        return values.copy()

    def _evaluate(self, term: Term, constants: Evaluator, needed: Flags) -> Floats:
        values = np.where(needed, evaluate_over(term, constants, self.column, self.size), 0.0)
        if not np.isfinite(values).all():
            number = int(np.argmin(np.isfinite(values)))
            fault = faults.undefined_in_state(
                term, constants, self.instance, self.state(number), self.path_to(number)
            )
            raise self.judged(fault, number)
        return values

    @property
    def known_settled(self) -> Flags:
        """`settled`, less the last states of a search that was cut short, which may yet prove to vanish."""
        return self.settled & (np.arange(self.size) < self.expanded)

    def events(self) -> Ints:
        """The event of each edge."""
        return self.program.event_of[self.outcomes]

    def path_to(self, number: int) -> list[str]:
        """A shortest sequence of events from the start."""
        return [self.instance.flat.events[event].label for _, event in self._firings_to(number)]

    def judged(self, fault: SpecError, number: int, event: int | None = None) -> SojournError:
        """What to raise for a fault of this state, or of this event's firing there. See `races`."""
        if not races.has_deadlines(self.instance):
            return fault
        firings = self._firings_to(number) + ([] if event is None else [(number, event)])
        return races.judged(fault, self.instance, [(self.state(each), fired) for each, fired in firings])

    def _firings_to(self, number: int) -> list[tuple[int, int]]:
        """The state and the event of each firing on a shortest path from the start."""
        edges = np.arange(len(self.outcomes))
        first_edge = np.zeros(self.size, np.int64)
        first_edge[self.graph.targets[::-1]] = edges[::-1]
        sources = self.graph.sources()
        events = self.events()
        firings = []
        while number:
            edge = first_edge[number]
            number = int(sources[edge])
            firings.append((number, int(events[edge])))
        return firings[::-1]


def explore(
    instance: Instance, max_states: int, cuts: Mapping[int, int] | None = None, excerpt: bool = False
) -> StateSpace:
    """Find the reachable states; `cuts` gives the highest value to follow for each unbounded variable.

    Past `max_states` comes a refusal or, with `excerpt`, an incomplete space. A space that is far past the
    limit, the memory or the allowance is refused long before it is listed.
    """
    for variable in instance.flat.variables:
        if variable.kind == "real":
            raise SolveError.at(
                variable.span,
                f"`{variable.label}` is real, so there are no states to count",
                "use --method diffusion",
            )
    packing = packing_for(tuple(instance.low), _highs(instance, cuts))
    listing = Listing(instance, packing)
    most_states = min(max_states, _MOST_STATES)
    lookout = Lookout(listing, most_states, state_bound(instance, cuts))
    with progress.task("Exploring states") as update:
        while listing.done < listing.found:
            listing.extend()
            if listing.step.fault[0]:
                raise _fault_of(listing)
            if listing.found > most_states:
                if excerpt:
                    break
                raise too_many_states(max_states)
            if excerpt and listing.edges_tried > _EXCERPT_EDGES_A_STATE * max(max_states, _EXCERPT_STATES):
                break
            check_memory(bytes_needed(packing, listing.found, listing.edges_tried), "the state space")
            fewest = listing.found if excerpt else lookout.look_ahead()
            if fewest > most_states:
                raise too_many_states(max_states, fewest)
            update(listing.done, None)
    space = StateSpace(instance, packing, listing.store)
    with np.errstate(over="ignore"):
        total = space.graph.weights.sum()
    if not math.isfinite(total):
        raise SpecError.at(None, "the rates add up to more than the limit on number size, 1e308")
    _log.debug("listed %s states and %s edges", listing.found, listing.edges)
    return space


def _fault_of(listing: Listing) -> SojournError:
    """The error for the fault that has stopped the search."""
    space = StateSpace(listing.instance, listing.packing, listing.store)
    fault = faults.explain(listing.program, listing.instance, listing.step, space.path_to(listing.done))
    kind, where = listing.step.fault.tolist()
    if kind in (Fault.UPDATE, Fault.POLICY):
        return space.judged(fault, listing.done, int(listing.program.event_of[where]))
    return space.judged(fault, listing.done, where if kind == Fault.CHANCE else None)


def state_bound(instance: Instance, cuts: Mapping[int, int] | None = None) -> float:
    """The most states that the ranges allow: infinite if a variable is real, or unbounded and not cut off."""
    highs = _highs(instance, cuts)
    states = 1.0
    for position, variable in enumerate(instance.flat.variables):
        if variable.kind == "real":
            return math.inf
        states *= highs[position] - instance.low[position] + 1
    return states


def too_many_states(max_states: int, fewest: int | None = None) -> TooLarge:
    """The refusal at the limit on states; `fewest` is a lower bound on their number, if one is known."""
    message = f"the model is past the limit on states, {max_states:,}"
    if fewest is not None:
        # Three digits, rounded down so that it is still a lower bound.
        unit = 10 ** max(0, len(str(fewest)) - 3)
        message += f": a sample shows at least {fewest // unit * unit:,}"
    return TooLarge.at(None, message, "raise it with --max-states, or use --method simulate")


def _highs(instance: Instance, cuts: Mapping[int, int] | None) -> tuple[float, ...]:
    if not cuts:
        return tuple(instance.high)
    return tuple(cuts.get(position, high) for position, high in enumerate(instance.high))
