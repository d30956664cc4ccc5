"""The exact method: it lists the reachable states, and answers requests by linear algebra over them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import Term
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.grammar.base.diagnostics import SojournError, SpecError
from sojourn.grammar.base.machine import blas_threads_for
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.finite.problem import FiniteProblem, Truncated
from sojourn.runtime.exact.finite.solver import solve_finite
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.rewards import Rewards
from sojourn.runtime.measures.requests import DurationRequest, Request
from sojourn.runtime.options import Options

if TYPE_CHECKING:
    from sojourn.runtime.exact.durations.solver import Durations
    from sojourn.runtime.exact.unbounded.truncation import Refinement

_Answers = dict[Request, Estimate | SojournError]


class Exact:
    """Answers requests on one instance of a model. Its states are explored at once.

    `earlier` is a space whose analyses may be reused. With `slope_by`, values come back complex.
    """

    def __init__(
        self,
        instance: Instance,
        options: Options,
        earlier: StateSpace | None = None,
        slope_by: Term | None = None,
    ) -> None:
        self._chain = TruncatedChain(instance, options, earlier, slope_by)
        self._poured: Exact | None = None
        """The method for the model whose geometric batches come a unit at a time, once it is needed."""
        self._durations: Durations | None = None

    @property
    def space(self) -> StateSpace:
        """The states up to the present cut-offs."""
        return self._chain.space

    @property
    def rewards(self) -> Rewards:
        """Evaluates requests over the nodes of `space`."""
        return self._chain.rewards

    @property
    def states(self) -> int | None:
        """The size of the largest process that is held."""
        size = max(self._chain.process.size, self._durations.states if self._durations else 0)
        return size if self._poured is None else max(size, self._poured.rewards.process.size)

    def estimate(self, requests: Sequence[Request | DurationRequest]) -> list[Estimate | SojournError]:
        """One answer for each request, in order."""
        on_states = [request for request in requests if isinstance(request, Request)]
        on_durations = [request for request in requests if isinstance(request, DurationRequest)]
        is_finite_markov = self.space.beyond is None and not self._chain.process.clocks
        answers: dict[Request | DurationRequest, Estimate | SojournError] = {}
        # An answer that overflows is refused later, in words.
        with blas_threads_for(self.space.size), np.errstate(all="ignore"):
            if on_states:
                solve = self._in_one_pass if is_finite_markov else self._by_refinement
                answers.update(solve(on_states).items())
            if on_durations:
                answers.update(self._on_durations(on_durations).items())
        return [answers[request] for request in requests]

    def estimate_afresh(self, requests: list[Request]) -> list[Estimate | SojournError]:
        """The same, from the first cut-offs, for each call would otherwise raise them further."""
        if not self._refinement.is_matrix_geometric:
            self._chain.recut(self._chain.first_cuts)
        return self.estimate(requests)

    def _on_durations(
        self, requests: list[DurationRequest]
    ) -> dict[DurationRequest, Estimate | SojournError]:
        from sojourn.runtime.exact.durations.solver import Durations

        if self._chain.cuts_off_a_race and any(
            c.law.tail_index < math.inf for c in self._chain.process.clocks
        ):
            message = "a time with a power tail races with another, and a variable has no bound"
            return dict.fromkeys(requests, NotCovered.at(None, message))
        self._durations = self._durations or Durations(self._chain, Exact)
        return self._durations.estimate(requests)

    def _in_one_pass(self, requests: list[Request]) -> _Answers:
        problem = FiniteProblem(self.rewards, self._chain.tolerance, Effort(0, 0))
        return {
            request: answer.estimate if isinstance(answer, Truncated) else answer
            for request, answer in solve_finite(problem, requests)
        }

    @cached_property
    def _refinement(self) -> Refinement:
        from sojourn.runtime.exact.unbounded.truncation import Refinement

        return Refinement(self._chain)

    def _by_refinement(self, requests: list[Request]) -> _Answers:
        chain = self._chain
        self._refinement.prepare(requests)
        answers = self._by_pouring(requests)
        # Cut-offs only grow, and a finite horizon needs the lowest.
        answers |= self._refinement.settle([request for request in requests if request.time is not None])
        answers |= self._refinement.settle([request for request in requests if request not in answers])
        if len(requests) > 1 and chain.cuts != chain.first_cuts:
            for request, answer in answers.items():
                if isinstance(answer, SpecError) and request.x:
                    # A reward may overflow at levels that only another request needed.
                    alone = Exact(chain.instance, chain.options, slope_by=chain.slope_by)
                    with contextlib.suppress(SojournError):
                        answers[request] = alone.estimate([request])[0]
        return answers

    def _by_pouring(self, requests: list[Request]) -> _Answers:
        """The answers that are quicker with geometric batches taken a unit at a time."""
        chain = self._chain
        if self.space.beyond is None or not self.space.program.code.draws:
            return {}
        from sojourn.compiler.markov.pouring import poured
        from sojourn.runtime.exact.unbounded import batches

        # A power of 2 is the same for nearby points of a sweep, which then share the rewritten model.
        pace = 2.0 ** np.ceil(np.log2(np.abs(chain.process.graph.exit_rates()).max() or 1.0))
        model = poured(chain.instance, float(pace))
        suited = [request for request in requests if model and batches.suits(request, model, chain)]
        if model is None or not suited:
            return {}
        if self._poured is None:
            instance = Instance(model.flat, chain.instance.constants)
            self._poured = Exact(instance, chain.options, slope_by=chain.slope_by)
        return batches.solve(self._poured.estimate, self._poured.space.instance, model, suited)
