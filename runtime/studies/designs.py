"""An optimisation problem, and the score of one design under it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sojourn.compiler.model import CheckedModel
from sojourn.compiler.resources import Unstable
from sojourn.grammar import syntax as s
from sojourn.grammar.diagnostics import SojournError, SpecError
from sojourn.grammar.printer import expression
from sojourn.runtime.options import Options
from sojourn.runtime.results import Result
from sojourn.runtime.solving import Solver
from sojourn.runtime.studies.ranges import Settings
from sojourn.runtime.studies.sweep import Point, showing

_EQUAL_WITHIN = 1e-8


class Constraint(NamedTuple):
    text: str
    op: str
    """`<=`, `<` or `==`, between the two measures named below."""
    smaller: str
    larger: str


@dataclass(frozen=True)
class Design:
    values: Point
    result: Result
    cost: float
    """The objective, negated when maximising; infinite if the design cannot be computed."""
    margins: tuple[float, ...]
    """By constraint: how much room is left, relative to the larger side."""
    holds: tuple[bool, ...]

    @property
    def feasible(self) -> bool:
        return not self.result.problem and all(self.holds)

    @property
    def undecided(self) -> bool:
        """Whether it failed for a reason that does not rule it out."""
        return any(
            m.failure and not isinstance(m.failure, SpecError | Unstable) for m in self.result.values()
        )

    @property
    def rank(self) -> tuple[int, float, float]:
        """Feasible designs by cost, then the others by how far they miss."""
        miss = sum(abs(margin) for margin, holds in zip(self.margins, self.holds, strict=True) if not holds)
        return 2 if self.result.problem else int(not self.feasible), miss, self.cost


class Problem:
    def __init__(self, model: CheckedModel, study: s.Optimum, overrides: Point, options: Options) -> None:
        self.study, self.options = study, options
        relations = [relation for constraint in study.constraints for relation in _relations(constraint)]
        self.model, (self.objective, *sides) = showing(
            model, [study.objective, *(side for _, _, *pair in relations for side in pair)]
        )
        self.constraints = [
            Constraint(text, op, *sides[2 * i : 2 * i + 2]) for i, (text, op, _, _) in enumerate(relations)
        ]
        self.names = list(dict.fromkeys([self.objective, *sides]))
        self.settings = Settings(self.model, overrides, study.settings)
        self._solver = Solver(self.model, self.names, options)
        for expr in (study.objective, *(side for _, _, *pair in relations for side in pair)):
            if isinstance(expr, s.Name) and getattr(model.names.measures.get(expr.name), "binders", None):
                raise SpecError.at(expr.span, f"`{expr.name}` is a family", "pick one member with `[...]`")

    def evaluate(self, values: Point) -> Design:
        try:
            result = self._solver.solve_alike([self.model.bind(self.settings.at(values))])[0]
        except SojournError as error:
            result = self._solver.failed(values, error)
        return self.scored(values, result)

    def scored(self, values: Point, result: Result) -> Design:
        if result.problem:
            return Design(
                values, result, math.inf, (-1.0,) * len(self.constraints), (False,) * len(self.constraints)
            )
        margins, holds = [], []
        for constraint in self.constraints:
            pair = result[constraint.smaller], result[constraint.larger]
            smaller, larger = map(float, pair)
            size = max(abs(smaller), abs(larger))
            margin = (
                0.0
                if smaller == larger
                else math.copysign(1, larger - smaller)
                if size == math.inf
                else (larger - smaller) / size
            )
            noise = sum(each.error or 0 for each in pair if each.method != "simulate") / (size or 1)
            margins.append(margin)
            holds.append(
                abs(margin) <= _EQUAL_WITHIN
                if constraint.op == "=="
                else margin > noise
                if constraint.op == "<"
                else margin >= -noise
            )
        cost = float(result[self.objective]) * (-1 if self.study.maximize else 1)
        return Design(values, result, cost, tuple(margins), tuple(holds))


def _relations(constraint: s.Expr) -> Iterator[tuple[str, str, s.Expr, s.Expr]]:
    """A constraint as comparisons, whose margins can guide a search. Anything else must simply hold."""
    if isinstance(constraint, s.Chain) and constraint.ops[0] == "and":
        for part in constraint.operands:
            yield from _relations(part)
    elif isinstance(constraint, s.Chain) and set(constraint.ops) <= {"<", "<=", ">", ">=", "=="}:
        for op, left, right in zip(
            constraint.ops, constraint.operands, constraint.operands[1:], strict=False
        ):
            text = expression(s.Chain(constraint.span, (op,), (left, right)))
            yield (text, op.replace(">", "<"), right, left) if ">" in op else (text, op, left, right)
    else:
        one, zero = s.Constant(constraint.span, 1.0), s.Constant(constraint.span, 0.0)
        yield expression(constraint), "<", zero, s.If(constraint.span, constraint, one, zero)
