"""The model as it is written, typeset."""

import math
from collections.abc import Iterator
from typing import Any, assert_never

from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.grammar.spec import syntax as s
from sojourn.report.blocks import Block, Cell, Equation, Formula, Paragraph, Symbol, Table
from sojourn.report.render import tex
from sojourn.report.sections.tables import parameter_cell

_MOST_SHOWN = 60
"""Under one heading. An imported model may have thousands of events."""

_Definition = s.State | s.Policy | s.Threshold | s.Let | s.Coefficient | s.Event | s.Queue | s.Measure


def parameter_blocks(model: CheckedModel, values: dict[str, Any]) -> Iterator[Block]:
    """The table of parameters at these values, and the conditions that they must meet."""
    rows: list[list[Cell]] = [
        [Symbol(p.name), parameter_cell(values.get(p.name)), p.description]
        for p in model.declarations(s.Param)
    ]
    if rows:
        yield Table(["parameter", "value", "meaning"], rows, "parameters")
    for each in model.declarations(s.Require):
        yield Equation(Formula((r"\text{Required:}\;", *tex.pieces(each.condition))), each.description)


def model_blocks(model: CheckedModel) -> Iterator[Block]:
    """The declarations as formulas with their meanings, under a heading for each kind."""
    of_kind = model.declarations
    yield from _time_blocks(model)
    groups: dict[str, list[_Definition]] = {
        "State": [*of_kind(s.State), *of_kind(s.Policy), *of_kind(s.Threshold)],
        "Definitions": [*of_kind(s.Let), *of_kind(s.Coefficient)],
        "Events": [*of_kind(s.Event)],
        "Queues": [*of_kind(s.Queue)],
        "Measures": [*of_kind(s.Measure)],
    }
    for heading, definitions in groups.items():
        if definitions:
            yield Paragraph(heading, "heading")
        for each in definitions[:_MOST_SHOWN]:
            yield Equation(Formula((*_pieces(each), *_family_ranges(each))), each.description)
        if len(definitions) > _MOST_SHOWN:
            yield Paragraph(f"The source at the end has {len(definitions) - _MOST_SHOWN} more.", "caption")


def _time_blocks(model: CheckedModel) -> Iterator[Block]:
    slots, periods = model.declarations(s.Slots), model.declarations(s.Period)
    if slots or periods:
        yield Paragraph("Time", "heading")
    for each in slots:
        turns = "Time passes in slots. In each, the timed events take turns in the order below."
        yield Paragraph(f"{turns} {each.description}".strip())
    for period in periods:
        pieces = [r"\text{time}", *_phrase("starts again from 0 every", period.length)]
        yield Equation(Formula(tuple(pieces)), period.description)


def _pieces(each: _Definition) -> list[str]:
    """The declaration in TeX, in pieces between which a line may break."""
    match each:
        case s.Coefficient():
            letter = "a" if each.which == "drift" else "b"
            return [f"{letter}({tex.expression(each.state)}) = {{}}", *tex.pieces(each.value)]
        case s.State():
            start = (
                each.initial or each.low or s.Name(each.span, each.symbols[0] if each.symbols else "false")
            )
            return [rf"{_head(each)} \in {_domain(each)},", *_phrase("at first", start)]
        case s.Policy():
            return [
                _head(each) + r"\text{:}",
                *_phrase("on when", each.on),
                *_phrase("and off when", each.off),
            ]
        case s.Threshold():
            return [_head(each) + r"\text{:}\;", *tex.pieces(each.condition)]
        case s.Let():
            arguments = f"({', '.join(map(tex.symbol, each.arguments))})" if each.arguments else ""
            return [f"{_head(each)}{arguments} = {{}}", *tex.pieces(each.value)]
        case s.Measure():
            return [f"{_head(each)} = {{}}", *tex.pieces(each.value)]
        case s.Event():
            outcomes = [piece for outcome in each.outcomes for piece in _outcome(outcome)]
            return [_head(each) + r"\text{:}", *_phrase("when", each.guard), *_timing(each.timing), *outcomes]
        case s.Queue():
            return _queue(each)
        case _:
            assert_never(each)


