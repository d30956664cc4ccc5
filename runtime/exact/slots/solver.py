"""Answers the queries of a model in discrete time, on as few rewritings of it as will serve them."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sojourn.compiler.ir.magnitudes import values_in
from sojourn.compiler.ir.operators import floor
from sojourn.compiler.ir.terms import ZERO, Term, apply, constant
from sojourn.compiler.markov.connectivity import can_reach
from sojourn.compiler.slots.slotted import Slotted
from sojourn.grammar.base import cost
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.grammar.base.refusals import NotCovered, TooLarge
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import size_bound
from sojourn.runtime.exact.qualitative import stand_ins
from sojourn.runtime.exact.solver import Exact
from sojourn.runtime.measures import answering, little
from sojourn.runtime.measures.requests import BoundQuery, BoundTerm, DurationRequest, Request
from sojourn.runtime.method import Answers, Solution, Task
from sojourn.runtime.options import Options
from sojourn.runtime.slotted import restated, slots_needed, slotted_for

_MOST_ENTRIES = 1e5
"""Of P. With more it is kept in stages, if its rows are long."""
_LONG_ROW = 100
"""Entries. With fewer in a row of P, its stages would hold no fewer in all."""
_SAMPLES = 64
"""States in which the enabled events are counted, to foresee the length of a row."""
_ENTRY_SECONDS = 1.5e-5
"""To multiply the stages out, for each entry of P."""
_TYPICAL_LEVELS = 32
"""Of an unbounded variable, among which those states are drawn."""


def solve(task: Task) -> Solution:
    """A query that does not need the slots counted is answered without that, and one with an end up to it."""
    flat = task.instance.flat
    groups: dict[tuple[bool, bool], set[BoundQuery]] = defaultdict(set)
    for query in task.queries:
        is_counted = flat.reads_time or query.query.reads_time
        groups[is_counted, is_counted and not flat.period and slots_needed(query) < math.inf].add(query)
    if len(groups) <= 1:
        return _solve_together(task, set(task.queries))
    solutions = [_or_refusal(task, groups[key]) for key in sorted(groups)]
    answers = [
        {call: answer for part in parts for call, answer in part.items()}
        for parts in zip(*(each.answers for each in solutions), strict=True)
    ]
    return Solution(answers, max(each.states or 0 for each in solutions))


def _or_refusal(task: Task, queries: set[BoundQuery]) -> Solution:
    """A group that is past a limit loses no other its answers."""
    refusal: SojournError
    try:
        return _solve_together(task, queries)
    except cost.TooCostly as error:
        refusal = error.refusal()
    except (NotCovered, TooLarge) as error:
        refusal = error.with_traceback(None)
    return Solution(task.by_point(dict.fromkeys(queries, refusal)))


def _solve_together(task: Task, queries: set[BoundQuery]) -> Solution:
    slots = _Slots(slotted_for(task, "exponential", queries), task.options)
    task = restated(task, slots.model, queries)
    decided = slots.decided(task)
    points = [
        replace(point, queries={call: query for call, query in point.queries.items() if call not in known})
        for point, known in zip(task.points, decided, strict=True)
    ]
    task = replace(task, points=points)
    answers = task.by_point(answering.answer(slots, task.queries))
    return Solution([solved | known for solved, known in zip(answers, decided, strict=True)], slots.states)


class _Slots:
    """An `Estimator`. The states are explored at once."""

    def __init__(self, model: Slotted, options: Options) -> None:
        self.model = model
        self._options = options
        states = size_bound(model.source)
        row = min(states, _row_length(model))
        self._entries = states * model.added_values * row
        is_staged = row >= _LONG_ROW and self._entries > _MOST_ENTRIES
        self._staged = Slotted(model.source, "staged", model.turns.counter) if is_staged else None
        self._exact = Exact(self._staged or model, options)

    @functools.cached_property
    def _multiplied_out(self) -> Exact:
        """The method on P itself, along which a duration is followed."""
        if not self._staged:
            return self._exact
        cost.charge(_ENTRY_SECONDS * self._entries, "listing all that can happen in one slot")
        return Exact(self.model, self._options)

    @property
    def states(self) -> int | None:
        """The number of those between slots."""
        if not self._staged:
            return self._exact.states
        return int(self._exact.space.evaluate(self._staged.turns.between, self.model.constants).sum())

    def decided(self, task: Task) -> list[Answers]:
        """By point: what graph search decides. It knows nothing of the number of slots that a path takes."""
        decided: list[Answers] = []
        for point in task.points:
            untimed = {
                call: query
                for call, query in point.queries.items()
                if query.time is None and not query.start and not self._staged
            }
            decided.append(
                {**stand_ins(point.measures.values(), untimed, self._exact.rewards, point.constants)}
            )
        return decided

    def estimate(self, requests: Sequence[Request | DurationRequest]) -> list[Estimate | SojournError]:
        """One answer for each request, in order."""
        on_states = {each: self._in_slots(each) for each in requests if isinstance(each, Request)}
        distinct = list(dict.fromkeys(on_states.values()))
        solved = dict(zip(distinct, self._exact.estimate(distinct), strict=True))
        answers: dict[Request | DurationRequest, Estimate | SojournError]
        answers = {request: solved[asked] for request, asked in on_states.items()}
        on_durations = [each for each in requests if isinstance(each, DurationRequest)]
        for request in on_durations:
            if known := little.answer(self.model.flat, request, self.estimate, self._keeps_emptying):
                answers[request] = known
        if followed := [each for each in on_durations if each not in answers]:
            answers.update(zip(followed, self._on_durations(followed), strict=True))
        return [answers[request] for request in requests]

    def _keeps_emptying(self, count: BoundTerm) -> bool:
        """Whether it can fall to 0 from every state that is listed, without passing a cut-off."""
        space = self._exact.space
        empty = (space.evaluate(count.term, count.constants) == 0) & space.settled
        return bool(can_reach(space.graph, empty)[space.settled].all())

    def _on_durations(self, requests: list[DurationRequest]) -> list[Estimate | SojournError]:
        """If P is too full to list, the other requests keep their answers."""
        try:
            exact = self._multiplied_out
        except cost.TooCostly as error:
            return [error.refusal()] * len(requests)
        except TooLarge as error:
            return [error] * len(requests)
        return exact.estimate(requests)

    def _in_slots(self, request: Request) -> Request:
        """A duration's tail may be asked about between two slots, where it is as at the earlier one."""
        if request.time is not None or request.start:
            request = request._replace(time=request.time and floor(request.time), in_slots=True)
        return _between_slots(request, self._staged) if self._staged else request


