"""Compiles a model together with the tallies that are to be kept, and runs independent replications."""

import dataclasses
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np

from sojourn.compiler.codegen import faults
from sojourn.compiler.codegen.events import program_of
from sojourn.compiler.codegen.expressions import Block, Source
from sojourn.compiler.ir.distributions import Constant, Exponential
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import TIME
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.grammar.base.machine import cores
from sojourn.runtime import workers
from sojourn.runtime.measures.requests import BoundTerm
from sojourn.runtime.options import SIMULATION_TOLERANCE, Options
from sojourn.runtime.simulation.census import Census
from sojourn.runtime.simulation.hopeless import hopeless_states
from sojourn.runtime.simulation.job import Job, Outcome, Start, run_job
from sojourn.runtime.simulation.kernel import engine, sampling
from sojourn.runtime.simulation.kernel.clocks import Timing
from sojourn.runtime.simulation.kernel.survey import first_sizes
from sojourn.runtime.simulation.kernel.tallies import (
    ALWAYS,
    BINS,
    NEVER,
    REACH,
    TIME_AVERAGE,
    Tallies,
)
from sojourn.runtime.simulation.readable import Readable
from sojourn.runtime.simulation.tally import Tally

if TYPE_CHECKING:
    from sojourn.runtime.simulation.durations.plan import Plan
    from sojourn.runtime.simulation.varying import Varying

_FIRST_TERM = 2
"""Among the observed values, after `ALWAYS` and `NEVER`."""
_REGULAR_SCV = 0.25
"""A clock that varies more than this forgets its phase within a cycle: exp(-2 pi^2 scv) is under 1%."""
_FAULTY_RUNS, _FAULTY_EVENTS = 32, 100_000
"""Runs, paths in each, and events in each, in which the first time of a fault is looked for."""


