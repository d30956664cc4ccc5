"""The diffusion method as the planner sees it."""

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.measures import answering
from sojourn.runtime.method import Decline, Offer, Solution, Task
from sojourn.runtime.options import MethodKind, Options

_SECONDS = 0.1
"""The mesh follows the shape of the drift and variance, so the cost hardly depends on the range."""


class DiffusionMethod:
    """One state variable with a drift and a variance, as written or as derived from its events."""

    name = "drift and variance"
    kind: MethodKind = "diffusion"

    def assess(self, instance: Instance, query: Query, options: Options) -> Decline | Offer:
        """For whole-number states it is an approximation with no known error, so it must be asked for."""
        is_real = any(variable.kind == "real" for variable in instance.flat.variables)
        if is_real or options.method == self.kind:
            if query.reads_time:
                return Decline(SolveError.at(query.span, "a diffusion's measures cannot read `time`"))
            return Offer(_SECONDS, "one variable")
        message = "no state is real, so a diffusion would only approximate this model"
        return Decline(SolveError.at(None, message, "ask for it with --method diffusion"))

    def solve(self, task: Task) -> Solution:
        """Solves each query's requests on a mesh that they share."""
        from sojourn.runtime.diffusion.solver import DiffusionSolver

        solver = DiffusionSolver(task.instance, task.options)
        return Solution(task.by_point(answering.answer(solver, task.queries)), solver.states)
