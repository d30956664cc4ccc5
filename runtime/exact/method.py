"""The exact method as the planner sees it: list the reachable states, and solve their equations."""

from dataclasses import replace

from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.runtime.exact.chain import size_bound, size_text
from sojourn.runtime.exact.qualitative import stand_ins
from sojourn.runtime.exact.solver import Exact
from sojourn.runtime.measures import answering
from sojourn.runtime.method import Decline, Offer, Solution, Task, real_state_decline, time_kind
from sojourn.runtime.options import MethodKind, Options

_SECONDS_PER_STATE = 5e-6
"""To list a state and solve for it, in a large chain with about ten events enabled in each."""
_FINITE_PATIENCE = 150.0
"""Enough for a hundred million transitions. The work has a sure end, and gives nine digits for two."""
_REFINING_PATIENCE = 16.0
"""Cut-offs and general times are refined until the answers settle, which nothing bounds."""
_SEVERAL_CUT_OFFS_PATIENCE = 13.0
"""With several cut-offs each round costs many times the last, so waiting longer would seldom help."""


class StateSpaceMethod:
    """Finite chains, unbounded ones by cut-offs or as a QBD, and Markov regenerative processes."""

    name = "listing the states"
    kind: MethodKind = "exact"

    def assess(self, instance: Instance, query: Query, options: Options) -> Decline | Offer | None:
        """The ranges only bound the number of states, so exploration has the last word on size."""
        if time_kind(instance.flat, query) != "homogeneous":
            return None
        if decline := real_state_decline(instance, "states to count"):
            return decline
        return Offer(
            _SECONDS_PER_STATE * size_bound(instance), size_text(instance, options), _patience(instance)
        )

    def solve(self, task: Task) -> Solution:
        """Queries that are only compared with 0 or 1 are decided by graph search, and the rest solved."""
        exact = Exact(task.instance, task.options, task.earlier)
        decided = [
            stand_ins(point.measures.values(), point.queries, exact.rewards, point.constants)
            for point in task.points
        ]
        if any(decided):
            points = [
                replace(point, queries={k: v for k, v in point.queries.items() if k not in known})
                for point, known in zip(task.points, decided, strict=True)
            ]
            task = replace(task, points=points)
        answers = task.by_point(answering.answer(exact, task.queries))
        for solved, known in zip(answers, decided, strict=True):
            solved.update(known)
        return Solution(answers, exact.states, exact.space)


def _patience(instance: Instance) -> float:
    if len(instance.unbounded) > 1:
        return _SEVERAL_CUT_OFFS_PATIENCE
    general = [law for law in instance.laws.values() if not (law.phases or isinstance(law, Exponential))]
    return _REFINING_PATIENCE if instance.unbounded or general else _FINITE_PATIENCE
