"""Infers the types in calls of measure functions and durations, and in lists of events and queues."""

from collections.abc import Callable
from dataclasses import replace
from typing import assert_never

from sojourn.compiler.frontend import builtins, types
from sojourn.compiler.frontend.builtins import match_arguments
from sojourn.compiler.frontend.context import MOMENT, need_only
from sojourn.compiler.frontend.inference import Inference, TypeScope
from sojourn.compiler.frontend.measures import check_subject
from sojourn.compiler.frontend.types import Type, list_of
from sojourn.compiler.ir.measures import MEASURE_TABLE
from sojourn.compiler.ir.terms import DURATION, PARAM, PLACE, QUERY
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.recursion import deep
from sojourn.grammar.spec import syntax as s


def type_of_measuring(inference: Inference, call: s.Call, scope: TypeScope) -> Type:
    """The type of a call of a measure function or a duration, once its arguments are checked."""
    if call.name in builtins.DURATIONS:
        return _duration(inference, call, replace(scope, in_measure=False))
    return _measure_function(inference, call, scope)


def _measure_function(inference: Inference, call: s.Call, scope: TypeScope) -> Type:
    function = MEASURE_TABLE[call.name]
    given = match_arguments(call, function.signature)
    inner = replace(scope, in_measure=False)
    if call.name == "slope":
        of_measure = replace(scope, in_measure=True)
        inference.placed(types.need_number, given["m"], of_measure, PARAM | QUERY, "what a slope is taken of")
        inference.need(types.need_scalar, given["p"], inner)
        return Type("number")  # It is a plain 0 if the measure does not depend on the parameter.
    uses = 0
    for name, expr in given.items():
        argument = function.arguments[name]
        allowed = function.may_use(argument)
        place = f"this argument of `{call.name}`"
        match argument.takes:
            case "number":
                uses |= inference.placed(types.need_number, expr, inner, allowed, place).uses
            case "condition":
                uses |= inference.placed(types.need_condition, expr, inner, allowed, place).uses
            case "events":
                check_events(inference, expr, inner)
            case _:
                assert_never(argument.takes)
    check_subject(call, given, uses)
    return Type("number", uses=QUERY)


def _duration(inference: Inference, call: s.Call, scope: TypeScope) -> Type:
    place = f"this argument of `{call.name}`"
    for name, expr in builtins.duration_arguments(call).items():
        takes = builtins.DURATION_ARGUMENTS[name]
        match takes:
            case "queues":
                _members(inference, expr, scope, inference.names.queue, "a queue's index")
            case "events":
                check_events(inference, expr, scope)
            case "condition" if name == "until":
                inner = _with_place(inference, scope)
                inference.placed(types.need_condition, expr, inner, MOMENT | PLACE, place)
            case "condition":
                inference.placed(types.need_condition, expr, scope, MOMENT, place)
            case _:
                assert_never(takes)
    return Type("number", uses=DURATION)


def _with_place(inference: Inference, scope: TypeScope) -> TypeScope:
    if not inference.names.is_place(builtins.PLACE_NAME):
        return scope
    return replace(scope, local={builtins.PLACE_NAME: types.JOB_PLACE, **scope.local})


def check_events(inference: Inference, expr: s.Expr, scope: TypeScope) -> None:
    """Check an expression that must be an event, a family or a list of them."""
    try:
        _members(inference, expr, scope, inference.names.event, "an event's index")
    except SpecError as error:
        inference.note(error)


@deep
def _members(
    inference: Inference, expr: s.Expr, scope: TypeScope, find: Callable[[s.Expr], s.Named], place: str
) -> Type:
    """An event or a queue counts as a number here: only the levels of list around it matter."""
    if isinstance(expr, s.List):
        return list_of([_members(inference, item, scope, find, place) for item in expr.items])
    if isinstance(expr, s.Index):
        found = inference.indexed(_members(inference, expr.base, scope, find, place), expr, scope)
        need_only(found.uses, expr, PARAM, place)
        return found
    return Type("number", rank=len(find(expr).binders))
