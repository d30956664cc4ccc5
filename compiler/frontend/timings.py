"""Which timings continuous and discrete time each take, and which can be restarted."""

from collections.abc import Mapping

from sojourn.compiler.frontend.context import quoted
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.spec import syntax as s

_COUNTS = ("constant", "geometric", "pick")
"""The times that can be whole numbers of slots."""


def check_timing(timing: s.Timing, is_discrete: bool) -> None:
    """Raise if the timing belongs to the other kind of time."""
    if isinstance(timing, s.Chance) and not is_discrete:
        raise SpecError.at(
            timing.span,
            "`chance` times an event only in discrete time",
            "add the line `time discrete`, or write `rate r`",
            "the chance of an outcome follows its updates, as in `rate r -> n += 1 chance p`",
        )
    if isinstance(timing, s.Rate) and is_discrete:
        fix = "write `chance p`, for the chance of firing in each slot"
        raise SpecError.at(timing.span, "an event cannot have a `rate` in discrete time", fix)
    if isinstance(timing, s.After) and is_discrete:
        _check_count(timing)


def _check_count(timing: s.After) -> None:
    time = timing.time
    if not (isinstance(time, s.Call) and time.name in _COUNTS):
        message = f"in discrete time `after` counts slots, and {quoted(time)} is no count"
        raise SpecError.at(
            time.span, message, "write `constant(k)`, `geometric(p)` or `pick(values, chances)`"
        )
    if timing.speed:
        fix = "to pause the count, use a guard and `resume`"
        raise SpecError.at(timing.speed.span, "a count of slots has no `speed`", fix)
    if timing.copies:
        fix = "use a family of events, or draw the number that end, as in `chance 1 -> n -= binomial(k, p)`"
        raise SpecError.at(timing.copies.span, "a count of slots has no `copies`", fix)


def check_restart(restart: s.Restart, events: Mapping[str, s.Event]) -> s.Timing:
    """The timing of the event, or of the family, that is restarted. It must be written with a clock."""
    root = restart.events
    while isinstance(root, s.Index):
        root = root.base
    assert isinstance(root, s.Name)
    timing = events[root.name].timing
    if isinstance(timing, s.After) or (isinstance(timing, s.Rate) and timing.scv):
        return timing
    fix = "only an `after` event has one"
    if timing:
        fix += "; for a rate that grows with the age since a repair, use `after weibull(shape, scale)`"
    raise SpecError.at(restart.span, f"`{root.name}` has no clock to restart", fix)
