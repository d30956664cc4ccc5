"""Lowers expressions to terms: puts in definitions, writes out folds, and applies the rules of types.py."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol, assert_never

from sojourn.compiler.analysis.intervals import bounds_of
from sojourn.compiler.frontend import types
from sojourn.compiler.frontend.builtins import fold_operator
from sojourn.compiler.frontend.context import restricted
from sojourn.compiler.frontend.namespaces import Names
from sojourn.compiler.frontend.types import type_of
from sojourn.compiler.ir import terms
from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.evaluation import Evaluator, outside
from sojourn.compiler.ir.model import Row, Value
from sojourn.compiler.ir.terms import Operator, Term, apply, constant
from sojourn.grammar.base import limits
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.recursion import deep
from sojourn.grammar.base.source import Span
from sojourn.grammar.spec import syntax as s

_INFIX: dict[str, Operator] = {
    "+": "add", "-": "sub", "*": "mul", "/": "div", "%": "mod", "^": "pow", "and": "and", "or": "or",
    "==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "lt", ">=": "le",
}  # fmt: skip
"""For `>` and `>=` the operands change places."""
_NEUTRAL: dict[Operator, Term] = {
    "add": terms.ZERO, "mul": terms.ONE, "or": terms.FALSE, "and": terms.TRUE,
    "min": constant(math.inf), "max": constant(-math.inf),
}  # fmt: skip
_LONG_CHAIN = 16
"""A longer `a + b - c ...` becomes one flat sum, so that its length does not count as depth."""


@dataclass(frozen=True)
class Scope:
    """The local names of an expression, and where it stands."""

    local: Mapping[str, Value] = field(default_factory=dict)
    """Indices and function arguments."""
    in_measure: bool = False
    """Whether this is a measure's own arithmetic, where a name means a measure before it means a state."""

    def plus(self, name: str, value: Value) -> Scope:
        """This scope with one more local name."""
        return Scope({**self.local, name: value}, self.in_measure)


class ValueFault(SpecError):
    """A fault that other parameter values could cure, found while sizing a family."""


class Declarations(Protocol):
    """What declared names mean."""

    names: Names

    def value(self, use: s.Name, scope: Scope) -> Value:
        """The meaning of a name that is not local."""

    def function(self, name: str) -> s.Let | None:
        """The spec's own function of this name, if it has one."""

    def event_positions(self, expr: s.Expr, scope: Scope) -> tuple[int, ...]:
        """The positions in `Flat.events` of an event, a family or a list of them."""

    def queue_positions(self, expr: s.Expr, scope: Scope) -> tuple[int, ...]:
        """The same in `Flat.queues`, for queues."""

    def with_place(self, scope: Scope) -> Scope:
        """The scope of a stay's `until`, where no event, queue or measure hides `place`."""

    def shared(self, duration: Duration) -> Duration:
        """The model's one object for all the durations that are written like this one."""

    def range_of(self, variable: int) -> tuple[float, float]:
        """The least and the greatest value of a state variable."""


