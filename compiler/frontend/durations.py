"""Lowers `passage`, `spell` and `stay`, and finds the duration that a measure function is about."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

from sojourn.compiler.frontend.context import MOMENT, quoted, restricted
from sojourn.compiler.frontend.expressions import Lowering, Scope, ValueFault
from sojourn.compiler.ir.durations import Duration, is_duration_kind
from sojourn.compiler.ir.evaluation import outside
from sojourn.compiler.ir.measures import OfDuration
from sojourn.compiler.ir.simplify import rewritten
from sojourn.compiler.ir.terms import DURATION, PLACE, Kind, Term, walk
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.source import Span
from sojourn.grammar.spec import syntax as s


class SharedDurations:
    """Keeps one object for each distinct duration of a model, so that the measures of it share a solve."""

    def __init__(self) -> None:
        self._durations: dict[Hashable, Duration] = {}
        self._numbers: dict[Hashable, int] = {}
        self._number_of: dict[Term, int] = {}

    def of(self, duration: Duration) -> Duration:
        """The first duration that was like this one in all but its place in the text."""
        condition = duration.condition and self._number(duration.condition)
        key = (duration.kind, condition, duration.queues, duration.begun_by, duration.ended_by)
        return self._durations.setdefault(key, duration)

    def _number(self, term: Term) -> int:
        """A number that is equal for terms of one structure (hash-consing)."""
        known = self._number_of
        for part in walk([term], known.__contains__):
            if part not in known:
                key = (part.op, part.kind, part.value, *(known[arg] for arg in part.args))
                known[part] = self._numbers.setdefault(key, len(self._numbers))
        return known[term]


def lower_duration(lowering: Lowering, call: s.Call, given: Mapping[str, s.Expr], scope: Scope) -> Term:
    """The length of the duration that a call with these arguments stands for."""
    assert is_duration_kind(call.name)
    declarations = lowering.declarations
    scope = replace(scope, in_measure=False)

    def condition(name: str, inner: Scope, allowed: int) -> Term:
        place = f"this argument of `{call.name}`"
        return restricted(lowering.condition(given[name], inner), given[name], allowed, place)

    def events(name: str) -> tuple[int, ...] | None:
        return tuple(sorted(declarations.event_positions(given[name], scope))) if name in given else None

    queues: tuple[int, ...] = ()
    ending = None
    if call.name != "stay":
        ending = condition("c", scope, MOMENT)
    else:
        queues = tuple(sorted(declarations.queue_positions(given["q"], scope)))
        if not queues:
            raise ValueFault.at(given["q"].span, f"a stay needs a queue, and {quoted(given['q'])} has none")
        if "until" in given:
            ending = condition("until", declarations.with_place(scope), MOMENT | PLACE)
    duration = Duration(call.name, call.span, ending, queues, events("begun_by"), events("ended_by"))
    kind: Kind = "int" if declarations.names.is_discrete else "real"
    return Term("duration", (), kind, call.span, declarations.shared(duration))


def of_duration(x: Term, given: Term | None, span: Span) -> OfDuration:
    """The one duration that the terms are over, and the terms. One of them at least must use a duration."""
    first, *others = _durations_in(x, given)
    if others:
        raise SpecError.at(
            span,
            "this uses two different durations, and only one can be measured at a time",
            "each is picked at random by itself, so they have no joint law; means can be added afterwards",
        )
    return OfDuration(first, x, given)


def with_choices_made(lowering: Lowering, term: Term) -> Term:
    """The term with each choice made that the parameters make among durations, as in `wait[k]`."""

    def chosen(part: Term, args: list[Term]) -> Term | None:
        if part.op not in ("if", "select") or not part.uses & DURATION or not args[0].is_constant:
            return None
        chooser, *options = args
        if len(_durations_in(*options)) < 2:
            return None
        value = lowering.decide(chooser)
        if part.op == "if":
            return options[0 if value else 1]
        first: int = part.value
        if 0 <= value - first < len(options):
            return options[int(value) - first]
        # Not an error yet: an `if` around it may keep this from being needed.
        return Term("fault", span=part.span, value=outside(value, first, len(options)))

    return rewritten(term, chosen) if term.uses & DURATION else term


def _durations_in(*terms: Term | None) -> list[Duration]:
    parts = walk(filter(None, terms), lambda part: not part.uses & DURATION)
    return list(dict.fromkeys(part.value for part in parts if part.op == "duration"))
