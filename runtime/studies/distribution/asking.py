"""Puts many measures of one subject to the solver in a single pass."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import Term
from sojourn.grammar.base.diagnostics import Diagnostic
from sojourn.runtime.options import Options
from sojourn.runtime.planner.solver import Solver
from sojourn.runtime.results import Result


class Asker(NamedTuple):
    """A model at one point, and how to solve it."""

    model: CheckedModel
    instance: Instance
    options: Options
    is_prompt: bool = False
    """As for `Solver`."""

    def keeping_to(self, method: str, tolerance: float | None = None) -> "Asker":
        """The same by one kind of method, which waits no longer than it would have as one of several."""
        is_auto = (self.options.method or self.model.method) == "auto"
        options = replace(self.options, method=method, tolerance=tolerance or self.options.tolerance)
        return self._replace(options=options, is_prompt=self.is_prompt or is_auto)

    def ask(self, measures: Mapping[str, Term], leading: Collection[str]) -> Result:
        """The measures in place of the spec's own. A simulation runs until the `leading` ones are accurate.

        The rest are read off the same runs: to hold a far tail to the tolerance would take for ever.
        """
        instance = Instance(replace(self.instance.flat, measures=dict(measures)), self.instance.constants)
        aside = measures.keys() - set(leading)
        [result] = Solver(self.model, None, self.options, aside, self.is_prompt).solve_alike([instance])
        answers = {name: result[name] for name in measures}
        unheld = {name for name in aside if answers[name].method == "simulate"}
        warnings = tuple(each for each in result.warnings if missed_measure(each) not in unheld)
        return replace(result, measures=answers, warnings=warnings)


def missed_measure(warning: Diagnostic) -> str | None:
    """The name of the measure that the warning says is above the tolerance, if it says so."""
    return warning.topic.subject if warning.topic and warning.topic.kind == "tolerance" else None
