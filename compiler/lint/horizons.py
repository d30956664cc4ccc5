"""Parameters that are a measure's horizon and also drive the process, as if they were the running time."""

import functools
from typing import NamedTuple

from sojourn.compiler.ir.distributions import written_as
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.model import Flat
from sojourn.compiler.ir.terms import Term, constants_in, walk
from sojourn.grammar.base.diagnostics import Diagnostic, warning

_SAME_WITHIN = 1e-12
"""Round-off in the test of whether a rate halves as the parameter doubles."""


class Overlap(NamedTuple):
    """A parameter that is part of a horizon and of the process."""

    parameter: Term
    horizon: Term
    place: str
    """What else the parameter is part of, in words."""
    parts: list[Term]
    """The constants through which it enters there."""

    @property
    def warning(self) -> Diagnostic:
        """What to tell the user, if the parameter stands for the time."""
        return warning(
            self.parameter.span,
            f"`{self.parameter.value}` is both a horizon and part of {self.place}, where it is a constant "
            "and not the running time",
            "the time since the start is `time`; for the age of a part, use `after weibull(shape, scale)`",
        )


@functools.lru_cache(maxsize=4096)
def overlaps(flat: Flat, query: Query) -> list[Overlap]:
    """The parameters of the measure's `at`, `by` or `from` that the process also reads."""
    return [
        Overlap(parameter, horizon, place, parts)
        for horizon in filter(None, (query.time, query.start))
        if not query.duration
        for parameter in walk([horizon])
        if parameter.op == "param"
        for place, parts in _places(flat).get(parameter.value, {}).items()
    ]


@functools.lru_cache(maxsize=64)
def _places(flat: Flat) -> dict[str, dict[str, list[Term]]]:
    """By parameter and then by place, the constants in which the parameter takes part."""
    terms = {f"the {name}": [term] for name, term in flat.coefficients.items()}
    for event in flat.events:
        rates = [event.rate] if event.rate else []
        if event.clock and (rate := written_as(event.clock, "rate")):
            rates.append(rate)
        terms.setdefault(f"the rate of `{event.name}`", []).extend(rates)
        terms.setdefault(f"the guard of `{event.name}`", []).append(event.guard)
    places: dict[str, dict[str, list[Term]]] = {}
    for place, roots in terms.items():
        for part in constants_in(roots):
            for name in {each.value for each in walk([part]) if each.op == "param"}:
                places.setdefault(name, {}).setdefault(place, []).append(part)
    return places


def stands_for_time(overlap: Overlap, constants: Evaluator) -> bool:
    """False for a mere unit of time, as in `by = 10 / mu`, or `by = 3 * life` with `rate 1 / life`."""
    name = overlap.parameter.value
    parts = [part for part in overlap.parts if _reads(part, name, constants)]
    if not parts or overlap.horizon is overlap.parameter:
        return bool(parts)
    value = constants.or_nan(overlap.parameter) or 1.0
    once, twice = (Evaluator({**constants.inputs, name: factor * value}) for factor in (1, 2))
    is_unit = all(
        abs(2 * twice.or_nan(part) - once.or_nan(part)) <= _SAME_WITHIN * abs(once.or_nan(part))
        for part in parts
    )
    return twice.or_nan(overlap.horizon) > once.or_nan(overlap.horizon) and not is_unit


def _reads(term: Term, name: str, constants: Evaluator) -> bool:
    """Whether the term depends on the parameter. A default that is overridden does not pass it on."""
    parts = walk([term], lambda part: part.op == "param" and part.value in constants.inputs)
    return any(part.op == "param" and part.value == name for part in parts)
