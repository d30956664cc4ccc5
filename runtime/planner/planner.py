"""Chooses which method answers which query, on how much of the model, and at what cost.

The kinds of method are tried from the most accurate down, each on what the earlier ones left open. While
simulation could take over, an exact method works within an allowance, and is stopped before the step that
would pass it. If the simulation then does badly, the exact method gets a second, larger allowance.
"""

from collections.abc import Sequence
from typing import NamedTuple, assert_never

from sojourn.compiler.ir.instance import Instance
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.refusals import TooLarge
from sojourn.runtime.measures.requests import BoundQuery
from sojourn.runtime.method import PointMeasures
from sojourn.runtime.options import METHOD_KINDS, MethodKind, Options
from sojourn.runtime.planner import reductions
from sojourn.runtime.planner.attempts import Attempts, Explored, Limits
from sojourn.runtime.planner.explanation import Explanation
from sojourn.runtime.planner.glimpse import Glimpse
from sojourn.runtime.planner.ledger import Ledger
from sojourn.runtime.planner.parts import ExactParts, is_small
from sojourn.runtime.planner.reductions import Problem


class Outcome(NamedTuple):
    """What a plan leaves beside the answers."""

    states: int | None
    """Of the largest problem that was solved; None if a larger one had to be simulated."""
    explored: list[Explored]
    is_sliced: bool
    glimpse: Glimpse


def first_kind(instance: Instance, options: Options) -> MethodKind:
    """The kind of method that gets the first try."""
    for kind in METHOD_KINDS:
        if options.method == kind:
            return kind
    is_real = any(variable.kind == "real" for variable in instance.flat.variables)
    return "diffusion" if is_real else "exact"


class Planner:
    """Answers the queries of some points that share a process, and writes the answers into the points.

    `earlier` holds the states of a like process. With `is_prompt`, a method keeps to its patience even if
    simulation may not take over.
    """

    def __init__(
        self,
        instance: Instance,
        points: list[PointMeasures],
        options: Options,
        earlier: Sequence[Explored] = (),
        is_prompt: bool = False,
    ) -> None:
        self._instance = instance
        self._options = options
        self._is_auto = options.method == "auto"
        self._ledger = Ledger(points)
        self._explanation = Explanation()
        self._attempts = Attempts(self._ledger, self._explanation, options, earlier, is_prompt)
        self._glimpse = Glimpse(instance, self._ledger.calls())
        self._postponed: set[BoundQuery] = set()

    def run(self) -> Outcome:
        """A fault of the model is raised, and so is the refusal if no method could begin."""
        try:
            if self._ledger.has_open:
                self._answer()
            else:
                self._count_states()
        finally:
            self._explanation.log()
        # The size of a part that could be listed would be taken for that of the model.
        states = None if self._ledger.simulated_for_size else self._attempts.states
        return Outcome(states, self._attempts.explored, self._attempts.is_sliced, self._glimpse)

    def _answer(self) -> None:
        kinds = [kind for kind in METHOD_KINDS if self._is_auto or kind == self._options.method]
        while kinds and self._ledger.has_open:
            self._try(kinds.pop(0))
        if kinds and self._explanation.is_wanted:
            self._explanation.heading("not needed:")
            for kind in kinds:
                self._attempts.pass_over(kind, Problem(self._instance), self._ledger.calls())
        if self._postponed and self._ledger.reopen_poor(self._postponed):
            self._explanation.heading("simulation did not do well enough, so the exact methods get more time")
            parts = ExactParts(
                self._instance, self._ledger, self._attempts, can_hurry=False, is_second_try=True
            )
            parts.solve(self._glimpse)
        self._ledger.close()
        if not self._attempts.has_solved:
            refusal = self._ledger.first_answer()
            if isinstance(refusal, SolveError):
                raise refusal

    def _try(self, kind: MethodKind) -> None:
        if kind == "exact":
            self._try_exact()
        elif kind == "diffusion":
            self._attempts.make(kind, Problem(self._instance), self._ledger.open_queries(), Limits())
        elif kind == "simulate":
            queries = self._ledger.open_queries()
            self._attempts.make(kind, self._problem_to_simulate(queries), queries, Limits())
        else:
            assert_never(kind)

    def _try_exact(self) -> None:
        has_fallback = self._options.simulates_if_too_large
        parts = ExactParts(
            self._instance, self._ledger, self._attempts, can_hurry=has_fallback, is_second_try=False
        )
        parts.solve(self._glimpse)
        if has_fallback:
            self._postponed = parts.postponed
        else:
            self._ledger.close_too_large()

    def _problem_to_simulate(self, queries: list[BoundQuery]) -> Problem:
        """One for all the queries, since the error of a measure that joins them rests on common runs."""
        instance = self._instance
        if is_small(instance) and any(reductions.needs_all_unbounded(instance, each) for each in queries):
            return Problem(instance)
        return reductions.problem_for(instance, queries, ())

    def _count_states(self) -> None:
        """With nothing to answer, a method still counts the states, and finds the model's faults."""
        kind = first_kind(self._instance, self._options)
        refusal = None if kind == "simulate" else self._attempts.count_states(kind, Problem(self._instance))
        if isinstance(refusal, TooLarge):
            is_final = not self._options.simulates_if_too_large
        else:
            is_final = not self._is_auto
        if refusal and is_final:
            raise refusal
