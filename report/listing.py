"""What `sojourn compile` prints: a chain's transitions, or a diffusion's drift and variance."""

from typing import Any, NamedTuple

from sojourn.compiler.diffusion.coefficients import coefficients_of
from sojourn.compiler.formats.excerpt import Excerpt, excerpt_of
from sojourn.compiler.formats.formulas import expression_of
from sojourn.compiler.formats.values import value_text
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import Term
from sojourn.compiler.markov.exploration import too_many_states
from sojourn.grammar.spec.printer import expression
from sojourn.report.blocks import Cell, Number, Table
from sojourn.report.render import formats
from sojourn.report.sections.tables import parameter_cell
from sojourn.runtime.results import jsonable

_LISTED_STATES, _LISTED_STARTS = 200, 8
"""For people. CSV and JSON have every state."""


class Listed(NamedTuple):
    """One listing in three forms: for the terminal, for CSV and LaTeX, and for JSON."""

    text: str
    table: Table
    data: dict[str, Any]


def diffusion_listing(instance: Instance) -> Listed:
    """The formulas of the drift and the variance on each piece between breakpoints."""

    def formula(term: Term) -> str:
        return expression(expression_of(term, instance.flat))

    pieces = [
        (low, high, formula(drift), formula(variance))
        for low, high, drift, variance in coefficients_of(instance).pieces()
    ]
    x = instance.flat.variables[0].label
    breakpoints = [low for low, *_ in pieces[1:]]
    named = ", ".join(map(value_text, breakpoints)) or "none"
    text = f"a diffusion on {instance.range_text(0)}; breakpoints: {named}\n"
    for low, high, drift, variance in pieces:
        text += f"\n{value_text(low)} < {x} < {value_text(high)}\n"
        text += f"  drift     a({x}) = {drift}\n  variance  b({x}) = {variance}\n"
    header = ["from", "to", "drift", "variance"]
    rows: list[list[Cell]] = [[parameter_cell(low), parameter_cell(high), a, b] for low, high, a, b in pieces]
    records = [dict(zip(header, map(jsonable, piece), strict=True)) for piece in pieces]
    return Listed(text, Table([*header], rows), {"breakpoints": breakpoints, "pieces": records})


def chain_listing(instance: Instance, max_states: int, brief: bool) -> Listed:
    """Each transition with its event and rate. If `brief`, only those from the first states."""
    excerpt = excerpt_of(instance, max_states)
    if not excerpt.space.complete:
        raise too_many_states(max_states)
    transitions = excerpt.transitions(_LISTED_STATES if brief else len(excerpt.states))
    rows: list[list[Cell]] = [
        [
            excerpt.state_text(source),
            excerpt.state_text(target),
            excerpt.event_name(event),
            Number("clock" if rate is None else value_text(rate), rate),
        ]
        for source, target, event, rate in transitions
    ]
    table = Table(["from", "to", "event", excerpt.weight_name], rows)
    records = [
        {
            "from": excerpt.states[source],
            "to": None if excerpt.beyond[target] else excerpt.states[target],
            "event": excerpt.event_name(event),
            excerpt.weight_name: rate,
        }
        for source, target, event, rate in transitions
    ]
    data: dict[str, Any] = {
        "states": len(excerpt.states) if excerpt.is_whole else "inf",
        "transitions": records,
    }
    if excerpt.stretch:
        data["time"] = excerpt.stretch.time
    return Listed(_chain_text(excerpt, table), table, data)


def _chain_text(excerpt: Excerpt, table: Table) -> str:
    count = int((~excerpt.beyond).sum())
    size = f"{count:,} states, {len(excerpt.moves.sources):,} transitions"
    if not excerpt.is_whole:
        size = f"infinitely many states; a cut-off leaves {size}"
    if excerpt.stretch:
        size += f"; the rates vary, and are those at time {excerpt.stretch.time:.6g}"
    starts = " or ".join(map(excerpt.state_text, excerpt.moves.start.nonzero()[0][:_LISTED_STARTS].tolist()))
    text = f"{size}\nstarts in {starts}\n\n{formats.as_text(table)}"
    if count > _LISTED_STATES:
        text += f"\nonly the first {_LISTED_STATES} states are listed; --format csv lists them all\n"
    return text
