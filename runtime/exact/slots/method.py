"""The exact method for discrete time, as the planner sees it."""

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.runtime.exact.chain import size_bound, size_text
from sojourn.runtime.method import Decline, Offer, Solution, Task, real_state_decline, time_kind
from sojourn.runtime.options import MethodKind, Options

_SECONDS_PER_STATE = 2e-5
"""To list a state with those that its slot passes through, and to solve for it."""
_FINITE_PATIENCE, _REFINING_PATIENCE = 60.0, 16.0
"""The work on a finite chain has a sure end, but cut-offs are raised until the answers settle."""


class SlotMethod:
    """Chains in discrete time: finite, cut off, or as a QBD."""

    name = "listing the states between slots"
    kind: MethodKind = "exact"

    def assess(self, instance: Instance, query: Query, options: Options) -> Decline | Offer | None:
        """The ranges only bound the number of states, so exploration has the last word on size."""
        if time_kind(instance.flat, query) != "discrete":
            return None
        if decline := real_state_decline(instance, "states to count"):
            return decline
        is_finite = not (instance.unbounded or (instance.flat.reads_time and not instance.period))
        patience = _FINITE_PATIENCE if is_finite else _REFINING_PATIENCE
        return Offer(_SECONDS_PER_STATE * size_bound(instance), size_text(instance, options), patience)

    def solve(self, task: Task) -> Solution:
        """With no queries, it counts the states."""
        from sojourn.runtime.exact.slots.solver import solve
        from sojourn.runtime.slotted import solve_in_slots

        return solve_in_slots(task, solve)
