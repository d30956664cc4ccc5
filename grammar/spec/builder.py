"""Builds syntax nodes as the parser reduces; each method is named after a rule of sojourn.lark."""

import math
from dataclasses import replace
from typing import Any, Literal

from lark import Token, Transformer, v_args

from sojourn.grammar.base.diagnostics import SpecError, suggestion
from sojourn.grammar.base.source import Span
from sojourn.grammar.spec import syntax as s

_Binders = tuple[s.Binder, ...]
_Changes = tuple[s.Update | s.Restart, ...]
_Exprs = tuple[s.Expr, ...]
_Ranges = tuple[s.Range, ...]
_Settings = tuple[s.Setting, ...] | None
_Domain = tuple[Literal["int", "real", "bool", "name"], s.Expr | None, s.Expr | None, tuple[str, ...]]
"""The fields `type`, `low`, `high` and `symbols` of a `State`."""
_UPDATES: dict[str, Literal["=", "+=", "-="]] = {"=": "=", "+=": "+=", "-=": "-="}
_PARAMETER_TYPES: dict[str, Literal["int", "real", "bool"]] = {"int": "int", "real": "real", "bool": "bool"}


class Word(Token):
    """A token that knows its span."""

    span: Span


def _chain(_: object, *parts: Any) -> s.Chain:
    """The method for each rule whose parts are operands and operators in turn."""
    return s.Chain(parts[0].span.to(parts[-1].span), tuple(map(str, parts[1::2])), parts[0::2])


@v_args(inline=True)
class ExpressionBuilder(Transformer[Token, Any]):
    """The rules that specs and PRISM files have in common."""

    disjunction = conjunction = comparison = sum = product = power = _chain

    def items(self, *items: Any) -> tuple[Any, ...]:
        return items

    def unary(self, op: Word, operand: s.Expr) -> s.Expr:
        if op == "+":
            return operand
        return s.Unary(op.span.to(operand.span), "-" if op == "-" else "not", operand)

    def number(self, digits: Word) -> s.Constant:
        value = float(digits)
        mantissa = digits.lower().partition("e")[0]
        underflows = value == 0 and mantissa.strip("0.") != ""
        if math.isinf(value) or underflows:
            raise SpecError.at(digits.span, "this number is past the limit on number size, 1e-308 to 1e308")
        return s.Constant(digits.span, value)

    def word(self, word: Word) -> s.Constant:
        return s.Constant(word.span, math.inf if word == "inf" else word == "true")

    def name(self, name: Word) -> s.Name:
        return s.Name(name.span, str(name))

    def group(self, open: Word, inner: s.Expr, close: Word) -> s.Expr:
        return replace(inner, span=open.span.to(close.span))


