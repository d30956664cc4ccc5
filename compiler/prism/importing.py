"""A PRISM model and its properties as the declarations of a spec."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sojourn.compiler.model import CheckedModel
from sojourn.compiler.prism.composition import Transition, joined, modules_of, transitions_of
from sojourn.grammar import syntax as s
from sojourn.grammar.diagnostics import Diagnostic, SpecError, suggestion
from sojourn.grammar.prism import tree
from sojourn.grammar.prism.parser import parse_model, parse_properties
from sojourn.grammar.source import Source, Span
from sojourn.grammar.tokens import RESERVED

_ORDER = (s.Param, s.State, s.Let, s.Threshold, s.Event)


def import_model(source: Source, properties: Source | None, name: str, folder: Path | None) -> CheckedModel:
    items = parse_model(source)
    importer = _Importer(items)
    asked = importer.add(parse_properties(properties, importer.taken) if properties else [])
    measures: dict[str, Any] = {}
    refused = {}
    for position, each in enumerate(asked, 1):
        label = each.name or f"property{position}"
        if label in measures or label in refused:
            raise SpecError.at(each.span, f"there are two properties named `{label}`")
        try:
            measures[label] = importer.measure(label, each, {*measures})
        except SpecError as error:
            refused[label] = error.diagnostics[0]

    def model(kept: Sequence[s.Measure]) -> CheckedModel:
        ordered = [each for kind in _ORDER for each in importer.declarations if isinstance(each, kind)]
        title = s.Title(Span(source, 0, 0), name, description="Imported from a PRISM model.")
        return CheckedModel(s.Spec(source, (title, *ordered, *kept), "prism"), name, folder, refused)

    try:
        return model(list(measures.values()))
    except SpecError:
        model([])
    # The model itself is sound, so some properties are at fault; the others still run.
    kept: list[s.Measure] = []
    for label, measure in measures.items():
        try:
            model([*kept, measure])
            kept.append(measure)
        except SpecError as error:
            refused[label] = error.diagnostics[0]
    return model(kept)


def legal_name(text: str, taken: set[str]) -> str:
    """A name for a spec that is close to the text and new; it is added to those taken."""
    base = re.sub(r"\W+", "_", text, flags=re.ASCII) or "unnamed"
    name = base = "_" * base[0].isdigit() + base + "_" * (base in RESERVED)
    count = 1
    while name in taken:
        count += 1
        name = f"{base}_{count}"
    taken.add(name)
    return name


def _negated(expr: s.Expr) -> s.Expr:
    return expr.operand if isinstance(expr, s.Unary) and expr.op == "not" else s.Unary(expr.span, "not", expr)


class _Importer:
    def __init__(self, items: list[s.Node]) -> None:
        modules = modules_of(items)
        self._variables = [item for item in items if isinstance(item, s.State)]
        self._transitions = list(transitions_of(modules, {each.name for each in self._variables}))
        self._variables += [variable for module in modules for variable in module.variables]
        self._rewards = [item for item in items if isinstance(item, tree.Rewards)]
        self._labels: dict[str, str] = {}
        self._reward_names: dict[tuple[tree.Rewards, bool], str] = {}
        self.taken = {
            each.name for each in (*self._variables, *items) if isinstance(each, s.State | s.Param | s.Let)
        }
        self._respelled = {word: legal_name(word, self.taken) for word in sorted(self.taken & RESERVED)}
        self.declarations: list[s.Declaration] = [self._translated(variable) for variable in self._variables]
        self.add([item for item in items if not isinstance(item, s.State)])
        event_names: set[str] = set()
        self.declarations += [self._event(each, event_names) for each in self._transitions]
        for rewards in self._rewards:
            self._declare_rewards(rewards)

    def add(self, items: list[s.Node]) -> list[tree.Property]:
        """Declare the constants, formulas and labels among the items, and return the properties."""
        self.taken |= {item.name for item in items if isinstance(item, s.Param | s.Let)}
        for item in items:
            if isinstance(item, s.Threshold):
                self._labels[item.name] = legal_name(
                    item.name + "_label" * (item.name in self.taken), self.taken
                )
        for item in items:
            if isinstance(item, s.Param | s.Let | s.Threshold):
                declared = self._translated(item)
                self.declarations.append(
                    replace(declared, name=self._labels[item.name])
                    if isinstance(item, s.Threshold)
                    else declared
                )
        return [item for item in items if isinstance(item, tree.Property)]

    def measure(self, label: str, asked: tree.Property, earlier: set[str]) -> s.Measure:
        if asked.value is None:
            raise SpecError(Diagnostic(asked.span, asked.refusal))

        def outer(node: Any) -> Any:
            if isinstance(node, tree.LabelUse) and node.name in earlier:
                return s.Name(node.span, node.name)
            if isinstance(node, tree.Operator):
                return self._operator(node)
            return node.mapped(outer) if any(node.children()) else self._translated(node)

        return s.Measure(
            asked.span, label, (), outer(asked.value), description=" ".join(asked.span.text.split())
        )

    def _translated(self, node: Any) -> Any:
        if isinstance(node, tree.Operator):
            raise SpecError.at(node.span, f"a nested `{node.name}` operator is not supported")
        if isinstance(node, tree.LabelUse):
            return self._label(node)
        node = node.mapped(self._translated)
        if isinstance(node, s.Name | s.State | s.Param | s.Let) and node.name in self._respelled:
            return replace(node, name=self._respelled[node.name])
        return node

    def _label(self, use: tree.LabelUse) -> Any:
        span = use.span
        if use.name in self._labels:
            return s.Name(span, self._labels[use.name])
        if use.name == "init":
            starts = [
                s.Chain(span, ("==",), (s.Name(span, v.name), v.initial or v.low or s.Constant(span, False)))
                for v in self._variables
            ]
            return self._translated(joined("and", starts, True, span))
        if use.name == "deadlock":
            return self._translated(
                _negated(
                    joined("or", [t.guard or s.Constant(span, True) for t in self._transitions], False, span)
                )
            )
        raise SpecError.at(span, f"unknown label `{use.name}`", suggestion(use.name, self._labels))

    def _event(self, each: Transition, names: set[str]) -> s.Event:
        name = legal_name(each.action or each.module, names)
        event: s.Event = self._translated(
            s.Event(
                each.span,
                name,
                (),
                each.guard,
                s.Rate(each.rate.span, each.rate),
                (s.Outcome(each.span, each.updates),),
            )
        )
        return event

    def _declare_rewards(self, rewards: tree.Rewards) -> None:
        """Two names: what states earn, and that with what transitions earn per unit time."""
        span, on_states, on_moves = rewards.span, list[s.Expr](), list[s.Expr]()

        def where(guards: list[s.Expr], value: s.Expr) -> s.Expr:
            guard = joined("and", guards, True, span)
            return (
                value
                if isinstance(guard, s.Constant) and guard.value
                else s.If(value.span, guard, value, s.Constant(span, 0.0))
            )

        for item in rewards.items:
            if item.action is None:
                on_states.append(where([item.guard], item.value))
            for each in (each for each in self._transitions if each.action == item.action):
                on_moves.append(
                    where(
                        [*filter(None, [each.guard]), item.guard],
                        joined("*", [item.value, each.rate], 1.0, span),
                    )
                )
        base = f"{rewards.name or 'default'}_reward"
        for with_moves, parts in ((True, on_states + on_moves), (False, on_states)):
            if with_moves or (on_moves and on_states):
                name = self._reward_names[rewards, with_moves] = legal_name(
                    base if with_moves else f"{base}_in_state", self.taken
                )
                self.declarations.append(
                    s.Let(span, name, (), (), self._translated(joined("+", parts, 0.0, span)))
                )
            elif not on_moves:
                self._reward_names[rewards, False] = self._reward_names[rewards, True]

    def _reward(self, operator: tree.Operator, with_moves: bool) -> s.Expr:
        chosen, known = operator.rewards, self._rewards
        if isinstance(chosen, tree.LabelUse):
            known = [each for each in known if each.name == chosen.name]
        elif chosen is not None:
            known = [
                each
                for number, each in enumerate(known, 1)
                if isinstance(chosen, s.Constant) and number == chosen.value
            ]
        if not known:
            raise SpecError.at((chosen or operator).span, "the model has no such reward structure")
        name = self._reward_names.get((known[0], with_moves))
        return s.Name(operator.span, name) if name else s.Constant(operator.span, 0.0)

    def _operator(self, operator: tree.Operator) -> s.Call:
        path: tree.Path = self._translated(operator.path)
        span = operator.span

        def call(name: str, first: s.Expr, **options: s.Expr | None) -> s.Call:
            return s.Call(
                span,
                name,
                (first,),
                tuple(s.Setting(span, key, value) for key, value in options.items() if value),
            )

        window = {"from": path.low, "by": path.high}
        match operator.name, path.op, path.low, path.high, path.right:
            case "S", "", _, _, s.Expr() as holds:
                return call("prob", holds)
            case "P", "F" | "U", _, _, s.Expr() as target:
                return call("reach", target, avoid=path.left and _negated(path.left), **window)
            case "P", "G", _, _, s.Expr() as holds:
                return call("survive", _negated(holds), **window)
            case "R", "S", None, None, None:
                return call("mean", self._reward(operator, True))
            case "R", "I", s.Expr(), s.Expr(), None:
                return call("mean", self._reward(operator, False), at=path.high)
            case "R", "C", None, s.Expr(), None:
                return call("total", self._reward(operator, True), by=path.high)
            case "R", "F", None, None, s.Expr() as target:
                return call("total", self._reward(operator, True), until=target)
        form = (
            f"`{path.op}` in this form"
            if path.op in ("F", "G", "U", "S", "I", "C")
            else f"`{path.op}`"
            if path.op
            else "a formula with no path operator"
        )
        raise SpecError.at(path.span, f"`{operator.name}` with {form} is not supported")