class Experiment:
    """A model with its tallies, ready to run.

    It also observes the terms of `others`, so that experiments on one model can share their machine code.
    """

    def __init__(
        self, instance: Instance, tallies: list[Tally], others: list[Tally], options: Options
    ) -> None:
        self.instance = instance
        self.options = options
        self.events = 0
        """How many have been simulated so far, probes apart."""
        self.time = 0.0
        """How long those took, if the runs are long ones."""
        self.varying = _varying(instance, [*tallies, *others])
        """None unless the model or a tally reads `time`."""
        self.period = instance.period if self.varying else None
        self._model = self.varying or Readable(instance)
        self.program = program_of(self._model.instance.flat)
        self.clock_events = [
            event for event, law in instance.laws.items() if not isinstance(law, Exponential)
        ]
        """The events whose times must be drawn and kept."""
        clocks = {event: clock for clock, event in enumerate(self.clock_events)}
        self._restarts = [
            [clocks[event] for event in outcome.restarts if event in clocks]
            for outcome in self.program.outcomes
        ]
        """By outcome: the clocks that it draws afresh. An exponential time has none to draw."""
        self.keeps_phase = any(law.scv < _REGULAR_SCV or law.atoms for law in instance.laws.values())
        lengths = [tally for tally in tallies if tally.length]
        self.plan = _plan(self._model, self.clock_events, lengths)
        """None unless a duration is timed, or clocks belong to jobs."""
        horizons = self.plan.horizons() if self.plan else {}
        escorts = {each: Tally(REACH, target=each.condition, time=time) for each, time in horizons.items()}
        of_states = list(dict.fromkeys([*(each for each in tallies if not each.length), *escorts.values()]))
        self.tallies = of_states + lengths
        self.state_tallies = len(of_states)
        """How many come before those of lengths."""
        observed = list({bound: None for tally in (*others, *of_states) for bound in tally.bounds()})
        self.places: dict[BoundTerm | None, int] = {
            bound: place for place, bound in enumerate(observed, _FIRST_TERM)
        }
        """Where each term lies among the observed values."""
        bindings = [bound.constants for bound in observed]
        observer = self._observer(observed, bindings)
        constants = observer.values(bindings, [])
        positions = {each: of_states.index(tally) for each, tally in escorts.items()}
        hopeless, endless = hopeless_states(instance, of_states)
        tolerance = options.tolerance or SIMULATION_TOLERANCE
        timetable = None
        if self.varying:
            timetable = self.varying.timetable(of_states, lengths, self.places, self.clock_events)
        self._job = Job(
            code=self.program.text,
            observer=observer.text(),
            observed=_FIRST_TERM + len(observed),
            tables=self.program.tables,
            first_size=first_sizes(self.program.tables),
            timing=_timing(instance),
            clock_events=np.array(self.clock_events, np.int64),
            first_restart=np.cumsum([0, *map(len, self._restarts)]),
            restarts=np.array([clock for each in self._restarts for clock in each], np.int64),
            tallies=self._table(of_states, constants),
            step=self._model.new_step(self.program),
            hopeless=hopeless,
            endless=endless,
            layout=self.plan.layout(constants, positions, tolerance) if self.plan else None,
            keeps_phase=self.keeps_phase or self.period is not None,
            seed=options.seed,
            timetable=timetable,
        )

    def _observer(self, observed: list[BoundTerm], bindings: list[Evaluator]) -> Source:
        """The module that evaluates these terms in a state, and tells the kernel which parts it can skip."""
        is_long_run = self.tallies[0].is_long_run
        source = Source()
        source.add(f"is_long_run = {is_long_run}", 0)
        source.add(f"traces_lines = {is_long_run and self.keeps_phase}", 0)
        source.add(f"has_clocks = {bool(self.clock_events)}", 0)
        source.add(f"has_restarts = {any(self._restarts)}", 0)
        source.add(f"has_choices = {len(self.program.outcomes) > len(self.instance.flat.events)}", 0)
        source.add("def observe(s: Floats, p: Floats, values: Floats) -> None:", 0)
        source.add(f"values[{ALWAYS}], values[{NEVER}] = 1.0, 0.0")
        for binding, bound in enumerate(observed):
            source.binding = binding
            source.add(f"values[{self.places[bound]}] = {Block(source)(self._model.read(bound.term)).number}")
        if self.plan:
            self.plan.print_into(source, bindings)
        return source

    def _table(self, tallies: list[Tally], constants: Floats) -> Tallies:
        """The tallies as the kernel reads them."""
        places = self.places
        has_bins = np.array([tally.histogram for tally in tallies], bool)
        events = range(len(self.instance.flat.events))
        counts_event = [event in (tally.events or ()) for event in events for tally in tallies]
        return Tallies(
            size=len(tallies),
            kind=np.array([tally.kind for tally in tallies], np.int64),
            value=np.array([places.get(tally.x, ALWAYS) for tally in tallies], np.int64),
            target=np.array([places.get(tally.target, NEVER) for tally in tallies], np.int64),
            avoid=np.array([places.get(tally.avoid, NEVER) for tally in tallies], np.int64),
            given=np.array([places.get(tally.given, ALWAYS) for tally in tallies], np.int64),
            time=np.array([tally.time for tally in tallies], float),
            start=np.array([tally.start for tally in tallies], float),
            histogram=np.where(has_bins, (np.cumsum(has_bins) - 1) * BINS, -1),
            counts_event=np.array(counts_event, bool),
            constants=constants,
        )

    def degrees(self) -> Floats:
        """By tally: the power of a duration's length as which it grows, but at least 1."""
        return np.maximum(1.0, [1.0] * self.state_tallies + (self.plan.degrees() if self.plan else []))

    def delay(self, parts: list[frozenset[int]]) -> None:
        """In all later runs, start each of these sets of events after a random delay of its own."""
        self._job = dataclasses.replace(self._job, delayed=tuple(parts))

    def run(
        self, key: tuple[int, ...], runs: int, horizon: float, paths: int, most_events: int
    ) -> list[Outcome]:
        """Run `i` uses the stream `(*key, i)`, wherever it is computed."""
        outcomes = self._outcomes(key, runs, horizon, paths, most_events)
        for outcome in outcomes:
            if outcome.status == engine.FAULT:
                raise self._explain(self._earliest(outcome, key, horizon))
            if self.varying and (refusal := self.varying.unresolved(outcome)):
                raise refusal
            if outcome.timed and outcome.timed.crowded and self._job.layout:
                # Longer runs would only find the same at greater cost.
                crowded = self._job.layout.crowded | outcome.timed.crowded
                layout = dataclasses.replace(self._job.layout, crowded=crowded)
                self._job = dataclasses.replace(self._job, layout=layout)
        self.events += sum(outcome.events for outcome in outcomes)
        self.time += sum(outcome.time for outcome in outcomes)
        return outcomes

    def _earliest(self, faulty: Outcome, key: tuple[int, ...], horizon: float) -> Outcome:
        """Where the time matters, a few more runs are made to find how soon a fault can come."""
        if not self.varying:
            return faulty
        again = self._outcomes(key, _FAULTY_RUNS, horizon, 1 if horizon else _FAULTY_RUNS, _FAULTY_EVENTS)
        found = [faulty, *(each for each in again if each.status == engine.FAULT)]
        return min(found, key=lambda each: each.time)

    def _outcomes(
        self, key: tuple[int, ...], runs: int, horizon: float, paths: int, most_events: int
    ) -> list[Outcome]:
        tasks = [(self._job, (*key, i), horizon, paths, most_events) for i in range(runs)]
        if self.options.scheduler:
            completed = dict(workers.completed(run_job, tasks, self.options))
            outcomes = [completed[i] for i in sorted(completed)]
        else:
            stop = threading.Event()
            with ThreadPoolExecutor(min(self.options.jobs or cores(), runs)) as pool:
                try:
                    started = [pool.submit(run_job, *task, stop) for task in tasks]
                    outcomes = [each.result() for each in started]
                finally:
                    stop.set()
        return outcomes

    def _explain(self, outcome: Outcome) -> SojournError:
        if self.plan and outcome.timed and not outcome.step.fault[0]:
            from sojourn.runtime.simulation.durations.faults import of_queue

            error = of_queue(self.plan, outcome.timed, outcome.step)
        else:
            error = faults.explain(self.program, self._model.instance, outcome.step, None)
        return self._model.dated(error, outcome.step.state.tolist())

    def probe(self, key: tuple[int, ...], start: Start, horizon: float, most_events: int) -> Outcome:
        """One run or path from a witness. Probes are brief, so they are computed here."""
        return run_job(self._job, key, horizon, 1, most_events, None, start)

    def census(self, outcomes: list[Outcome]) -> Census:
        """The surveys of these runs, scaled up to stand for those that have none."""
        surveys = [outcome.findings for outcome in outcomes if outcome.findings]
        return Census(
            surveys, len(self.instance.initial), self._model.state_size, len(outcomes) / len(surveys)
        )

    def fault(self, position: int, outcomes: list[Outcome]) -> SojournError | None:
        """Why a tally could not be kept, if it could not."""
        tally = self.tallies[position]
        if tally.histogram and tally.kind == TIME_AVERAGE and self.varying and self.varying.moves(tally.x):
            return SolveError.at(None, "a quantile of what changes continuously with `time` is not simulated")
        if self.plan and tally.length:
            from sojourn.runtime.simulation.durations.faults import of_tally

            runs = [each.timed for each in outcomes if each.timed and not each.timed.is_complete]
            return of_tally(self.plan, position - self.state_tallies, runs)
        for flag, *state in (outcome.faulty[position].tolist() for outcome in outcomes):
            if flag < 0:
                return SolveError.at(None, f"a simulated quantile is limited to {BINS:,} distinct values")
            bounds = filter(None, (tally.target, tally.avoid, tally.given, tally.x))
            if flag and (error := self._model.undefined(bounds, state)):
                return error
        return None


