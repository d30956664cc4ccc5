"""Lowers calls: the spec's own functions, mathematics, drawn sizes, durations and measure functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import assert_never

from sojourn.compiler.frontend import builtins, types
from sojourn.compiler.frontend.builtins import match_arguments
from sojourn.compiler.frontend.context import MOMENT, restricted
from sojourn.compiler.frontend.durations import lower_duration
from sojourn.compiler.frontend.expressions import Lowering, Scope
from sojourn.compiler.frontend.measures import lower_query, lower_slope
from sojourn.compiler.ir.draws import DRAWS, Listed
from sojourn.compiler.ir.measures import MEASURE_TABLE
from sojourn.compiler.ir.model import Draw, Row, Value, leaves
from sojourn.compiler.ir.signature import Signature
from sojourn.compiler.ir.terms import DURATION, STATE, Term, apply, constant, is_operator
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.spec import syntax as s


def lower_call(lowering: Lowering, call: s.Call, scope: Scope) -> Value:
    """The value of any call. The body of the spec's own function is put in, with its arguments' values."""
    if function := lowering.declarations.function(call.name):
        given = match_arguments(call, Signature(function.arguments))
        local = {argument: lowering.value(expr, scope) for argument, expr in given.items()}
        return lowering.value(function.value, Scope(local))
    family = builtins.FAMILIES.get(call.name)
    match family:
        case "math":
            return _math(lowering, call, scope)
        case "length":
            return _length(lowering, call, scope)
        case "fold":
            return _fold_of_arguments(lowering, call, scope)
        case "draw":
            return _draw(lowering, call, scope)
        case "duration":
            given = builtins.duration_arguments(call, _state_test(lowering, call, scope))
            return lower_duration(lowering, call, given, scope)
        case "measure":
            return _measure_function(lowering, call, scope)
        case "time":
            raise types.misplaced_time(call)
        case None:
            meaning = _meaning_of(lowering, call.name, call, scope)
            raise types.not_callable(call, types.type_of(meaning) if meaning else types.ANY)
        case _:
            assert_never(family)


def _math(lowering: Lowering, call: s.Call, scope: Scope) -> Term:
    signature = builtins.MATH[call.name]
    given = match_arguments(call, signature)
    args = [lowering.number(given[name], scope) for name in signature.required]
    assert is_operator(call.name)
    return apply(call.name, *args, span=call.span)


def _length(lowering: Lowering, call: s.Call, scope: Scope) -> Term:
    (expr,) = match_arguments(call, builtins.LENGTH).values()
    value = lowering.value(expr, scope)
    if isinstance(value, Term):
        raise types.not_a_list(expr, "it has no length")
    return constant(len(value.items), call.span)


def _measure_function(lowering: Lowering, call: s.Call, scope: Scope) -> Term:
    given = match_arguments(call, MEASURE_TABLE[call.name].signature, _state_test(lowering, call, scope))
    if call.name == "slope":
        return lower_slope(lowering, given, scope)
    query = lower_query(lowering, call, given, replace(scope, in_measure=False))
    return Term("query", span=call.span, value=query)


def _meaning_of(lowering: Lowering, name: str, call: s.Call, scope: Scope) -> Value | None:
    try:
        return lowering.value(s.Name(call.span, name), scope)
    except SpecError:
        return None


def _state_test(lowering: Lowering, call: s.Call, scope: Scope) -> Callable[[str], bool]:
    """Whether a name is one random value, where the call could compare it."""

    def is_state(name: str) -> bool:
        value = _meaning_of(lowering, name, call, replace(scope, in_measure=False))
        return _takes_state(call.name) and isinstance(value, Term) and bool(value.uses & (STATE | DURATION))

    return is_state


def _takes_state(function: str) -> bool:
    """Whether the first argument of a measure function or a duration reads the state."""
    if function in builtins.DURATIONS:
        return function != "stay"
    return function != "slope" and MEASURE_TABLE[function].required[0].reads_state


def numbers(lowering: Lowering, expr: s.Expr, scope: Scope, rank: int) -> Value:
    """A number (rank 0), a list of numbers (1) or a list of such lists (2)."""
    if rank == 0:
        return lowering.number(expr, scope)
    value = lowering.value(expr, scope)
    if not _has_rank(value, rank):
        raise types.not_numbers(expr, rank)
    return value


def _has_rank(value: Value, rank: int) -> bool:
    if isinstance(value, Term):
        return rank == 0 and value.kind != "name"
    return rank > 0 and bool(value.items) and all(_has_rank(item, rank - 1) for item in value.items)


def _fold_of_arguments(lowering: Lowering, call: s.Call, scope: Scope) -> Term:
    """`min(a, b)`, and `sum(xs)` of a list or family."""
    op = builtins.FOLDS[call.name]
    values = [lowering.value(each, scope) for each in call.arguments]
    parts = [leaf for value in values for leaf in leaves(value)]
    lowering.spend(len(parts), call.span)
    if call.named or not parts or not (isinstance(values[0], Row) or len(values) > 1):
        raise types.too_few_values(call)
    types.need_foldable(call, {types.SORTS[part.kind] for part in parts}, op in ("and", "or"))
    return apply(op, *parts, span=call.span)


def _draw(lowering: Lowering, call: s.Call, scope: Scope) -> Term:
    law = DRAWS[call.name]
    given = match_arguments(call, law.signature)
    lists = []
    for name, rank in zip(law.signature.required, law.ranks, strict=True):
        value = numbers(lowering, given[name], scope, rank)
        lists.append(leaves(restricted(value, given[name], MOMENT, "a draw's argument")))
    if isinstance(law.sizes, Listed) and len(lists[0]) != len(lists[1]):
        sizes, chances = law.signature.required
        raise SpecError.at(call.span, f"`{law.name}` needs as many {chances} as {sizes}")
    draw = Draw(law, tuple(arg for each in lists for arg in each), call.span)
    return Term("draw", span=call.span, value=draw)
