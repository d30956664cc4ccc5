"""One kind of method on one problem: who offers, what each may spend, and what comes of it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sojourn.compiler.ir.measures import Query
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.grammar.base import cost
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import NotCovered, TooLarge
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import BoundQuery
from sojourn.runtime.method import Decline, Method, Offer, Solution, Task
from sojourn.runtime.options import MethodKind, Options
from sojourn.runtime.planner.explanation import Explanation, reduction_text
from sojourn.runtime.planner.ledger import Ledger
from sojourn.runtime.planner.methods import METHODS, counter_of
from sojourn.runtime.planner.reductions import Problem

_SECOND_ALLOWANCE, _SECOND_FACTOR = 120.0, 10
"""The least seconds, and multiple of a method's patience, when the other choice has not one right digit."""


class Explored(NamedTuple):
    """A problem whose states were listed, and the queries that were put to it."""

    problem: Problem
    space: StateSpace
    queries: list[Query]


class Limits(NamedTuple):
    """What changes the allowance that a method's own patience would give it."""

    most: float = math.inf
    is_second_try: bool = False


class _Bid(NamedTuple):
    """A method's dearest offer, with all the queries that it offers for."""

    method: Method
    offer: Offer
    queries: list[BoundQuery]


@dataclass
class Spending:
    """What an attempt cost, and whether it had to stop short."""

    seconds: float = 0.0
    refusal: SolveError | None = None
    """Why a method came to nothing, if one did."""
    too_large: SolveError | None = None
    """The refusal, if some query was given up for want of room or time."""
    cut_short: list[BoundQuery] = field(default_factory=list)
    """The queries that were put to a method which then ran out of allowance."""