class Lowering:
    """Lowers the expressions of one model, and counts the work against the limits on size and depth.

    Calls go to `lower_call`, which comes back here for their arguments.
    """

    def __init__(
        self,
        declarations: Declarations,
        constants: Evaluator,
        lower_call: Callable[[Lowering, s.Call, Scope], Value],
    ) -> None:
        self.declarations = declarations
        self.constants = constants
        self.decisions: dict[Term, float] = {}
        """The constants whose values shaped the result. It holds for other parameters if these do."""
        self._lower_call = lower_call
        self._work = 0
        self._depth = 0

    def value(self, expr: s.Expr, scope: Scope) -> Value:
        """An expression of any type."""
        self.spend(1, expr.span)
        if self._depth > limits.DEFINITION_DEPTH:
            raise terms.too_deep(expr.span)
        self._depth += 1
        try:
            if isinstance(expr, s.Name):
                return scope.local.get(expr.name) or self.declarations.value(expr, scope)
            if isinstance(expr, s.Constant):
                return constant(expr.value, expr.span)
            return self._compound(expr, scope)
        finally:
            self._depth -= 1

    def scalar(self, expr: s.Expr, scope: Scope) -> Term:
        """An expression that must not be a list."""
        return _obeying(types.need_scalar, self.value(expr, scope), expr)

    def number(self, expr: s.Expr, scope: Scope) -> Term:
        """An expression that must be a number, or a condition that counts as one."""
        return _obeying(types.need_number, self.value(expr, scope), expr)

    def condition(self, expr: s.Expr, scope: Scope) -> Term:
        """An expression that must be true or false."""
        return _obeying(types.need_condition, self.value(expr, scope), expr)

    def whole(self, expr: s.Expr, scope: Scope) -> Term:
        """A number that is undefined wherever it is not whole."""
        return apply("whole", self.number(expr, scope), span=expr.span)

    def decide(self, term: Term) -> float:
        """The value of a constant that the model's shape depends on."""
        try:
            value = self.constants(term)
        except SpecError as error:
            raise (ValueFault if term.uses else SpecError)(*error.diagnostics) from None
        if term.uses:
            self.decisions[term] = value
        return value

    def indices(self, binder: s.Binder, scope: Scope) -> range:
        """The indices of a family, which the parameters alone must fix."""
        low, high = (
            restricted(self.whole(end, scope), end, terms.PARAM, "a family's range")
            for end in (binder.low, binder.high)
        )
        return _family_range(self.decide(low), self.decide(high), binder.span)

    def spend(self, work: int, span: Span) -> None:
        """Count operations against `limits.MODEL_TERMS`."""
        self._work += work
        if self._work > limits.MODEL_TERMS:
            message = (
                f"written out, the model is past the limit on its size, {limits.MODEL_TERMS:,} operations"
            )
            raise SpecError.at(span, message)

    @deep
    def _compound(
        self,
        expr: s.Unary | s.Chain | s.If | s.List | s.Index | s.Fold | s.Call | s.Given | s.Foreign,
        scope: Scope,
    ) -> Value:
        match expr:
            case s.Undefined():
                return Term("fault", (), "real", expr.span, expr.reason)
            case s.Chain():
                return self._chain(expr, scope)
            case s.Unary():
                if expr.op == "not":
                    return apply("not", self.condition(expr.operand, scope), span=expr.span)
                return apply("neg", self.number(expr.operand, scope), span=expr.span)
            case s.If():
                test = self.condition(expr.condition, scope)
                branches = [self.value(expr.then, scope), self.value(expr.otherwise, scope)]
                return self._merge(branches, expr.span, "if", test)
            case s.List():
                _family_range(1, len(expr.items), expr.span)
                return Row(tuple([self.value(item, scope) for item in expr.items]))
            case s.Index():
                return self.member(self.value(expr.base, scope), expr, scope)
            case s.Fold():
                return self._fold(expr, scope)
            case s.Call():
                return self._lower_call(self, expr, scope)
            case s.Given() | s.Foreign():
                raise AssertionError(f"{expr} is no expression of a spec")
            case _:
                assert_never(expr)

    def _chain(self, chain: s.Chain, scope: Scope) -> Term:
        if chain.ops[0] in ("and", "or"):
            conditions = [self.condition(each, scope) for each in chain.operands]
            return apply(_INFIX[chain.ops[0]], *conditions, span=chain.span)
        if chain.ops[0] in s.RELATIONS:
            return self._comparisons(chain, scope)
        return self._arithmetic(chain, scope)

    def _arithmetic(self, chain: s.Chain, scope: Scope) -> Term:
        operands = [self.number(each, scope) for each in chain.operands]
        if len(operands) > _LONG_CHAIN and chain.ops[0] in "+-":
            signed = zip(("+", *chain.ops), operands, strict=True)
            return apply("add", *[x if op == "+" else apply("neg", x) for op, x in signed], span=chain.span)
        if set(chain.ops) in ({"+"}, {"*"}):
            return apply(_INFIX[chain.ops[0]], *operands, span=chain.span)
        result = operands[0]
        for op, operand, written in zip(chain.ops, operands[1:], chain.operands[1:], strict=True):
            result = apply(_INFIX[op], result, operand, span=chain.span.to(written.span))
        return result

    def _comparisons(self, chain: s.Chain, scope: Scope) -> Term:
        operands = [self.scalar(each, scope) for each in chain.operands]
        links = []
        for op, left, right in zip(chain.ops, operands, operands[1:], strict=False):
            types.need_comparable(op, type_of(left), type_of(right), chain.span)
            pair = (right, left) if op in (">", ">=") else (left, right)
            links.append(apply(_INFIX[op], *pair, span=chain.span))
        return apply("and", *links, span=chain.span)

    def member(self, base: Value, expr: s.Index, scope: Scope) -> Value:
        """The member of `base`, the lowered `expr.base`, that the index picks."""
        types.need_list(type_of(base), expr.base, "it takes no index")
        if isinstance(base, Term):
            return base  # It is undefined, and so are its members.
        index = self.whole(expr.index, scope)
        if index.op == "const" or not base.items:
            position = int(index.value or 0) - base.first
            if 0 <= position < len(base.items):
                return base.items[position]
            # Not an error yet: a guard or an `if` may keep this from ever being needed.
            return Term(
                "fault", (), "real", expr.span, outside(index.value or 0, base.first, len(base.items))
            )
        return self._merge(list(base.items), expr.span, "select", index, base.first)

    @deep
    def _merge(
        self, options: list[Value], span: Span, op: Literal["if", "select"], chooser: Term, first: int = 0
    ) -> Value:
        """The option that `chooser` picks; lists are chosen from member by member."""
        self.spend(len(options), span)
        rows = [option for option in options if isinstance(option, Row)]
        scalars = [option for option in options if isinstance(option, Term)]
        if rows:
            if scalars or len({(len(row.items), row.first) for row in rows}) > 1:
                raise types.unlike_shapes(span)
            columns = zip(*[row.items for row in rows], strict=True)
            members = [self._merge(list(each), span, op, chooser, first) for each in columns]
            return Row(tuple(members), rows[0].first)
        types.need_alike([type_of(term) for term in scalars], span)
        if op == "if":
            return apply("if", chooser, *scalars, span=span)
        symbols = frozenset().union(*[term.symbols for term in scalars])
        return Term("select", (chooser, *scalars), terms.common_kind(scalars), span, first, symbols)

    def _fold(self, fold: s.Fold, scope: Scope) -> Term:
        op = fold_operator(fold)
        lower = self.condition if op in ("and", "or") else self.number
        neutral = _NEUTRAL[op]
        cases = self._cases(fold.binders, scope, terms.TRUE)
        parts = [apply("if", counts, lower(fold.body, inner), neutral) for inner, counts in cases]
        result = apply(op, *parts, span=fold.span) if parts else neutral
        if op not in ("min", "max"):
            return result
        empty = Term("fault", (), "real", fold.span, f"`{op}` over an empty range is undefined")
        return apply("if", apply("or", *[counts for _, counts in cases], terms.FALSE), result, empty)

    @deep
    def _cases(self, binders: tuple[s.Binder, ...], scope: Scope, counts: Term) -> list[tuple[Scope, Term]]:
        """Each value that the indices can take, with the condition under which it counts.

        A range that depends on the state is written out as far as the variables' own ranges let it reach.
        """
        binder, others = binders[0], binders[1:]
        low, high = (
            restricted(self.whole(end, scope), end, terms.PARAM | terms.STATE, "a range")
            for end in (binder.low, binder.high)
        )
        first = bounds_of(low, self.decide, self.declarations.range_of)[0]
        last = bounds_of(high, self.decide, self.declarations.range_of)[1]
        cases = []
        for k in map(constant, _family_range(first, last, binder.span)):
            self.spend(1, binder.span)
            inside = counts
            if not (low.is_constant and high.is_constant):
                inside = apply("and", counts, apply("le", low, k), apply("le", k, high))
            inner = scope.plus(binder.name, k)
            cases += self._cases(others, inner, inside) if others else [(inner, inside)]
        return cases


def _obeying(rule: types.Rule, value: Value, written: s.Expr) -> Term:
    """The value, once it has passed a rule that admits no list."""
    rule(type_of(value), written)
    assert isinstance(value, Term)
    return value


def _family_range(first: float, last: float, span: Span) -> range:
    if not last - first < limits.FAMILY_SIZE or math.isinf(first):
        raise SpecError.at(
            span, f"this range is past the limit on family size, {limits.FAMILY_SIZE:,} members"
        )
    return range(math.ceil(first), math.floor(max(last, first - 1)) + 1)
