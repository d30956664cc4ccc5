"""Checks the types in every declaration, whether or not anything uses it.

Lowering sees only what the model needs: it skips a function that nothing calls, the body of an empty family
or fold, and the studies, and it drops a branch that a literal rules out. A fault there changes no result,
so it is a warning.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import assert_never

from sojourn.compiler.frontend import types
from sojourn.compiler.frontend.context import MOMENT, quoted
from sojourn.compiler.frontend.inference import Inference, TypeScope
from sojourn.compiler.frontend.measure_types import check_events, type_of_measuring
from sojourn.compiler.frontend.namespaces import Names
from sojourn.compiler.frontend.times import geometric_chance, match_time
from sojourn.compiler.frontend.types import Rule, Type, need_condition, need_number, numbers_rule
from sojourn.compiler.ir.distributions import TIMES
from sojourn.compiler.ir.terms import DRAW, DURATION, PARAM, QUERY, STATE
from sojourn.grammar.base.diagnostics import Diagnostic, SpecError
from sojourn.grammar.spec import syntax as s

_NOTE = "this becomes an error once something uses it"
_IN_MEASURE = TypeScope(in_measure=True)


def type_warnings(declarations: Iterable[s.Declaration], names: Names) -> tuple[Diagnostic, ...]:
    """A warning for each broken typing rule, in the order of the text."""
    inference = Inference(names, type_of_measuring)
    for each in declarations:
        _check(inference, each)
    faults = sorted(inference.faults, key=lambda fault: fault.span.start if fault.span else -1)
    return tuple(replace(fault, severity="warning", notes=(*fault.notes, _NOTE)) for fault in faults)


def _check(inference: Inference, each: s.Declaration) -> None:
    match each:
        case s.Let() | s.Threshold() | s.Measure():
            inference.declared(each)
        case s.Param():
            if each.default:
                inference.placed(_anything, each.default, TypeScope(), PARAM, "a default")
        case s.State():
            _check_state(inference, each)
        case s.Policy():
            scope = _inside(inference, each)
            for condition in (each.on, each.off):
                inference.placed(need_condition, condition, scope, MOMENT, "a policy")
        case s.Event():
            _check_event(inference, each)
        case s.Queue():
            _check_queue(inference, each)
        case s.Require():
            inference.placed(need_condition, each.condition, TypeScope(), PARAM, "`require`")
        case s.Coefficient():
            inference.placed(need_number, each.value, TypeScope(), PARAM | STATE, f"`{each.which}`")
        case s.Method():
            for setting in each.settings:
                inference.placed(need_condition, setting.value, TypeScope(), PARAM, "an option")
        case s.Sweep():
            _check_inputs(inference, each.settings, each.ranges)
            _check_shown(inference, each.show)
        case s.Optimum():
            _check_inputs(inference, each.settings, each.ranges)
            _check_shown(inference, (each.objective, *each.constraints))
        case s.Published():
            _check_inputs(inference, each.settings, ())
        case s.Distribution():
            _check_inputs(inference, each.settings, ())
            _check_distribution(inference, each)
        case s.Period():
            inference.placed(need_number, each.length, TypeScope(), PARAM, "a period")
        case s.Title() | s.Note() | s.Slots():
            pass
        case _:
            assert_never(each)


def _anything(found: Type, written: s.Expr) -> None:
    """The rule of a place that takes lists as well as single values."""


def _inside(inference: Inference, family: s.Named) -> TypeScope:
    return inference.bound(family.binders, TypeScope(), PARAM, "a family's range")


def _check_state(inference: Inference, state: s.State) -> None:
    scope = _inside(inference, state)
    for end in filter(None, (state.low, state.high)):
        inference.placed(need_number, end, scope, PARAM, "a state's range")
    if state.initial:
        rule = _held_by(state.name, inference.declared(state))
        inference.placed(rule, state.initial, scope, PARAM, "a state's start")


def _held_by(label: str, variable: Type) -> Rule:
    """The rule for a value that a variable is given."""

    def need_name(found: Type, written: s.Expr) -> None:
        types.need_scalar(found, written)
        if found.sort != "any" and found.symbols.isdisjoint(variable.symbols):
            raise types.not_held(label, variable.symbols, written)

    match variable.sort:
        case "number":
            return need_number
        case "bool":
            return need_condition
        case "name":
            return need_name
        case "any":
            return types.need_scalar
        case _:
            assert_never(variable.sort)


def _check_event(inference: Inference, event: s.Event) -> None:
    scope = _inside(inference, event)

    def number(expr: s.Expr | None, place: str, allowed: int = MOMENT) -> None:
        if expr:
            inference.placed(need_number, expr, scope, allowed, place)

    if event.guard:
        inference.placed(need_condition, event.guard, scope, MOMENT, "a guard")
    match event.timing:
        case s.Rate():
            number(event.timing.rate, "a rate")
            number(event.timing.scv, "`scv`", PARAM)
        case s.After():
            _check_time(inference, event.timing.time, scope)
            number(event.timing.speed, "a speed")
            number(event.timing.copies, "`copies`")
        case s.Chance():
            number(event.timing.chance, "a chance")
        case None:
            pass
        case _:
            assert_never(event.timing)
    for outcome in event.outcomes:
        number(outcome.chance, "a chance")
        for update in outcome.updates:
            _check_update(inference, update, scope)
        for restart in outcome.restarts:
            check_events(inference, restart.events, scope)


def _check_time(inference: Inference, time: s.Expr, scope: TypeScope) -> None:
    try:
        if inference.names.is_discrete and (chance := geometric_chance(time)):
            inference.placed(need_number, chance, scope, PARAM, "a time")
            return
        if not isinstance(time, s.Call) or time.name not in TIMES:
            raise SpecError.at(time.span, f"`after` needs a distribution, and {quoted(time)} is not one")
        distribution, given = match_time(time)
        for name, rank in zip(distribution.required, distribution.ranks, strict=True):
            inference.placed(numbers_rule(rank), given[name], scope, PARAM, "a time")
    except SpecError as error:
        inference.note(error)


def _check_update(inference: Inference, update: s.Update, scope: TypeScope) -> None:
    target = inference.placed(types.need_scalar, update.target, scope, PARAM | STATE, "an update's index")
    root = _without_indices(update.target)
    assert isinstance(root, s.Name)
    declared = inference.names.values.get(root.name)
    problem = ""
    if root.name in scope.local or isinstance(declared, s.Param):
        problem = f"{quoted(update.target)} is not a state, so it cannot be updated"
    elif isinstance(declared, s.Policy):
        problem = f"{quoted(update.target)} is a policy, which switches by itself"
    elif update.op != "=" and target.sort in ("bool", "name"):
        problem = f"{quoted(update.target)} is not a number"
    if problem:
        inference.note(SpecError.at(update.target.span, problem))
    rule = _held_by(root.name, target) if update.op == "=" else need_number
    inference.placed(rule, update.value, scope, PARAM | STATE | DRAW, "an update")


def _without_indices(expr: s.Expr) -> s.Expr:
    while isinstance(expr, s.Index):
        expr = expr.base
    return expr


def _check_queue(inference: Inference, queue: s.Queue) -> None:
    scope = _inside(inference, queue)
    inference.placed(need_number, queue.count, scope, PARAM | STATE, "a queue's count")
    for clause in queue.clauses:
        check_events(inference, clause.events, scope)
        for place in (clause.first, clause.last) if isinstance(clause, s.Takes) else (clause.place,):
            inference.placed(need_number, place, scope, MOMENT, "a place")


def _check_distribution(inference: Inference, study: s.Distribution) -> None:
    def has_a_law(found: Type, written: s.Expr) -> None:
        types.need_scalar(found, written)
        types.need_one_subject(found.uses, written.span)

    inference.placed(has_a_law, study.subject, TypeScope(), MOMENT | DURATION, "a distribution")
    if study.at:
        inference.placed(need_number, study.at, TypeScope(), PARAM, "`at`")


def _check_shown(inference: Inference, shown: Iterable[s.Expr]) -> None:
    """What a study computes. It may name a whole family of measures, or one that a value's name hides."""
    names = inference.names
    hidden = names.measures.keys() & {*names.values, *names.symbols}
    scope = replace(_IN_MEASURE, local=dict.fromkeys(hidden, types.ANY))
    for expr in shown:
        root = _without_indices(expr)
        is_measure = isinstance(root, s.Name) and root.name in names.measures
        inference.placed(_anything if is_measure else need_number, expr, scope, PARAM | QUERY, "a measure")


def _check_inputs(inference: Inference, settings: Iterable[s.Setting], ranges: Iterable[s.Range]) -> None:
    """The values that a study gives to parameters."""
    for setting in settings:
        inference.placed(_anything, setting.value, _IN_MEASURE, PARAM, "this value")
    for each in ranges:
        rule = need_number if each.last else _anything
        for expr in filter(None, (each.first, each.last, each.step)):
            inference.placed(rule, expr, _IN_MEASURE, PARAM, "this value")