class Attempts:
    """Puts queries to methods, and enters what they say in the ledger and the explanation."""

    def __init__(
        self,
        ledger: Ledger,
        explanation: Explanation,
        options: Options,
        earlier: Sequence[Explored],
        is_prompt: bool,
    ) -> None:
        self._ledger = ledger
        self._explanation = explanation
        self._options = options
        self._earlier = {each.problem.instance.flat: each.space for each in earlier}
        self._is_prompt = is_prompt
        self._sizes: list[int] = []
        self.explored: list[Explored] = []
        self.has_solved = False
        """Whether any method got as far as looking at the queries."""
        self.is_sliced = False
        """Whether any did so without some part of the model."""

    @property
    def states(self) -> int | None:
        """Of the largest problem that was solved."""
        return max(self._sizes, default=None)

    def make(self, kind: MethodKind, problem: Problem, queries: list[BoundQuery], limits: Limits) -> Spending:
        """Take the offers of the methods of this kind, the cheapest first, while queries are open."""
        self._explanation.problem(problem, (query.query for query in queries))
        spending = Spending()
        bids = [self._bid(method, problem, queries) for method in METHODS if method.kind == kind]
        for method, offer, offered in sorted(filter(None, bids), key=lambda bid: bid.offer.seconds):
            if chosen := self._ledger.open_among(offered):
                allowance = self._allowance(method, offer, problem, chosen[0], limits)
                self._solve(method, problem, chosen, allowance, spending)
        return spending

    def pass_over(self, kind: MethodKind, problem: Problem, calls: list[Query]) -> None:
        """Explain what the methods of a kind would have said, had anything been left for them."""
        for method in METHODS:
            if method.kind == kind and self._explanation.is_wanted:
                self._explanation.verdicts(method, self._verdicts(method, problem, calls))

    def skip(self, queries: list[BoundQuery], refusal: SolveError) -> None:
        """Leave the queries to another kind of method, without trying the exact ones."""
        self._explanation.heading("exact is not tried on the other large parts of the model")
        self._ledger.refuse(set(queries), "exact", refusal)

    def count_states(self, kind: MethodKind, problem: Problem) -> SolveError | None:
        """Give a method of this kind a task without queries, and return its refusal, if any."""
        self._explanation.problem(problem, [])
        method = counter_of(kind, problem.instance)
        spending = Spending()
        self._solve(method, problem, [], math.inf, spending)
        return spending.refusal

    def _solve(
        self,
        method: Method,
        problem: Problem,
        queries: list[BoundQuery],
        allowance: float,
        spending: Spending,
    ) -> None:
        """Let one method work within an allowance. A fault of the model is raised."""
        chosen = set(queries)
        points = self._ledger.points_for(problem, chosen)
        task = Task(problem.instance, points, self._options, self._earlier.get(problem.instance.flat))
        with cost.allowance(allowance) as account:
            outcome = _outcome(method, task)
        spending.seconds += account.spent
        if account.is_exceeded:
            spending.cut_short += queries
        if isinstance(outcome, Solution):
            self._enter(method, problem, task, outcome, account.is_exceeded)
            refusals = [answer for answers in outcome.answers for answer in answers.values()]
        else:
            self._explanation.failure(method, outcome)
            self._ledger.refuse(chosen, method.kind, outcome)
            spending.refusal = outcome
            refusals = [outcome]
        for refusal in refusals:
            if isinstance(refusal, TooLarge):
                spending.too_large = refusal

    def _verdicts(
        self, method: Method, problem: Problem, calls: Iterable[Query]
    ) -> dict[Query, Decline | Offer]:
        """For those calls that are the method's subject."""
        verdicts = {
            call: method.assess(problem.instance, problem.call(call), self._options) for call in calls
        }
        return {call: verdict for call, verdict in verdicts.items() if verdict is not None}

    def _bid(self, method: Method, problem: Problem, queries: list[BoundQuery]) -> _Bid | None:
        """None if the method declines all the queries."""
        verdicts = self._verdicts(method, problem, dict.fromkeys(query.query for query in queries))
        self._explanation.verdicts(method, verdicts)
        for call, verdict in verdicts.items():
            if isinstance(verdict, Decline):
                declined = {query for query in queries if query.query is call}
                self._ledger.decline(declined, method.kind, verdict.refusal)
        offers = [verdict for verdict in verdicts.values() if isinstance(verdict, Offer)]
        if not offers:
            return None
        offered = [query for query in queries if isinstance(verdicts.get(query.query), Offer)]
        return _Bid(method, max(offers, key=lambda offer: offer.seconds), offered)

    def _allowance(
        self, method: Method, offer: Offer, problem: Problem, query: BoundQuery, limits: Limits
    ) -> float:
        """No method is stopped for a simulation that would cost more, as one to a fine tolerance does."""
        if method.kind == "simulate":
            return offer.patience if self._ledger.has_too_large else math.inf
        if not self._options.simulates_if_too_large:
            return offer.patience if self._is_prompt else math.inf
        call = problem.call(query.query)
        fallbacks = [
            each.assess(problem.instance, call, self._options) for each in METHODS if each.kind == "simulate"
        ]
        seconds = [each.seconds for each in fallbacks if isinstance(each, Offer)]
        if not seconds or offer.patience == math.inf:
            return math.inf
        if limits.is_second_try:
            return max(min(seconds), _SECOND_ALLOWANCE, _SECOND_FACTOR * offer.patience)
        if self._options.tolerance and min(seconds) > offer.patience:
            return min(seconds)
        return min(offer.patience, limits.most)

    def _enter(
        self, method: Method, problem: Problem, task: Task, solution: Solution, is_cut_short: bool
    ) -> None:
        if task.queries and not any(solution.answers):
            return  # The method had nothing to add to what others have said.
        self._explanation.solution(method, solution)
        self.has_solved = True
        self.is_sliced |= problem.slice is not None
        if solution.states:
            self._sizes.append(solution.states)
        if solution.space:
            calls = list({query.query: None for point in task.points for query in point.queries.values()})
            self.explored.append(Explored(problem, solution.space, calls))
        reduction = reduction_text(problem)
        for position, answers in enumerate(solution.answers):
            for call, answer in answers.items():
                if reduction and isinstance(answer, Estimate):
                    answer = answer._replace(algorithm=f"{answer.algorithm}, {reduction}")
                self._ledger.record(position, call, method.kind, answer, is_cut_short)


def _outcome(method: Method, task: Task) -> Solution | NotCovered | TooLarge:
    """The solution, or the reason why another method should try."""
    try:
        return method.solve(task)
    except cost.TooCostly as error:
        return error.refusal()
    except (NotCovered, TooLarge) as error:
        # The traceback would keep the abandoned states in memory.
        return error.with_traceback(None)