def _varying(instance: Instance, tallies: list[Tally]) -> "Varying | None":
    bounds = [bound for tally in tallies for bound in (*tally.bounds(), tally.condition()) if bound]
    terms = [
        *(bound.term for bound in bounds),
        *(term for each in instance.flat.queues for term in each.terms()),
    ]
    if not (instance.flat.reads_time or any(term.uses & TIME for term in terms)):
        return None
    from sojourn.runtime.simulation.varying import Varying

    return Varying(instance)


def _plan(model: Readable, clock_events: list[int], lengths: list[Tally]) -> "Plan | None":
    if not lengths and not any(queue.owns_clocks for queue in model.instance.flat.queues):
        return None
    from sojourn.runtime.simulation.durations.plan import Counted, Plan

    plan = Plan(
        model, clock_events, [Counted(each.length, each.histogram) for each in lengths if each.length]
    )
    return plan if plan.queues or plan.watches else None


def _timing(instance: Instance) -> Timing:
    """The start, and the events' times, as the kernel reads them."""
    events = instance.flat.events
    scale = np.ones(len(events))
    drawn = {}
    for event, law in instance.laws.items():
        if isinstance(law, Exponential):
            scale[event] = law.rate
        else:
            scale[event] = 0
            drawn[event] = sampling.encoded(law)
    clocks = [events[event].clock for event in drawn]
    return Timing(
        initial=np.array(instance.initial, float),
        scale=scale,
        resumes=np.array([bool(clock and clock.resume) for clock in clocks], bool),
        is_constant=np.array([isinstance(instance.laws[event], Constant) for event in drawn], bool),
        has_atoms=np.array([bool(instance.laws[event].atoms) for event in drawn], bool),
        law_start=np.cumsum([0, *map(len, drawn.values())]),
        laws=np.array([number for law in drawn.values() for number in law], float),
    )