@v_args(inline=True)
class Builder(ExpressionBuilder):
    """The rules of specs alone. Lark passes a rule's parts in order, with None for one that is left out."""

    def spec(self, *items: Any) -> tuple[Any, ...]:
        return items

    updates = spec

    def extra_measure(self, name: Word, binders: _Binders, value: s.Expr) -> tuple[s.Measure]:
        return (self.measure(name, binders, value),)

    def described(self, declaration: s.Declaration, description: Word | None) -> s.Declaration:
        return replace(declaration, description=str(description)) if description else declaration

    def title(self, title: Word) -> s.Title:
        return s.Title(title.span, str(title))

    def note(self, title: Word) -> s.Note:
        return s.Note(title.span, str(title))

    def param(self, name: Word, type: Word | None, default: s.Expr | None) -> s.Param:
        if type is not None and type not in _PARAMETER_TYPES:
            raise SpecError.at(type.span, f"`{type}` is not a type", "write `int`, `real` or `bool`")
        return s.Param(name.span, str(name), (), _PARAMETER_TYPES[type] if type else None, default)

    def let(self, name: Word, binders: _Binders, value: s.Expr) -> s.Let:
        return s.Let(name.span, str(name), binders, (), value)

    def function(self, name: Word, arguments: tuple[Word, ...], value: s.Expr) -> s.Let:
        return s.Let(name.span, str(name), (), _distinct(arguments), value)

    def require(self, condition: s.Expr) -> s.Require:
        return s.Require(condition.span, condition)

    def threshold(self, name: Word, binders: _Binders, condition: s.Expr) -> s.Threshold:
        return s.Threshold(name.span, str(name), binders, condition)

    def policy(self, name: Word, binders: _Binders, on: s.Expr, off: s.Expr) -> s.Policy:
        return s.Policy(name.span, str(name), binders, on, off)

    def measure(self, name: Word, binders: _Binders, value: s.Expr) -> s.Measure:
        return s.Measure(name.span, str(name), binders, value)

    def method(self, name: Word, settings: _Settings) -> s.Method:
        return s.Method(name.span, str(name), settings or ())

    def period(self, length: s.Expr) -> s.Period:
        return s.Period(length.span, length)

    def slots(self, word: Word) -> s.Slots:
        if word != "discrete":
            fix = "time is continuous unless a spec says `time discrete`"
            raise SpecError.at(word.span, f"only `discrete` can follow `time` here, and not `{word}`", fix)
        return s.Slots(word.span)

    def coefficient(self, which: Word, state: Word, value: s.Expr) -> s.Coefficient:
        return s.Coefficient(which.span, "drift" if which == "drift" else "variance", self.name(state), value)

    def state(self, name: Word, binders: _Binders, domain: _Domain, initial: s.Expr | None) -> s.State:
        return s.State(name.span, str(name), binders, *domain, initial)

    def whole_domain(self, low: s.Expr, high: s.Expr) -> _Domain:
        return "int", low, high, ()

    def real_domain(self, low: s.Expr, high: s.Expr) -> _Domain:
        return "real", low, high, ()

    def named_domain(self, names: tuple[Word, ...]) -> _Domain:
        return "name", None, None, _distinct(names)

    def bool_domain(self, word: s.Expr) -> _Domain:
        if not (isinstance(word, s.Name) and word.name == "bool"):
            raise SpecError.at(word.span, "a state needs a range", "write `0..N`, `{idle, busy}` or `bool`")
        return "bool", None, None, ()

    def event(
        self,
        name: Word,
        binders: _Binders,
        guard: s.Expr | None,
        timing: s.Timing | None,
        *outcomes: s.Outcome,
    ) -> s.Event:
        return s.Event(name.span, str(name), binders, guard, timing, outcomes)

    def rate(self, rate: s.Expr, scv: s.Expr | None) -> s.Rate:
        return s.Rate(rate.span, rate, scv)

    def after(
        self, time: s.Expr, speed: s.Expr | None, copies: s.Expr | None, resume: Word | None
    ) -> s.After:
        return s.After(time.span, time, speed, copies, resume is not None)

    def chance(self, chance: s.Expr) -> s.Chance:
        return s.Chance(chance.span, chance)

    def instant(self) -> None:
        return None

    def outcome(
        self, arrow: Word, changes: _Changes, chance: s.Expr | None, otherwise: Word | None
    ) -> s.Outcome:
        if chance and otherwise:
            raise SpecError.at(otherwise.span, "an outcome takes `chance` or `otherwise`, not both")
        updates = tuple(each for each in changes if isinstance(each, s.Update))
        restarts = tuple(each for each in changes if isinstance(each, s.Restart))
        return s.Outcome(arrow.span, updates, chance, otherwise is not None, restarts)

    def skip(self, word: Word) -> tuple[()]:
        if word != "skip":
            fix = (
                suggestion(word, ["skip"]) or "change a state with `=`, `+=` or `-=`; `skip` changes nothing"
            )
            raise SpecError.at(word.span, f"`{word}` is not an update", fix)
        return ()

    def update(self, target: s.Expr, op: Word, value: s.Expr) -> s.Update:
        return s.Update(target.span.to(value.span), target, _UPDATES[op], value)

    def restart(self, word: Word, events: s.Expr) -> s.Restart:
        return s.Restart(word.span.to(events.span), events)

    def queue(self, name: Word, binders: _Binders, count: s.Expr, *clauses: s.Takes | s.Joins) -> s.Queue:
        return s.Queue(name.span, str(name), binders, count, clauses)

    def takes(self, events: s.Expr, first: s.Expr, last: s.Expr) -> s.Takes:
        return s.Takes(events.span.to(last.span), events, first, last)

    def joins(self, events: s.Expr, place: s.Expr) -> s.Joins:
        return s.Joins(events.span.to(place.span), events, place)

    def sweep(self, form: Word, title: Word, show: _Exprs, ranges: _Ranges, settings: _Settings) -> s.Sweep:
        return s.Sweep(
            title.span, str(title), settings or (), "plot" if form == "plot" else "table", show, ranges
        )

    def optimum(
        self,
        title: Word,
        sense: Word,
        objective: s.Expr,
        ranges: _Ranges,
        constraints: _Exprs | None,
        settings: _Settings,
    ) -> s.Optimum:
        maximize = sense == "maximize"
        return s.Optimum(
            title.span, str(title), settings or (), maximize, objective, ranges, constraints or ()
        )

    def published(self, title: Word, file: Word, settings: _Settings) -> s.Published:
        return s.Published(file.span, str(title), settings or (), str(file))

    def distribution(
        self, title: Word, subject: s.Expr, at: s.Expr | None, settings: _Settings
    ) -> s.Distribution:
        return s.Distribution(title.span, str(title), settings or (), subject, at)

    def range(self, name: Word, first: s.Expr, last: s.Expr | None, step: s.Expr | None) -> s.Range:
        return s.Range(name.span, str(name), first, last, step)

    def family(self, binders: _Binders | None) -> _Binders:
        return binders or ()

    def binder(self, name: Word, low: s.Expr, high: s.Expr) -> s.Binder:
        return s.Binder(name.span.to(high.span), str(name), low, high)

    def setting(self, name: Word, value: s.Expr) -> s.Setting:
        return s.Setting(name.span, str(name), value)

    def conditional(self, word: Word, condition: s.Expr, then: s.Expr, otherwise: s.Expr) -> s.If:
        return s.If(word.span.to(otherwise.span), condition, then, otherwise)

    def call(self, name: Word, arguments: tuple[s.Expr | s.Setting, ...] | None, close: Word) -> s.Call:
        plain = tuple(each for each in arguments or () if not isinstance(each, s.Setting))
        named = tuple(each for each in arguments or () if isinstance(each, s.Setting))
        if plain and named and named[0].span.start < plain[-1].span.start:
            raise SpecError.at(plain[-1].span, "an argument without a name cannot follow a named one")
        return s.Call(name.span.to(close.span), str(name), plain, named)

    def fold(self, name: Word, binders: _Binders, body: s.Expr, close: Word) -> s.Fold:
        return s.Fold(name.span.to(close.span), str(name), binders, body)

    def index(self, base: s.Expr, indices: tuple[s.Expr, ...], close: Word) -> s.Expr:
        for index in indices:
            base = s.Index(base.span.to(close.span), base, index)
        return base

    def list(self, open: Word, items: tuple[s.Expr, ...] | None, close: Word) -> s.List:
        return s.List(open.span.to(close.span), items or ())


def _distinct(names: tuple[Word, ...]) -> tuple[str, ...]:
    seen: dict[str, None] = {}
    for name in names:
        if name in seen:
            raise SpecError.at(name.span, f"`{name}` is listed twice")
        seen[str(name)] = None
    return tuple(seen)
