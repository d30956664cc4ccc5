"""The model with a single phase for each general time. It shows how the clocks overlap and start.

Fits blur a time at which a distribution jumps. That is harmless if every clock that it meets has a random
offset, since the answer then averages over the blur. Otherwise all fits may agree on a wrong answer, such as
an even chance for constant(1) against constant(1.01). This module declines those models.
"""

import copy
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from sojourn.compiler.codegen.events import enabled_copies, enabled_rate
from sojourn.compiler.ir.distributions import Constant, Density, Exponential, Phases
from sojourn.compiler.ir.distributions.phase_type import PhaseType
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.ages.fits import Family, family_of
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.unbounded.repetition import Repeating, find_repetition
from sojourn.runtime.measures.requests import Request
from sojourn.runtime.options import Options

MOST_STATES = 5000
"""With more, the phases of even the coarsest fits would cost more than a simulation."""
_SHARP_SCV = 0.003
"""A bounded time with less is as good as constant to the first polynomials that are trusted."""
_CLEAR_RATIO = 2.0
"""Even the coarsest fits tell two constants apart if one is so many times the other."""
_KINK_TERMS, _MOST_KINKS = 3, 200
"""A sum of more times than the first is smooth. With more ends than the second, any time is near a sum."""
_WAY_OUT = "use --method simulate, or make one of them `erlang` or `phase_type`"


def with_phases(instance: Instance, phases: Mapping[int, Phases]) -> Instance:
    """The same model, in which these events' times are known only by these phases."""
    other = copy.copy(instance)
    other.laws = instance.laws | {
        event: PhaseType(instance.laws[event].mean, instance.laws[event].scv, phases=each)
        for event, each in phases.items()
    }
    return other


