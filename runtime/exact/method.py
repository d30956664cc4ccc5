"""The exact method: builds the process, and refines cut-offs and quadrature until the answers settle."""

import numpy as np

from sojourn.compiler.instance import Instance
from sojourn.compiler.markov.process import Process
from sojourn.compiler.markov.space import StateSpace, explore
from sojourn.compiler.resources import blas_threads_for
from sojourn.compiler.terms import Term
from sojourn.grammar.diagnostics import SojournError
from sojourn.runtime.exact.embedding import Effort
from sojourn.runtime.exact.finite import Finite, Found
from sojourn.runtime.exact.rewards import Rewards
from sojourn.runtime.options import Options
from sojourn.runtime.requests import Estimate, Request

_FIRST_CUT = 32


class Exact:
    """`earlier` is a space whose analyses may be reused. With `slope_by`, values come back complex."""

    def __init__(
        self,
        instance: Instance,
        options: Options,
        earlier: StateSpace | None = None,
        slope_by: Term | None = None,
    ) -> None:
        self.instance, self.options, self._slope_by = instance, options, slope_by
        self.tolerance = options.numerical_tolerance
        self._earlier = earlier
        self.cuts = {
            variable: int(instance.initial[variable]) + _FIRST_CUT for variable in instance.unbounded
        }
        self._build()

    @property
    def states(self) -> int | None:
        return self.rewards.process.size

    def recut(self, cuts: dict[int, int]) -> None:
        if cuts != self.cuts:
            earlier, self.cuts = self.cuts, cuts
            try:
                self._build()
            except SojournError:
                self.cuts = earlier
                raise

    def _build(self) -> None:
        space = explore(self.instance, self.options.max_states, self.cuts)
        if self._earlier:
            space.adopt(self._earlier)
        weights = None
        if self._slope_by:
            from sojourn.runtime.exact.differentiate import weights_with_slope

            weights = weights_with_slope(space, self._slope_by)
        process = Process(space, self.options.max_states, weights)
        if process.clocks:
            from sojourn.runtime.exact.lives import nesting_order

            nesting_order(process)
        self.space, self.rewards = space, Rewards(process, self._slope_by)

    def estimate(self, requests: list[Request]) -> list[Estimate | SojournError]:
        # An answer that overflows is refused later, in words.
        with blas_threads_for(self.space.size), np.errstate(over="ignore", invalid="ignore"):
            return self._estimate(requests)

    def _estimate(self, requests: list[Request]) -> list[Estimate | SojournError]:
        if self.space.beyond is None and not self.rewards.process.clocks:
            found = Finite(self.rewards, self.tolerance, Effort(0, 0)).solve(requests)
            return [
                reply.estimate if isinstance(reply := found[request], Found) else reply
                for request in requests
            ]
        from sojourn.runtime.exact.refinement import refine

        # Cut-offs only grow, and a finite horizon needs the lowest.
        settled = refine(self, [request for request in requests if request.time is not None])
        settled |= refine(self, [request for request in requests if request.time is None])
        return [settled[request] for request in requests]
