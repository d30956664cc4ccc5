"""What an expression may depend on in the place where it stands."""

from typing import TypeVar

from sojourn.compiler.ir.model import Row, leaves
from sojourn.compiler.ir.terms import DRAW, DURATION, PARAM, PLACE, QUERY, STATE, TIME, Term
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.spec import syntax

MOMENT = PARAM | STATE | TIME
"""What a rate, a guard or a reward may depend on."""

_V = TypeVar("_V", bound=Term | Row)
_LONGEST_QUOTE = 40
_WHERE_TIME_GOES = "rates, guards, chances and what is measured can"


def quoted(node: syntax.Node) -> str:
    """How a message refers to a node: by its text, or as "this" if that is long."""
    text = " ".join(node.span.text.split())
    return f"`{text}`" if len(text) <= _LONGEST_QUOTE else "this"


def restricted(value: _V, written: syntax.Node, allowed: int, place: str, state_fix: str = "") -> _V:
    """The value, if it depends on nothing but the `allowed` union of the bits of `Term.uses`."""
    for term in leaves(value):
        need_only(term.uses, written, allowed, place, state_fix)
    return value


def need_only(uses: int, written: syntax.Node, allowed: int, place: str, state_fix: str = "") -> None:
    """The rule behind `restricted`. `place` is the subject of the message, such as "a guard"."""
    excess = uses & ~allowed
    if excess & DRAW:
        raise SpecError.at(written.span, f"{place} cannot draw a size", "only an update can")
    if excess & QUERY:
        fix = _instead_of_mean_time(written) if allowed & DURATION else ""
        raise SpecError.at(written.span, f"{place} cannot use a measure or a measure function", fix)
    if excess & PLACE:
        fix = "it is the place of one job, so it belongs in `stay(q, until = ...)`"
        raise SpecError.at(written.span, f"{place} cannot use `place`", fix)
    if excess & DURATION:
        functions = "`mean`, `var`, `prob`, `quantile` or `density`"
        fix = f"put it inside {functions}" if allowed & QUERY else f"one can be measured with {functions}"
        raise SpecError.at(written.span, f"{place} cannot use a duration, which is random", fix)
    if excess & STATE:
        measure_fix = "put it inside `mean(...)`, `prob(...)` or another measure function"
        fix = measure_fix if allowed & QUERY else state_fix
        raise SpecError.at(written.span, f"{place} cannot depend on the state", fix)
    if excess & TIME:
        fix = "put it inside a measure function" if allowed & QUERY else state_fix or _WHERE_TIME_GOES
        raise SpecError.at(written.span, f"{place} cannot depend on `time`", fix)


def _instead_of_mean_time(written: syntax.Node) -> str:
    """A note for a `time_to` that stands where a duration can."""
    if any(isinstance(node, syntax.Call) and node.name == "time_to" for node in written.walk()):
        return "`time_to(c)` is a mean; the time itself is `passage(c)`"
    return ""
