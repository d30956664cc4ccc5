"""Lowers the calls of measure functions."""

from dataclasses import replace
from typing import Any, assert_never

from sojourn.compiler.frontend.context import MOMENT, quoted, restricted
from sojourn.compiler.frontend.durations import of_duration, with_choices_made
from sojourn.compiler.frontend.expressions import Lowering, Scope
from sojourn.compiler.frontend.types import need_one_subject
from sojourn.compiler.ir.derivative import derivative
from sojourn.compiler.ir.measures import MEASURE_TABLE, Argument, Field, MeasureFunction, OfDuration, Query
from sojourn.compiler.ir.terms import DURATION, PARAM, QUERY, STATE, Term
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.spec import syntax as s

_NOT_OF_DURATIONS: dict[Field, str] = {
    "time": "for the chance that it is over within a time, write `prob(T <= t)`",
    "events": "to keep the durations that an event begins, give them `begun_by = e`",
}
"""The options that a function of a duration does not take, with what may have been meant."""


def lower_slope(lowering: Lowering, given: dict[str, s.Expr], scope: Scope) -> Term:
    """`slope(m, p)` by the chain rule, which leaves a `slope` query for each measure function in m."""
    measure = lowering.number(given["m"], replace(scope, in_measure=True))
    parameter = lowering.scalar(given["p"], replace(scope, in_measure=False))
    if parameter.op != "param" or parameter.kind != "real":
        raise SpecError.at(
            given["p"].span, f"a slope is taken by a real parameter, and {quoted(given['p'])} is not one"
        )
    return derivative(restricted(measure, given["m"], PARAM | QUERY, "what a slope is taken of"), parameter)


def lower_query(lowering: Lowering, call: s.Call, given: dict[str, s.Expr], scope: Scope) -> Query:
    """A call of any measure function but `slope`, with each argument lowered as the function's row says."""
    function = MEASURE_TABLE[call.name]
    arguments = function.arguments
    _check_combination(call, function, {arguments[name].field for name in given})
    lowered = {name: _lower(lowering, call, arguments[name], expr, scope) for name, expr in given.items()}
    fields: dict[str, Any] = {"x": function.implied_x, "others": ()}
    for name, argument in arguments.items():
        if name not in lowered:
            continue
        if argument.field == "others":
            fields["others"] += (lowered[name],)
        else:
            fields[argument.field] = lowered[name]
    query = Query(function.kind, call.span, **fields)
    uses = (query.x.uses if query.x else 0) | (query.given.uses if query.given else 0)
    check_subject(call, given, uses)
    if query.x and uses & DURATION:
        subject = of_duration(query.x, query.given, call.span)
        return replace(query, x=None, given=None, of_duration=subject)
    if function.subject == "duration":
        raise not_a_duration(call, given)
    return query


def lower_subject(lowering: Lowering, expr: s.Expr) -> Term | OfDuration:
    """What a `distribution` is of."""
    term = restricted(lowering.scalar(expr, Scope()), expr, MOMENT | DURATION, "a distribution")
    term = with_choices_made(lowering, term)
    need_one_subject(term.uses, expr.span)
    return of_duration(term, None, expr.span) if term.uses & DURATION else term


def check_subject(call: s.Call, given: dict[str, s.Expr], uses: int) -> None:
    """The rules for a call whose `x` and `given` are sure to depend on `uses`."""
    function = MEASURE_TABLE[call.name]
    need_one_subject(uses, call.span)
    if not uses & DURATION:
        if uses & STATE and function.subject == "duration":
            raise not_a_duration(call, given)
        return
    for argument in function.optional:
        if argument.name in given and argument.field in _NOT_OF_DURATIONS:
            message = f"`{argument.name}` is for the state, and this is a duration"
            raise SpecError.at(given[argument.name].span, message, _NOT_OF_DURATIONS[argument.field])


def not_a_duration(call: s.Call, given: dict[str, s.Expr]) -> SpecError:
    """The error for a function of durations alone that is given something else."""
    subject = given[MEASURE_TABLE[call.name].required[0].name]
    return SpecError.at(
        subject.span,
        f"`{call.name}` needs a duration, and {quoted(subject)} is not one",
        "a duration is a `stay`, a `spell` or a `passage`; for a value of the state write `prob(x == k)`",
    )


def _check_combination(call: s.Call, function: MeasureFunction, filled: set[Field]) -> None:
    if function.looks_at == "moment" and filled >= {"time", "events"}:
        raise SpecError.at(call.span, "`at` and `seen_by` do not combine: `seen_by` is about the long run")
    if function.looks_at == "sum" and not filled & {"time", "target"}:
        raise SpecError.at(call.span, f"`{call.name}` needs an end", "add `by = t` or `until = c`")


def _lower(
    lowering: Lowering, call: s.Call, argument: Argument, expr: s.Expr, scope: Scope
) -> Term | tuple[int, ...]:
    match argument.takes:
        case "events":
            return lowering.declarations.event_positions(expr, scope)
        case "condition":
            term = lowering.condition(expr, scope)
        case "number":
            term = lowering.number(expr, scope)
        case _:
            assert_never(argument.takes)
    allowed = MEASURE_TABLE[call.name].may_use(argument)
    return with_choices_made(lowering, restricted(term, expr, allowed, f"this argument of `{call.name}`"))