def _between_slots(request: Request, staged: Slotted) -> Request:
    """The request that reads only those states, in which the staged model spends one stage of each slot."""

    def only_there(bound: BoundTerm | None, factor: int = 1) -> BoundTerm | None:
        return bound and replace(bound, term=_where(staged.turns.between, bound.term, factor))

    x = request.x
    if request.events is None:
        x = only_there(x, staged.turns.stages if request.kind in ("steady", "total") else 1)
    return request._replace(x=x, target=only_there(request.target), avoid=only_there(request.avoid))


@functools.lru_cache(maxsize=1024)
def _where(condition: Term, term: Term, factor: int) -> Term:
    """Terms are compared by identity, so requests that were equal must get the same one."""
    scaled = term if factor == 1 else apply("mul", constant(factor), term)
    return apply("if", condition, scaled, ZERO, span=term.span)


def _row_length(model: Slotted) -> float:
    """About how many entries a row of P has, if each event that is enabled doubles them."""
    guards = [
        model.turns.term(each.guard) for each in model.source.flat.events if each.rate and not each.clock
    ]
    if 2.0 ** min(len(guards), _SAMPLES) < _LONG_ROW:
        return 2.0 ** len(guards)
    low = np.array(model.low)
    high = np.where(np.isinf(model.high), low + _TYPICAL_LEVELS, model.high)
    states = np.floor(np.random.default_rng(0).uniform(low, high + 1, (_SAMPLES, len(low))))
    enabled = np.sum([values_in(guard, model.constants, states) == 1 for guard in guards], axis=0)
    return float(np.mean(2.0 ** np.minimum(enabled, _SAMPLES)))
