"""Simulation as the planner sees it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.grammar.base import cost, limits
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.combine import Answer, combine, written_queries
from sojourn.runtime.measures.propagation import Undecided
from sojourn.runtime.measures.requests import BoundQuery
from sojourn.runtime.method import Answers, Decline, Offer, PointMeasures, Solution, Task, real_state_decline
from sojourn.runtime.options import SIMULATION_TOLERANCE, MethodKind, Options

_TYPICAL_EVENTS = 1e7
"""To reach the default tolerance on a busy queue. The width of an interval falls as their square root."""
_STEP_SECONDS = 6e-8
"""Of a simulated step in the smallest model."""
_SECONDS_PER_EVENT, _SECONDS_PER_VARIABLE, _SECONDS_PER_TALLY = 4e-9, 3e-9, 2e-8
"""A step looks at each of the model's events and variables, and at each query and clock."""
_SECONDS_FOR_TIME = 1.1e-7
"""If the model reads `time`, a step bounds the rates over a window, and reads them again at its end."""
_FIRINGS_A_SLOT, _FIRINGS_AN_EVENT = 2.0, 0.05
"""A slot is one step, which is written out as a few firings, and as more if many events take turns."""
_PATIENCE = 12.0
"""For a model that was too large to solve. A wider interval is then better than a long wait."""
_NOT_YET = SolveError.at(None, "not simulated yet")


class SimulationMethod:
    """Independent runs, lengthened until each measure's 95% interval meets the tolerance."""

    name = "independent runs"
    kind: MethodKind = "simulate"

    def assess(self, instance: Instance, query: Query, options: Options) -> Decline | Offer:
        """The cost is that of meeting the tolerance, even if the limit on events would not allow it."""
        if decline := real_state_decline(instance, "events to simulate"):
            return decline
        tolerance = options.tolerance or SIMULATION_TOLERANCE
        events = _TYPICAL_EVENTS * (SIMULATION_TOLERANCE / tolerance) ** 2
        seconds = events * _step_seconds(instance, queries=1)
        basis = f"a busy queue takes some {events:,.0f} events for an error of {tolerance:g}"
        if options.tolerance or options.max_events != limits.EVENTS:
            return Offer(seconds, basis)
        return Offer(min(seconds, _PATIENCE), basis, _PATIENCE)

    def solve(self, task: Task) -> Solution:
        """The runs go on for the sake of the user's measures, not of the queries that these are made of."""
        if task.instance.flat.is_discrete:
            from sojourn.runtime.slotted import solve_in_slots

            return solve_in_slots(task, self._in_slots)
        return self._simulate(task, firings=1.0)

    def _simulate(self, task: Task, firings: float) -> Solution:
        """A step is taken to cost as much as so many `firings`."""
        from sojourn.runtime.simulation.rounds import simulate

        def shortfall(answers: Mapping[BoundQuery, Estimate | SojournError]) -> float:
            """How many times too wide the widest interval is."""
            trials = zip(task.points, task.by_point(answers), strict=True)
            widths = [width for point, simulated in trials for width in _relative_widths(point, simulated)]
            return max(widths, default=0) / (task.options.tolerance or SIMULATION_TOLERANCE)

        options = replace(task.options, max_events=_affordable_events(task, firings))
        return Solution(task.by_point(simulate(task.instance, task.queries, options, shortfall)))

    def _in_slots(self, task: Task) -> Solution:
        """A clock that ticks once in each unit of time begins the slots."""
        from sojourn.runtime.slotted import restated, slotted_for

        queries = set(task.queries)
        model = slotted_for(task, "constant", queries)
        return self._simulate(
            restated(task, model, queries), _FIRINGS_A_SLOT + _FIRINGS_AN_EVENT * len(model.flat.events)
        )


def _step_seconds(instance: Instance, queries: int) -> float:
    flat = instance.flat
    return (
        _STEP_SECONDS
        + _SECONDS_PER_EVENT * len(flat.events)
        + _SECONDS_PER_VARIABLE * len(flat.variables)
        + _SECONDS_PER_TALLY * (queries + len(instance.laws))
        + _SECONDS_FOR_TIME * (flat.reads_time and not flat.is_discrete)
    )


def _affordable_events(task: Task, firings: float) -> int:
    """The limit on events, lowered to what the allowance pays for. Messages name it, so it has two digits."""
    # The measures of one duration are mostly counted together.
    calls = {query.query.duration or query.query for query in task.queries}
    events = cost.remaining() / (firings * _step_seconds(task.instance, len(calls)))
    return min(task.options.max_events, int(float(f"{min(events, task.options.max_events * 2):.2g}")))


def _relative_widths(point: PointMeasures, simulated: Answers) -> Iterator[float]:
    """Of the simulated measures or, where one is undecided, of the queries behind it."""

    def answer(query: Query) -> Answer:
        if query in point.queries:
            return "simulate", simulated.get(query, _NOT_YET)
        return point.answers[query]

    for name, term in point.measures.items():
        if name in point.aside or not any(query in point.queries for query in written_queries(term)):
            continue
        measure = combine(term, point.constants, answer, "simulate")
        if measure.error and measure.value:
            yield measure.error / abs(measure.value)
        elif isinstance(measure.failure, Undecided):
            for query in written_queries(term):
                estimate = simulated.get(query)
                if isinstance(estimate, Estimate) and estimate.value:
                    yield estimate.error / abs(estimate.value)
