"""Declarations to a flat model, for parameter values that fix the sizes of its families."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, assert_never

from sojourn.compiler.frontend import types
from sojourn.compiler.frontend.builtins import PI_NAME, PLACE_NAME, TIME_NAME
from sojourn.compiler.frontend.calls import lower_call
from sojourn.compiler.frontend.context import MOMENT, restricted
from sojourn.compiler.frontend.durations import SharedDurations
from sojourn.compiler.frontend.events import EventLowering, state_value
from sojourn.compiler.frontend.expressions import Lowering, Scope, ValueFault
from sojourn.compiler.frontend.names import unknown
from sojourn.compiler.frontend.namespaces import Names
from sojourn.compiler.frontend.queues import QueueLowering
from sojourn.compiler.ir.ageing import without_long_run
from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.model import Flat, Policy, Row, Value, Variable, leaves
from sojourn.compiler.ir.parameters import unmet
from sojourn.compiler.ir.terms import DURATION, FALSE, PARAM, QUERY, STATE, TIME, TRUE, Term, apply, constant
from sojourn.grammar.base.diagnostics import SpecError, raise_all
from sojourn.grammar.base.recursion import deep
from sojourn.grammar.spec import syntax as s

_Named = s.Definition | s.Event | s.Queue | s.Measure
_FIRST = (s.State, s.Policy, s.Event, s.Queue, s.Param, s.Require, s.Let, s.Threshold, s.Measure)
"""The order of lowering; other kinds follow. States lead, so that variables keep the order of the text."""
_PLACE = Term("place", kind="int")
_CHANGES = STATE | TIME | DURATION
"""What a measure cannot be made of directly."""


class Flattener:
    """Gives declared names their meaning, on demand and once each. `lists` are those that the user gave."""

    def __init__(self, names: Names, constants: Evaluator, lists: Mapping[str, list[Any]]) -> None:
        self.names = names
        self.flat = Flat(names.symbols, is_discrete=names.is_discrete)
        self._time = Term("time", kind="int" if names.is_discrete else "real")
        self.lowering = Lowering(self, constants, lower_call)
        self._lists = lists
        self._meanings: dict[s.Named, Value | SpecError | None] = {}
        """None while a meaning is being worked out, which shows a cycle."""
        self._variable_members: list[tuple[s.State | s.Policy, int, Scope]] = []
        self._event_members: list[tuple[s.Event, str, Scope]] = []
        self._queue_members: list[tuple[s.Queue, str, Scope]] = []
        self._durations = SharedDurations()

    def run(self, declarations: tuple[s.Declaration, ...]) -> Flat:
        """Lower everything, and report all independent faults together."""
        faults: list[SpecError] = []

        def attempt(step: Callable[..., object], *args: object) -> None:
            try:
                step(*args)
            except SpecError as error:
                faults.append(error)

        for each in sorted(declarations, key=_turn):
            attempt(self._declare, each)
        for member in self._variable_members:
            attempt(self._complete, *member)
        for event, label, scope in self._event_members:
            attempt(self._add_event, event, label, scope)
        queues = QueueLowering(self.lowering, [(event, label) for event, label, _ in self._event_members])
        for queue, label, scope in self._queue_members:
            attempt(self._add_queue, queues, queue, label, scope)
        if not faults:
            raise_all(without_long_run(self.flat))
        certain = [error for error in faults if not isinstance(error, ValueFault)]
        raise_all(diagnostic for error in certain for diagnostic in error.diagnostics)
        if faults:
            raise ValueFault(*(unmet(self.flat, self.lowering.constants) or faults[0].diagnostics))
        return self.flat

    def value(self, use: s.Name, scope: Scope) -> Value:
        """What a declared name means. In a measure, a measure's name wins over a random value."""
        names = self.names
        if use.name in names.symbols:
            code = float(names.symbols.index(use.name))
            return Term("const", (), "name", use.span, code, frozenset({use.name}))
        measure = names.measures.get(use.name)
        if declared := names.values.get(use.name):
            if isinstance(declared, s.Let) and declared.arguments:
                raise types.not_a_value(use, declared)
            meaning = self._meaning(declared)
            if measure and scope.in_measure and any(each.uses & _CHANGES for each in leaves(meaning)):
                return self._meaning(measure)
            return meaning
        if measure:
            return self._meaning(measure)
        if use.name == TIME_NAME:
            return self._time
        if use.name == PI_NAME:
            return constant(math.pi, use.span)
        if use.name in names.events:
            raise types.event_as_value(use, scope.in_measure)
        if use.name in names.queues:
            raise types.queue_as_value(use, names.queues[use.name])
        if names.is_place(use.name):
            return _PLACE
        raise unknown(use, None, names)

    def function(self, name: str) -> s.Let | None:
        """See `Declarations`, the protocol that this and the methods down to `range_of` serve."""
        return self.names.function(name)

    def event_positions(self, expr: s.Expr, scope: Scope) -> tuple[int, ...]:
        """Each event counts once, however often it is listed."""
        return self._distinct(self._positions(expr, scope, self.names.event, "an event's index"))

    def queue_positions(self, expr: s.Expr, scope: Scope) -> tuple[int, ...]:
        """Each queue counts once too."""
        return self._distinct(self._positions(expr, scope, self.names.queue, "a queue's index"))

    def with_place(self, scope: Scope) -> Scope:
        """An index or an argument that is called `place` still hides it."""
        is_free = self.names.is_place(PLACE_NAME) and PLACE_NAME not in scope.local
        return scope.plus(PLACE_NAME, _PLACE) if is_free else scope

    def shared(self, duration: Duration) -> Duration:
        """Durations are alike if their terms are, whatever names they were written with."""
        return self._durations.of(duration)

    def range_of(self, variable: int) -> tuple[float, float]:
        """Asking makes the ends part of the model's shape."""
        declared = self.flat.variables[variable]
        return self.lowering.decide(declared.low), self.lowering.decide(declared.high)

    @deep
    def _positions(
        self, expr: s.Expr, scope: Scope, find: Callable[[s.Expr], s.Event | s.Queue], place: str
    ) -> Value:
        """Events or queues as their positions. `place` is what a message calls an index."""
        if isinstance(expr, s.List):
            return Row(tuple(self._positions(item, scope, find, place) for item in expr.items))
        if isinstance(expr, s.Index):
            member = self.lowering.member(self._positions(expr.base, scope, find, place), expr, scope)
            return restricted(member, expr, PARAM, place)
        return self._meaning(find(expr))

    def _distinct(self, positions: Value) -> tuple[int, ...]:
        return tuple(dict.fromkeys(int(self.lowering.decide(term)) for term in leaves(positions)))

    def _declare(self, each: s.Declaration) -> None:
        match each:
            case s.State() | s.Policy() | s.Event() | s.Queue():
                self._meaning(each)
            case s.Let():
                if not each.arguments:
                    self._meaning(each)
            case s.Param():
                self.flat.parameters[each.name] = self._meaning(each)
            case s.Threshold():
                self.flat.thresholds.update(labelled(each.name, self._meaning(each)))
            case s.Measure():
                self.flat.measures.update(labelled(each.name, self._meaning(each)))
            case s.Require():
                condition = self._condition(each.condition, Scope(), PARAM, "`require`")
                self.flat.requirements.append((condition, each.description, each.span))
            case s.Coefficient():
                self._declare_coefficient(each)
            case s.Method():
                self._declare_method(each)
            case s.Period():
                self.flat.period = self._number(each.length, Scope(), PARAM, "a period")
            case s.Title() | s.Note() | s.Slots() | s.Study():
                pass
            case _:
                assert_never(each)

    def _condition(self, expr: s.Expr, scope: Scope, allowed: int, place: str) -> Term:
        return restricted(self.lowering.condition(expr, scope), expr, allowed, place)

    def _number(self, expr: s.Expr, scope: Scope, allowed: int, place: str) -> Term:
        return restricted(self.lowering.number(expr, scope), expr, allowed, place)

    def _declare_coefficient(self, each: s.Coefficient) -> None:
        place = f"`{each.which}`"
        state = self.lowering.scalar(each.state, Scope())
        if state.op != "var" or state.kind != "real":
            raise SpecError.at(each.state.span, f"{place} needs a real state", "declare `state x: real 0..K`")
        self.flat.coefficients[each.which] = self._number(each.value, Scope(), PARAM | STATE, place)

    def _declare_method(self, method: s.Method) -> None:
        for setting in method.settings:
            if (method.name, setting.name) != ("diffusion", "continuous"):
                raise SpecError.at(
                    setting.span,
                    f"`method {method.name}` has no option `{setting.name}`",
                    "the only option is `diffusion(continuous = ...)`",
                )
            self.flat.method_settings[setting.name] = self._condition(
                setting.value, Scope(), PARAM, "an option"
            )

    def _meaning(self, declared: _Named) -> Value:
        if declared not in self._meanings:
            self._meanings[declared] = None
            try:
                self._meanings[declared] = self._family(declared, declared.binders, (), Scope())
            except SpecError as error:
                self._meanings[declared] = error
        meaning = self._meanings[declared]
        if meaning is None:
            raise SpecError.at(declared.span, f"`{declared.name}` is defined in a cycle")
        if isinstance(meaning, SpecError):
            raise meaning
        return meaning

    @deep
    def _family(
        self, declared: _Named, binders: tuple[s.Binder, ...], index: tuple[int, ...], scope: Scope
    ) -> Value:
        if not binders:
            self.lowering.spend(1, declared.span)
            return self._member(declared, label_of(declared.name, index), scope)
        indices = self.lowering.indices(binders[0], scope)
        members = [
            self._family(declared, binders[1:], (*index, k), scope.plus(binders[0].name, constant(k)))
            for k in indices
        ]
        return Row(tuple(members), indices.start)

    def _member(self, declared: _Named, label: str, scope: Scope) -> Value:
        match declared:
            case s.Param():
                return self._parameter(declared)
            case s.Let():
                return self.lowering.value(declared.value, scope)
            case s.Threshold():
                return self._condition(declared.condition, scope, MOMENT, "a threshold")
            case s.Measure():
                return self._number(
                    declared.value, replace(scope, in_measure=True), PARAM | QUERY, "a measure"
                )
            case s.Event():
                # Its body is lowered last. Until then a measure needs only its position.
                self._event_members.append((declared, label, scope))
                return constant(len(self._event_members) - 1)
            case s.Queue():
                self._queue_members.append((declared, label, scope))
                return constant(len(self._queue_members) - 1)
            case s.State() | s.Policy():
                return self._add_variable(declared, label, scope)
            case _:
                assert_never(declared)

    def _add_variable(self, declared: s.State | s.Policy, label: str, scope: Scope) -> Term:
        variable = self._variable(declared, label, scope)
        position = len(self.flat.variables)
        self.flat.variables.append(variable)
        self._variable_members.append((declared, position, scope))
        symbols = frozenset(declared.symbols if isinstance(declared, s.State) else ())
        return Term("var", (), variable.kind, declared.span, position, symbols)

    def _variable(self, declared: s.State | s.Policy, label: str, scope: Scope) -> Variable:
        """The variable with its default start, which `_complete` may replace."""
        if isinstance(declared, s.Policy) or declared.type == "bool":
            return Variable(label, "bool", FALSE, TRUE, FALSE, declared.span)
        if declared.low is None or declared.high is None:
            codes = [self.names.symbols.index(symbol) for symbol in declared.symbols]
            return Variable(
                label, "name", constant(min(codes)), constant(max(codes)), constant(codes[0]), declared.span
            )
        low = self._number(declared.low, scope, PARAM, "a state's range")
        high = self._number(declared.high, scope, PARAM, "a state's range")
        if declared.type == "int":
            low = apply("whole", low, span=declared.low.span)
            is_unbounded = apply("eq", high, constant(math.inf))
            high = apply("if", is_unbounded, high, apply("whole", high, span=declared.high.span))
        return Variable(label, declared.type, low, high, low, declared.span)

    def _complete(self, declared: s.State | s.Policy, position: int, scope: Scope) -> None:
        """The parts of a state or policy that may name other variables."""
        if isinstance(declared, s.Policy):
            on = self._condition(declared.on, scope, MOMENT, "a policy")
            off = self._condition(declared.off, scope, MOMENT, "a policy")
            self.flat.policies.append(Policy(position, on, off))
        elif declared.initial:
            variable = self.flat.variables[position]
            initial = state_value(
                self.lowering, declared.initial, scope, variable, frozenset(declared.symbols)
            )
            initial = restricted(initial, declared.initial, PARAM, "a state's start")
            if variable.kind == "int":
                initial = apply("whole", initial, span=declared.initial.span)
            self.flat.variables[position] = replace(variable, initial=initial)

    def _add_event(self, event: s.Event, label: str, scope: Scope) -> None:
        lowering = EventLowering(self.lowering, self.flat, scope, self.names.events)
        self.flat.events.append(lowering.event(event, label))

    def _add_queue(self, queues: QueueLowering, queue: s.Queue, label: str, scope: Scope) -> None:
        self.flat.queues.append(queues.queue(queue, label, scope))

    def _parameter(self, declared: s.Param) -> Value:
        """A `param` term for each member, whose argument is that member's default."""
        default: Value = Row(())
        if declared.default:
            default = restricted(
                self.lowering.value(declared.default, Scope()), declared.default, PARAM, "a default"
            )
        kinds = {term.kind for term in leaves(default) if term.op != "fault"}
        kind = declared.type or ("bool" if kinds == {"bool"} else "real")
        if "name" in kinds or (kind == "bool" and kinds - {"bool"}):
            wanted = "a condition" if kind == "bool" else "a number, a condition or a list"
            raise SpecError.at(declared.span, f"the default of `{declared.name}` must be {wanted}")

        @deep
        def wrap(value: Value, index: tuple[int, ...]) -> Value:
            if isinstance(value, Row):
                return Row(tuple(wrap(item, (*index, k)) for k, item in enumerate(value.items, 1)))
            checked = (
                apply("whole", value, span=(declared.default or declared).span) if kind == "int" else value
            )
            return Term("param", (checked,), kind, declared.span, label_of(declared.name, index))

        given = self._lists.get(declared.name)
        if given is not None and isinstance(default, Term):
            raise SpecError.at(None, f"`{declared.name}` takes one value, not a list")
        if given is None and not declared.default:
            return Term("param", (), kind, declared.span, declared.name)
        return wrap(default if given is None else _shaped(given), ())


def _turn(declaration: s.Declaration) -> int:
    kind = type(declaration)
    return _FIRST.index(kind) if kind in _FIRST else len(_FIRST)


def _shaped(given: list[Any] | float) -> Value:
    """Stand-in defaults in the shape of a list that the user gave. Every one of them is overridden."""
    return Row(tuple(map(_shaped, given))) if isinstance(given, list) else constant(0)


def label_of(name: str, index: tuple[int, ...]) -> str:
    """How users refer to a member, as in `move[1,2]`."""
    return f"{name}[{','.join(map(str, index))}]" if index else name


@deep
def labelled(name: str, value: Value, index: tuple[int, ...] = ()) -> dict[str, Term]:
    """The members of a family under labels such as `load[1]`."""
    if isinstance(value, Term):
        return {label_of(name, index): value}
    members = (labelled(name, item, (*index, k)) for k, item in enumerate(value.items, value.first))
    return {label: term for member in members for label, term in member.items()}
