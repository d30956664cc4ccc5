"""The exact method for rates that vary, as the planner sees it."""

import math

from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.exact.chain import size_bound, size_text
from sojourn.runtime.measures import answering
from sojourn.runtime.method import Decline, Offer, Solution, Task, real_state_decline, time_kind
from sojourn.runtime.options import MethodKind, Options

_SECONDS_PER_STATE = 2e-5
"""To list a state and to carry its chance through about a thousand moves."""
_FINITE_PATIENCE = 150.0
"""As for a homogeneous chain: the work has a sure end, and gives nine digits for two."""
_REFINING_PATIENCE = 30.0
"""Cut-offs grow until the answers settle, which nothing bounds, and each round integrates many periods."""


class ForwardMethod:
    """Markov chains whose rates, guards or rewards read `time`."""

    name = "integrating the forward equations"
    kind: MethodKind = "exact"

    def assess(self, instance: Instance, query: Query, options: Options) -> Decline | Offer | None:
        """Any clock must have phases, since an age would be a further variable."""
        if time_kind(instance.flat, query) != "varying":
            return None
        if decline := real_state_decline(instance, "states to count"):
            return decline
        for position, law in instance.laws.items():
            if not (law.phases or isinstance(law, Exponential)):
                event = instance.flat.events[position]
                message = f"the time of `{event.label}` has no phases, so it is not solved beside `time`"
                return Decline(NotCovered.at(event.span, message, "use --method simulate"))
        patience = _REFINING_PATIENCE if instance.unbounded else _FINITE_PATIENCE
        return Offer(_SECONDS_PER_STATE * size_bound(instance), size_text(instance, options), patience)

    def solve(self, task: Task) -> Solution:
        """All the times and rewards that share their stops come from one pass."""
        from sojourn.runtime.exact.varying.solver import Varying

        queries = task.queries
        quantiles = [each for each in queries if each.level and not each.of_duration]
        times = [math.inf if each.time is None else each.time.real for each in quantiles]
        solver = Varying(task.instance, task.options, max(times, default=0.0))
        answers = task.by_point(answering.answer(solver, queries))
        return Solution(answers, solver.states or None)
