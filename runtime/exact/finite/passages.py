"""First passages: the chance of reaching a target, and the reward that is earned on the way.

Let T be the generator among the nodes where the outcome is still open, and p the start. The expected times in
those nodes are z = p (-T)^-1, a row of the fundamental matrix (Kemeny and Snell (1960), chapter 3). A total
is z r, and the chance of an outcome is z times the rates into it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sojourn.compiler.markov.connectivity import can_reach, reachable
from sojourn.compiler.markov.graph import Numbers
from sojourn.grammar.base.array_types import Flags
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.grammar.base.refusals import TooLarge
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.finite.crowding import Occupancy
from sojourn.runtime.exact.finite.endless import endless_total
from sojourn.runtime.exact.finite.problem import FiniteProblem, Group, Passage, Truncated
from sojourn.runtime.exact.regenerative.embedding import embed
from sojourn.runtime.linear.stationary import time_spent
from sojourn.runtime.linear.vector import Goal, Vector
from sojourn.runtime.measures.requests import Request

_Answers = dict[Request, Truncated | SojournError]

_NO_VALUE = Estimate(0.0, 0.0, "")
_UNDECIDED = Truncated(_NO_VALUE, lost=1.0, at_stake=1.0, arrives=math.nan, must_arrive=True)


class _Sum(NamedTuple):
    """An answer that is a sum over the time spent."""

    rates: Numbers
    """By node of the embedded chain."""
    ends: Flags | None = None
    """For a chance: the nodes that count as its outcome."""
    at_start: complex = 0.0
    """For a count: the firings as the first state settles."""


def solve(problem: FiniteProblem, group: Group, passage: Passage) -> list[Truncated | SojournError]:
    """Each request's answer: by graph search where that decides it, and otherwise from the times spent."""
    chain = _AbsorbingChain(problem, passage, is_delayed=bool(group[0][0].start))
    answers: _Answers = {}
    sums: dict[Request, _Sum] = {}
    for request, reward in group:
        ends = chain.outcome_of(request)
        if ends is not None and chain.is_sure:
            answers[request] = Truncated(Estimate(float(request.kind == "reach"), 0.0, "graph search"))
        elif ends is not None:
            sums[request] = _Sum(chain.embedded.graph.flow_into(ends), ends)
        elif chain.may_fail:
            total = endless_total(problem.process, passage.target, reward, problem.effort)
            answers[request] = total if isinstance(total, SojournError) else Truncated(total)
        else:
            sums[request] = _Sum(chain.embedded.fold(reward), at_start=reward.at_start)
    if sums:
        answers |= chain.summed(sums)
    return [answers[request] for request, _ in group]


class _AbsorbingChain:
    """The process stopped at the ends of a passage, with its nodes sorted by what can still happen."""

    def __init__(self, problem: FiniteProblem, passage: Passage, is_delayed: bool) -> None:
        self._problem = problem
        self._passage = passage
        self._is_delayed = is_delayed
        self._beyond = problem.process.beyond
        self.embedded = embed(problem.process.stopped_at(passage.target | passage.avoid), problem.effort)
        # Paths that pass the cut-off are undecided; the others that cannot reach the target have failed.
        self._doomed = ~can_reach(self.embedded.graph, passage.target | self._beyond)
        self._open = ~(passage.target | self._doomed | self._beyond)
        self._visited = reachable(self.embedded.graph, passage.start != 0)
        self.may_fail = bool((self._visited & self._doomed).any())
        self.is_sure = not (self.may_fail or is_delayed or (self._visited & self._beyond).any())

    def outcome_of(self, request: Request) -> Flags | None:
        """The nodes whose chance is asked for; None if it is a total that is asked for."""
        if request.kind == "reach":
            return self._passage.target
        if request.kind == "survive":
            return self._doomed | self._beyond
        return None

    def summed(self, sums: dict[Request, _Sum]) -> _Answers:
        """The answers that need the expected time in each open node."""
        graph, start = self.embedded.graph, self._passage.start
        stranded = None
        if self._beyond.any():
            stranded = self._visited & self._open & ~can_reach(graph, self._passage.target)
        must_arrive = stranded is not None and not (self.may_fail or stranded.any() or self._is_delayed)
        goal = Goal([each.rates for each in sums.values()], self._problem.tolerance)
        try:
            spent = time_spent(graph, start, self._open, goal)
        except TooLarge as failure:
            return dict.fromkeys(sums, failure)
        except SolveError as failure:
            # The passage may take too long for floating point, and yet the far levels can show that it ends.
            return {
                request: _UNDECIDED if must_arrive and each.ends is not None else failure
                for request, each in sums.items()
            }
        shared = self._cut_off(spent, any(each.ends is None for each in sums.values()))
        shared = shared._replace(stranded=stranded, must_arrive=must_arrive)
        return {request: self._answer(shared, spent, each) for request, each in sums.items()}

    def _cut_off(self, spent: Vector, has_totals: bool) -> Truncated:
        """What the cut-offs did to the passage, with no value yet."""
        graph, beyond = self.embedded.graph, self._beyond
        shared = Truncated(
            _NO_VALUE,
            lost=abs(spent.dot(graph.flow_into(beyond))[0] + self._passage.start[beyond].sum()),
            arrives=abs(spent.dot(graph.flow_into(self._passage.target))[0]),
        )
        if not beyond.any():
            return shared
        if has_totals:
            # Only an answer that is about to be accepted needs them.
            visited = self._visited & self._open
            crossings = functools.cache(lambda: self._problem.crossings(self.embedded, spent, visited))
            shared = shared._replace(crossings=crossings)
        return shared._replace(occupied=Occupancy(self.embedded, np.abs(spent.values)))

    def _answer(self, shared: Truncated, spent: Vector, wanted: _Sum) -> Truncated:
        value, error = spent.dot(wanted.rates)
        peak = float(np.abs(wanted.rates).max())
        if wanted.ends is None:
            value += wanted.at_start
            # A path that comes back from past a cut-off has about a whole passage before it.
            at_stake = float(np.abs(spent.values).sum()) * peak
        else:
            value += self._passage.start[wanted.ends].sum().item()
            at_stake = 1.0
        estimate = self.embedded.estimate(value, error, spent)
        return shared._replace(estimate=estimate, at_stake=at_stake, peak=peak)
