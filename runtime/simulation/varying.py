"""Prepares the runs of a model, or of tallies, that read `time`, for the kernels in `kernel/varying`."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sojourn.compiler.codegen import faults
from sojourn.compiler.codegen.enclosures import READING, SLOTS
from sojourn.compiler.codegen.events import enabled_rate
from sojourn.compiler.codegen.expressions import Source
from sojourn.compiler.codegen.queues import Bound
from sojourn.compiler.codegen.windows import WindowPrinter, over_windows
from sojourn.compiler.ir.evaluation import number_text
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import TIME, Term
from sojourn.grammar.base.diagnostics import SojournError, SolveError, SpecError
from sojourn.runtime.measures.requests import BoundTerm
from sojourn.runtime.simulation.courses import Timetable
from sojourn.runtime.simulation.job import Outcome
from sojourn.runtime.simulation.kernel.engine import FINISHED, UNRESOLVED
from sojourn.runtime.simulation.kernel.tallies import TIME_AVERAGE, TOTAL
from sojourn.runtime.simulation.kernel.varying.course import Schedule, blur
from sojourn.runtime.simulation.readable import Readable
from sojourn.runtime.simulation.tally import Tally

_TIME_DIGITS = 9
"""Of the time at which a fault sets in. Further ones show only the allowance for round-off."""
_MOST_IMPRECISION = 3e-4
"""The share of an integral that a pole may hide. No affordable sample would show so small a bias."""
_BLURS = 3
"""A reward that sets in to be undefined is caught within so many blurs before that."""


class Varying(Readable):
    """A model whose terms read the time from the slots."""

    def __init__(self, instance: Instance) -> None:
        flat, self._terms = over_windows(instance.flat)
        super().__init__(Instance(flat, instance.constants))
        self._written = instance.flat
        self._reading = self.state_size + READING
        self.state_size += SLOTS

    def read(self, term: Term) -> Term:
        return self._terms.point(term)

    def moves(self, bound: BoundTerm | None) -> bool:
        """Whether the term changes during a stay."""
        return bound is not None and self._terms.moves(bound.term)

    def dated(self, error: SojournError, state: Sequence[float]) -> SojournError:
        if type(error) is not SpecError:
            return error
        time = _rounded(state[self._reading])
        return faults.from_time(error, time, time)

    def undefined(self, bounds: Iterable[BoundTerm], state: Sequence[float]) -> SojournError | None:
        terms = list(bounds)
        time = state[self._reading]
        later = ([*state[: self._reading], *[time + k * blur(time)] * SLOTS] for k in range(1, _BLURS + 1))
        for each in (state, *later):
            if error := super().undefined(terms, each):
                return error
        return _too_steep(time)

    def timetable(
        self,
        tallies: Sequence[Tally],
        lengths: Sequence[Tally],
        places: Mapping[BoundTerm | None, int],
        clock_events: Sequence[int],
    ) -> Timetable:
        """The `WindowCode` for these tallies of the state and of lengths, with its tables."""
        conditions = list(filter(None, (each.condition() for each in lengths)))
        flat, terms = self._written, self._terms
        moving = [i for i, event in enumerate(flat.events) if event.rate and terms.moves(event.rate)]
        speeds = [event for event in moving if event in clock_events]
        integrated = [each.x if each.kind in (TIME_AVERAGE, TOTAL) else None for each in tallies]
        rewards = list(dict.fromkeys(each for each in integrated if each and self.moves(each)))
        measured = [*(bound for tally in tallies for bound in tally.bounds()), *conditions]
        bindings = {bound: number for number, bound in enumerate(dict.fromkeys(measured), 1)}
        integrands = [(enabled_rate(flat.events[event]), 0) for event in speeds]
        integrands += [(each.term, bindings[each]) for each in rewards]
        source = Source()
        printer = WindowPrinter(source)
        printer.switches(terms, self._switches(bindings, integrands))
        printer.bounds(terms, [(event, flat.events[event]) for event in moving])
        printer.integrands(terms, integrands)
        owns_clocks = any(queue.owns_clocks for queue in flat.queues)
        lasting = [*(each.term for each in conditions), *(t for p in flat.policies for t in (p.on, p.off))]
        numbers = {each: number for number, each in enumerate(rewards, len(speeds))}
        schedule = Schedule(
            period=self.instance.period or math.inf,
            can_repeat=not owns_clocks and not any(term.uses & TIME for term in lasting),
            constants=source.values([self.instance.constants, *(each.constants for each in bindings)], []),
            moving=len(moving),
            moving_event=np.array(moving, np.int64),
            is_thinned=np.isin(range(len(flat.events)), list(set(moving) - set(speeds))),
            speeds=len(speeds),
            integrands=len(integrands),
            source=np.array(
                [*map(clock_events.index, speeds), *(places[each] for each in rewards)], np.int64
            ),
            integrand_of=np.array([numbers.get(each, -1) if each else -1 for each in integrated], np.int64),
        )
        return Timetable(source.text(), schedule)

    def unresolved(self, outcome: Outcome) -> SolveError | None:
        """The refusal of a run that came too near a pole, if it did."""
        if outcome.status == UNRESOLVED:
            return _too_steep(outcome.step.state[self._reading])
        is_lost = outcome.status == FINISHED and outcome.imprecision > _MOST_IMPRECISION
        return _too_steep(None) if is_lost else None

    def _switches(self, bindings: Mapping[BoundTerm, int], integrands: Sequence[Bound]) -> list[Bound]:
        """Those of the model and of the measures, and the kinks of the integrands."""
        flat, terms = self._written, self._terms
        own = [*flat.dynamic_terms(), *(term for queue in flat.queues for term in queue.terms())]
        switches = [(switch, 0) for switch in terms.switches(own)]
        switches += [(kink, binding) for term, binding in integrands for kink in terms.kinks([term])]
        for bound, binding in bindings.items():
            for switch in terms.switches([bound.term]):
                watched = terms.for_every_place(switch)
                if watched is None:
                    message = "the simulator cannot tell when this changes for each job"
                    raise SolveError.at(switch.span, message, "put `place` and `time` on opposite sides")
                switches.append((watched, binding))
        return switches


def _too_steep(time: float | None) -> SolveError:
    """The refusal of a pole that floating point cannot come near enough to."""
    where = "" if time is None else f" near time {number_text(_rounded(time))}"
    return SolveError.at(None, f"a rate, speed or reward rises too steeply{where} to be simulated")


def _rounded(time: float) -> float:
    return 0.0 if time <= _BLURS * blur(0.0) else float(f"{time:.{_TIME_DIGITS}g}")