def _head(each: s.Named) -> str:
    """The name, with a family's indices as its subscript."""
    return tex.symbol(each.name, ",".join(tex.symbol(binder.name) for binder in each.binders))


def _family_ranges(each: _Definition) -> list[str]:
    binders = each.binders if isinstance(each, s.Named) else ()
    return [
        rf"\quad ({tex.symbol(b.name)} = {tex.expression(b.low)}, \ldots, {tex.expression(b.high)})"
        for b in binders
    ]


def _phrase(words: str, expr: s.Expr | None) -> list[str]:
    """Some words and the expression that they introduce; nothing for a clause that the spec leaves out."""
    if expr is None:
        return []
    first, *rest = tex.pieces(expr)
    return [r"\;".join(["", *map(tex.word, words.split()), first]), *rest]


def _domain(state: s.State) -> str:
    if not (state.low and state.high):
        return rf"\{{{', '.join(map(tex.symbol, state.symbols or ('false', 'true')))}\}}"
    low, high = tex.expression(state.low), tex.expression(state.high)
    if state.type == "real":
        return f"[{low}, {high}]"
    if isinstance(state.high, s.Constant) and state.high.value == math.inf:
        return rf"\{{{low}, \ldots\}}"
    return rf"\{{{low}, \ldots, {high}\}}"


def _timing(timing: s.Timing | None) -> list[str]:
    match timing:
        case None:
            return [r"\;\text{at}\;\text{once}"]
        case s.Rate():
            return _phrase("at rate", timing.rate) + _phrase("with scv", timing.scv)
        case s.Chance():
            return _phrase("in each slot with chance", timing.chance)
        case s.After():
            pieces = _phrase("after", timing.time)
            pieces += _phrase("at speed", timing.speed) + _phrase("with copies", timing.copies)
            return [*pieces, r"\;\text{resuming}"] if timing.resume else pieces
        case _:
            assert_never(timing)


def _queue(queue: s.Queue) -> list[str]:
    pieces = [_head(queue) + r"\text{:}", *_phrase("the jobs counted by", queue.count)]
    for clause in queue.clauses:
        pieces[-1] += r"\text{;}"
        pieces += _clause(clause)
    return pieces


def _clause(clause: s.Takes | s.Joins) -> list[str]:
    events = rf"\;{tex.expression(clause.events)}"
    match clause:
        case s.Takes():
            return [events, *_phrase("takes from places", clause.first), *_phrase("to", clause.last)]
        case s.Joins():
            return [events, *_phrase("joins at place", clause.place)]
        case _:
            assert_never(clause)


def _outcome(outcome: s.Outcome) -> list[str]:
    changes = [_assignment(update) for update in outcome.updates]
    changes += [rf"\text{{restart}}\;{tex.expression(restart.events)}" for restart in outcome.restarts]
    *earlier, last = changes or [r"\text{no}\;\text{change}"]
    pieces = [*(piece + r",\;" for piece in earlier), last]
    pieces[0] = rf"\;\Rightarrow\; {pieces[0]}"
    if outcome.otherwise:
        return [*pieces, r"\;\text{otherwise}"]
    return pieces + _phrase("with chance", outcome.chance)


def _assignment(update: s.Update) -> str:
    """`n += 1` is set as n ← n + 1."""
    new = update.value
    if update.op != "=":
        new = s.Chain(update.span, (update.op[0],), (update.target, update.value))
    shown = tex.expression(new)
    if isinstance(new, s.Chain) and new.ops[0] not in "+-*/%^":
        shown = tex.bracketed(shown)  # A comparison after the arrow would read as a chain of relations.
    return rf"{tex.expression(update.target)} \leftarrow {shown}"