class Sketch:
    """What can be told of the general `events` before any fit is made."""

    def __init__(self, instance: Instance, events: list[int], options: Options) -> None:
        self.instance = instance
        self.options = replace(options, max_states=min(options.max_states, MOST_STATES))
        single = {event: Phases.in_series(1, instance.laws[event].mean) for event in events}
        self.chain = TruncatedChain(with_phases(instance, single), self.options)
        self.process = self.chain.process
        self._rewards = self.chain.rewards
        self.cuts = self.chain.cuts
        """Those of `process`. The search for the `shape` may raise those of the `chain`."""
        self._moves = self.process.moves()
        self.held = {event: self._held(event) for event in events if len(self.speeds(event))}
        """For each general clock that ever runs, by node: how many copies hold progress, or at least."""
        self._bounded = [event for event in self.held if self.length(event) < math.inf]
        self.has_bounded_times = bool(self._bounded)
        self._families: dict[int, Family] = {}
        self.sharp = [event for event in self.held if self._is_sharp(event)]
        """The events whose times are constant, picked, or nearly constant."""
        self.fastest = float(self.process.graph.exit_rates().max())
        """The highest rate at which any node is left."""

    def refusal(self, reason: str) -> NotCovered:
        """Names the clocks that overlap, and adds why fitted phases are no way out."""
        node = int(np.argmax(sum(self.held.values())))
        one, *others = (self.instance.flat.events[e] for e, held in self.held.items() if held[node])
        message = f"several copies of `{one.label}` run at once, and its time has no phases"
        if others:
            message = (
                f"`{one.label}` and `{others[0].label}` run at the same time, and neither time has phases"
            )
        return NotCovered.at(
            (others or [one])[0].span, message, f"phases cannot be fitted: {reason}", _WAY_OUT
        )

    @cached_property
    def shape(self) -> Repeating | None:
        """The blocks of the QBD, if the model is one."""
        if len(self.chain.cuts) != 1 or self.process.space.beyond is None:
            return None
        try:
            return find_repetition(self.chain)
        except SolveError:
            return None

    def may_tie(self) -> bool:
        """Whether two sharp clocks can keep a fixed offset, at which they might run out together.

        A firing that starts one sharp clock only passes its own offset on, so a fixed one needs a step that
        starts two. Copies of one clock may tie, as it does not matter which fires first. Two that never stop
        keep whatever offset they began with.
        """
        for pair in itertools.combinations_with_replacement(self.sharp, 2) if len(self.sharp) > 1 else ():
            if self._start_together(*pair) and not self._ends_well_before(*sorted(pair, key=self.length)):
                return True
        inside = ~self.process.beyond
        are_few = np.less(sum(self.held[event] for event in self.sharp), 2) & inside
        return not can_reach(self.process.graph, are_few)[inside].all()

    def steady_constants(self) -> list[int]:
        """The events with one constant clock that never pauses or changes speed, the longest first."""
        events = [each for each in self.held if isinstance(self.instance.laws[each], Constant)]
        steady = [each for each in events if self._is_steady(each) and self.held[each].max() == 1]
        return sorted(steady, key=lambda each: -self.length(each)) if not self.process.firings else []

    def always_ticks(self, event: int) -> bool:
        """Whether the clock runs from time 0 on, and is never dropped."""
        return bool(self.held[event][~self.process.beyond].all()) and event not in self._moves.restarts

    def check_jumps(self, request: Request, exact: int | None) -> None:
        """Decline a request whose answer may jump as its time grows, since fits give the middle of a jump.

        The `exact` clock is not fitted, but its ticks start others at known times.
        """
        if request.time is None and not request.start:
            return
        moves = self._moves
        sharp = [event for event in self.sharp if event != exact]
        is_pinned = bool(sharp) and any(self.held[event][moves.start != 0].any() for event in self.sharp)
        if request.kind == "at" and request.events is not None:
            may_jump = self.has_bounded_times
        elif not is_pinned or request.start:
            may_jump = is_pinned
        elif request.kind == "total":
            may_jump = request.events is not None and any(
                each in sharp or self.instance.flat.events[each].rate is None for each in request.events
            )
        else:
            rates = self._rewards.of(request, self._rewards.region(request.target)).rate
            changes = (rates[moves.sources] != rates[moves.targets]) & ~self.process.beyond[moves.targets]
            may_jump = bool(changes[np.isin(moves.events, sharp)].any())
        if may_jump:
            raise NotCovered.at(None, "the measure can jump at the moment when a clock runs out")

    def distance_to_a_kink(self, time: float) -> float:
        """From a sum of a few of the moments at which the densities of bounded times jump or bend."""
        ends: set[float] = set()
        for event in self._bounded:
            law = self.instance.laws[event]
            own = law.breaks if isinstance(law, Density) else law.atoms
            ends.update(np.divide.outer(own, self.speeds(event)).ravel().tolist())
        if len(ends) > _MOST_KINKS:
            return 0.0
        sums = np.zeros(1)
        for _ in range(_KINK_TERMS):
            sums = np.unique(np.add.outer(sums, [0.0, *ends]))
        return float(np.abs(sums[1:] - time).min(initial=math.inf))

    @cached_property
    def may_fire_at_a_kink(self) -> bool:
        """Whether a sharp clock can start together with another bounded one, and find it at a fixed age."""
        pairs = itertools.product(self.sharp, self._bounded)
        return any(one != other and self._start_together(one, other) for one, other in pairs)

    def length(self, event: int) -> float:
        """The longest that the event's clock can run, in real time."""
        law = self.instance.laws[event]
        return float((law.support if isinstance(law, Density) else law.atoms)[-1] / self.speeds(event)[0])

    def speeds(self, event: int) -> Floats:
        """Those at which the event's clock runs anywhere, rising."""
        space = self.process.space
        speeds = space.evaluate(enabled_rate(self.instance.flat.events[event]), self.instance.constants)
        copies = space.evaluate(enabled_copies(self.instance.flat.events[event]), self.instance.constants)
        return np.unique(speeds[(speeds > 0) & (copies > 0)])

    def family(self, event: int) -> Family:
        """The fits of the event's time."""
        if event not in self._families:
            family = family_of(self.instance.laws[event], self.fastest / self.speeds(event)[0])
            if family is None:
                label = self.instance.flat.events[event].label
                raise NotCovered.at(None, f"the time of `{label}` has a power tail, or is too narrow or wide")
            self._families[event] = family
        return self._families[event]

    @cached_property
    def widths(self) -> dict[int, float]:
        """For each clock, in real time: how fine a rhythm it can make. That is a deviation or an atom."""
        return {
            event: (law.atoms[0] if law.atoms else law.mean * math.sqrt(min(law.scv, 1))) / speeds[-1]
            for event, law in self.instance.laws.items()
            if not isinstance(law, Exponential) and len(speeds := self.speeds(event))
        }

    def _is_sharp(self, event: int) -> bool:
        law = self.instance.laws[event]
        return bool(law.atoms) or (law.scv < _SHARP_SCV and self.length(event) < math.inf)

    def _is_steady(self, event: int) -> bool:
        runs = np.zeros(self.process.graph.size, bool)
        runs[self._moves.sources[self._moves.events == event]] = True
        return len(self.speeds(event)) == 1 and np.array_equal(runs, self.held[event] > 0)

    def _start_together(self, one: int, other: int) -> bool:
        """Whether a step, or time 0, may start both; or two copies of one. Jobs can hide a start."""
        at_zero = self._moves.start != 0
        first, second = (np.append(self._starting(e), self.held[e][at_zero]) for e in (one, other))
        return bool(self.process.firings or (first * (second - (one == other)) > 0).any())

    def _ends_well_before(self, short: int, long: int) -> bool:
        """Whether the short clock is over long before the other, and starts no sharp clock as it fires."""
        law = self.instance.laws[long]
        least = (law.support if isinstance(law, Density) else law.atoms)[0] / self.speeds(long)[-1]
        firings = self._moves.events == short
        passes_on = self.process.firings or any(self._starting(event)[firings].any() for event in self.sharp)
        return self._is_steady(short) and not passes_on and _CLEAR_RATIO * self.length(short) <= least

    def _running(self, event: int) -> Indices:
        copies = enabled_copies(self.instance.flat.events[event])
        return self.process.space.evaluate(copies, self.instance.constants).astype(int)[self.process.states]

    def _held(self, event: int) -> Indices:
        held: Indices = np.maximum(self._running(event), self.process.progress[event] > 0)
        return held

    def _starting(self, event: int) -> Indices:
        """By move: how many of the event's copies it starts, or at most."""
        moves, held = self._moves, self.held[event]
        kept = held[moves.sources] - (moves.events == event)
        if event in moves.restarts:
            kept = kept * ~moves.restarts[event]
        starting: Indices = np.maximum(held[moves.targets] - kept, 0)
        return starting


def sketch_of(instance: Instance, events: list[int], options: Options) -> Sketch | None:
    """None if the states cannot be listed, or the general clocks do not overlap, or may tie or be 0.

    Listing the states has then given the better reason for its own refusal.
    """
    if any(0 in law.atoms for law in instance.laws.values()):
        return None
    try:
        sketch = Sketch(instance, events, options)
    except SojournError:
        return None
    return sketch if np.max(sum(sketch.held.values())) > 1 and not sketch.may_tie() else None
