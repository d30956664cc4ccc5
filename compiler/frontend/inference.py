"""Infers the types of expressions from their text alone, with no values and no family written out.

It must never report a fault that is not one, so a `Type` holds only what is true for all values of the
parameters, indices and arguments. Where the type turns on one of those, as that of `[1, true][k]` does,
it is `any`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import assert_never

from sojourn.compiler.frontend import builtins, types
from sojourn.compiler.frontend.builtins import match_arguments
from sojourn.compiler.frontend.context import MOMENT, need_only
from sojourn.compiler.frontend.namespaces import Names
from sojourn.compiler.frontend.types import (
    ANY,
    Rule,
    Sort,
    Type,
    list_of,
    member_uses,
    numbers_rule,
    one_of,
    uses_of,
)
from sojourn.compiler.ir.draws import DRAWS
from sojourn.compiler.ir.signature import Signature
from sojourn.compiler.ir.terms import DRAW, DURATION, PARAM, QUERY, STATE, TIME
from sojourn.grammar.base import limits
from sojourn.grammar.base.diagnostics import Diagnostic, SpecError
from sojourn.grammar.base.recursion import deep
from sojourn.grammar.spec import syntax as s

_NUMBER = Type("number")
_MOST_WORK_IN_CALLS = 20_000
"""A function's body is checked again for each new combination of its arguments' types, and there may be
exponentially many. After so many nodes, further calls have the type `any`."""


@dataclass(frozen=True)
class TypeScope:
    """The types of the local names, and where the expression stands."""

    local: Mapping[str, Type] = field(default_factory=dict)
    in_measure: bool = False
    """As in the `Scope` of lowering."""
    in_call: bool = False
    """Whether this is a function's body with the types of one call. The call may never take a branch, or
    enter a fold, that would be wrong for those types."""


class Inference:
    """Gives types to expressions. A broken rule is noted in `faults`, and the rest is still checked.

    Calls of measure functions and durations go to `type_of_measuring`, which comes back for their arguments.
    """

    def __init__(
        self, names: Names, type_of_measuring: Callable[["Inference", s.Call, TypeScope], Type]
    ) -> None:
        self.names = names
        self._type_of_measuring = type_of_measuring
        self.faults: dict[Diagnostic, None] = {}
        self._of_name: dict[s.Named, Type] = {}
        self._of_call: dict[tuple[s.Let, tuple[Type, ...]], Type] = {}
        self._of_branch: dict[s.Expr, Type] = {}
        self._depth = 0
        self._work_in_calls = 0

    def note(self, error: SpecError) -> None:
        """Record a broken rule, once however often it is found."""
        self.faults.update(dict.fromkeys(error.diagnostics))

    def of(self, expr: s.Expr, scope: TypeScope) -> Type:
        """The expression's type, which is `any` if it has a fault."""
        if self._depth > limits.DEFINITION_DEPTH:
            return ANY
        self._depth += 1
        self._work_in_calls += scope.in_call
        try:
            return self._infer(expr, scope)
        except SpecError as error:
            self.note(error)
            return ANY
        finally:
            self._depth -= 1

    def need(self, rule: Rule, expr: s.Expr, scope: TypeScope) -> Type:
        """The type of an expression that must obey a rule. If it is an `if`, so must each branch."""
        found = self.of(expr, scope)
        try:
            rule(found, expr)
            if isinstance(expr, s.If) and not scope.in_call:
                for branch in _branches(expr):
                    rule(self._of_branch.get(branch, ANY), branch)
        except SpecError as error:
            self.note(error)
            return ANY
        return found

    def placed(self, rule: Rule, expr: s.Expr, scope: TypeScope, allowed: int, place: str) -> Type:
        """Like `need`, in a place where the expression may depend only on what is `allowed`."""

        def both(found: Type, written: s.Expr) -> None:
            rule(found, written)
            need_only(found.uses, written, allowed, place)

        return self.need(both, expr, scope)

    def bound(self, binders: Sequence[s.Binder], scope: TypeScope, allowed: int, place: str) -> TypeScope:
        """The scope inside a family or a fold, once its ranges are checked."""
        for binder in binders:
            for end in (binder.low, binder.high):
                self.placed(types.need_number, end, scope, allowed, place)
            scope = replace(scope, local={**scope.local, binder.name: _NUMBER})
        return scope

    def declared(self, each: s.Definition | s.Measure) -> Type:
        """The type of a declared name. That of a function is the type of its body, for any arguments."""
        if each not in self._of_name:
            self._of_name[each] = ANY  # For a use inside its own definition.
            member = self._member(each, self.bound(each.binders, TypeScope(), PARAM, "a family's range"))
            self._of_name[each] = list_of([member], len(each.binders)) if each.binders else member
        return self._of_name[each]

    def _member(self, each: s.Definition | s.Measure, scope: TypeScope) -> Type:
        match each:
            case s.Param():
                return self._parameter(each)
            case s.Let():
                arguments = dict.fromkeys(each.arguments, ANY)
                return self.of(each.value, replace(scope, local={**scope.local, **arguments}))
            case s.State():
                return Type(types.SORTS[each.type], uses=STATE, symbols=frozenset(each.symbols))
            case s.Policy():
                return Type("bool", uses=STATE)
            case s.Threshold():
                return self.placed(types.need_condition, each.condition, scope, MOMENT, "a threshold")
            case s.Measure():
                inner = replace(scope, in_measure=True)
                return self.placed(types.need_number, each.value, inner, PARAM | QUERY, "a measure")
            case _:
                assert_never(each)

    def _parameter(self, each: s.Param) -> Type:
        """A parameter has the shape of its default. One with none may be given a list."""
        default = self.of(each.default, TypeScope()) if each.default else ANY
        sort = default.sort
        if each.type and sort != "any":
            sort = types.SORTS[each.type]
        return Type(sort, default.rank, PARAM, PARAM if default.rank else 0)

    @deep
    def _infer(self, expr: s.Expr, scope: TypeScope) -> Type:
        match expr:
            case s.Name():
                return scope.local.get(expr.name) or self._name(expr, scope)
            case s.Constant():
                return Type("bool" if isinstance(expr.value, bool) else "number", literal=expr.value)
            case s.Chain():
                return self._chain(expr, scope)
            case s.Unary():
                if expr.op == "not":
                    return Type("bool", uses=self.need(types.need_condition, expr.operand, scope).uses)
                return Type("number", uses=self.need(types.need_number, expr.operand, scope).uses)
            case s.If():
                return self._choice(expr, scope)
            case s.List():
                return list_of([self.of(item, scope) for item in expr.items])
            case s.Index():
                return self.indexed(self.of(expr.base, scope), expr, scope)
            case s.Fold():
                return self._fold(expr, scope)
            case s.Call():
                return self._call(expr, scope)
            case s.Given() | s.Foreign():
                return ANY
            case _:
                assert_never(expr)

    def _name(self, use: s.Name, scope: TypeScope) -> Type:
        if use.name in self.names.symbols:
            return Type("name", symbols=frozenset({use.name}))
        if function := self.names.function(use.name):
            raise types.not_a_value(use, function)
        value = self.names.values.get(use.name)
        measure = self.names.measures.get(use.name)
        if value and measure and scope.in_measure:
            # The name means the measure if the value is random, which may not be known.
            return self.declared(measure) if self.declared(value).uses & (STATE | TIME | DURATION) else ANY
        if meant := value or measure:
            return self.declared(meant)
        if use.name == builtins.TIME_NAME:
            return types.RUNNING_TIME
        if use.name == builtins.PI_NAME:
            return _NUMBER
        if use.name in self.names.events:
            raise types.event_as_value(use, scope.in_measure)
        if use.name in self.names.queues:
            raise types.queue_as_value(use, self.names.queues[use.name])
        return types.JOB_PLACE

    def _chain(self, chain: s.Chain, scope: TypeScope) -> Type:
        if chain.ops[0] in ("and", "or"):
            parts = [self.need(types.need_condition, each, scope) for each in chain.operands]
            return Type("bool", uses=uses_of(parts) if parts[0].uses else 0)  # A literal may settle it.
        if chain.ops[0] in s.RELATIONS:
            parts = [self.need(types.need_scalar, each, scope) for each in chain.operands]
            for op, left, right in zip(chain.ops, parts, parts[1:], strict=False):
                types.need_comparable(op, left, right, chain.span)
            return Type("bool", uses=uses_of(parts) if uses_of(parts[:2]) else 0)
        parts = [self.need(types.need_number, each, scope) for each in chain.operands]
        return Type("number", uses=uses_of(parts))

    def _choice(self, expr: s.If, scope: TypeScope) -> Type:
        test = self.need(types.need_condition, expr.condition, scope)
        branches = [self.of(expr.then, scope), self.of(expr.otherwise, scope)]
        if not scope.in_call:
            self._of_branch.update(zip((expr.then, expr.otherwise), branches, strict=True))
        types.need_alike(branches, expr.span)
        either = one_of(branches)
        # A test that depends on nothing is folded away, and then only one branch is left.
        return either._replace(uses=uses_of([test, *branches])) if test.uses else either

    def indexed(self, base: Type, expr: s.Index, scope: TypeScope) -> Type:
        """The type of the member that the index picks from `expr.base`, whose type is `base`."""
        types.need_list(base, expr.base, "it takes no index")
        index = self.need(types.need_number, expr.index, scope)
        uses = base.each_uses | index.uses
        rank = max(base.rank - 1, 0)
        return Type(base.sort, rank, uses, uses if rank else 0, base.symbols)

    def _fold(self, fold: s.Fold, scope: TypeScope) -> Type:
        of_conditions = builtins.fold_operator(fold) in ("and", "or")
        inner = self.bound(fold.binders, scope, PARAM | STATE, "a range")
        if scope.in_call:
            return Type("bool") if of_conditions else ANY
        body = self.need(types.need_condition if of_conditions else types.need_number, fold.body, inner)
        return Type(_folded_sort([body], of_conditions), uses=body.uses)

    def _call(self, call: s.Call, scope: TypeScope) -> Type:
        if function := self.names.function(call.name):
            return self._own_function(function, call, scope)
        family = builtins.FAMILIES.get(call.name)
        match family:
            case "math":
                given = match_arguments(call, builtins.MATH[call.name]).values()
                parts = [self.need(types.need_number, each, scope) for each in given]
                return Type("number", uses=uses_of(parts))
            case "length":
                (expr,) = match_arguments(call, builtins.LENGTH).values()
                types.need_list(self.of(expr, scope), expr, "it has no length")
                return _NUMBER
            case "fold":
                return self._fold_of_arguments(call, scope)
            case "draw":
                law = DRAWS[call.name]
                ranks = dict(zip(law.signature.required, law.ranks, strict=True))
                for name, expr in match_arguments(call, law.signature).items():
                    self.placed(numbers_rule(ranks[name]), expr, scope, MOMENT, "a draw's argument")
                return Type("number", uses=DRAW)
            case "duration" | "measure":
                return self._type_of_measuring(self, call, scope)
            case "time":
                raise types.misplaced_time(call)
            case None:
                raise types.not_callable(call, self.of(s.Name(call.span, call.name), scope))
            case _:
                assert_never(family)

    def _own_function(self, function: s.Let, call: s.Call, scope: TypeScope) -> Type:
        given = match_arguments(call, Signature(function.arguments))
        local = {name: self.of(given[name], scope)._replace(literal=None) for name in function.arguments}
        key = (function, tuple(local.values()))
        if key not in self._of_call:
            self._of_call[key] = ANY
            if self._work_in_calls < _MOST_WORK_IN_CALLS:
                self._of_call[key] = self.of(function.value, TypeScope(local, in_call=True))
        return self._of_call[key]

    def _fold_of_arguments(self, call: s.Call, scope: TypeScope) -> Type:
        of_conditions = builtins.FOLDS[call.name] in ("and", "or")
        parts = [self.of(each, scope) for each in call.arguments]
        if call.named or not parts or (len(parts) == 1 and parts[0].is_scalar):
            raise types.too_few_values(call)
        types.need_foldable(call, [part.sort for part in parts], of_conditions)
        may_be_settled = of_conditions and not member_uses(parts[0])
        return Type(_folded_sort(parts, of_conditions), uses=0 if may_be_settled else uses_of(parts))


def _branches(expr: s.If) -> Iterator[s.Expr]:
    """What an `if` can come to, looking through the `if`s among its branches."""
    pending: list[s.Expr] = [expr]
    while pending:
        branch = pending.pop()
        if isinstance(branch, s.If):
            pending += [branch.otherwise, branch.then]
        else:
            yield branch


def _folded_sort(parts: Sequence[Type], of_conditions: bool) -> Sort:
    """The fold of a single value is that value, so a sum of conditions may itself be a condition."""
    if of_conditions:
        return "bool"
    return "number" if all(part.sort == "number" for part in parts) else "any"
