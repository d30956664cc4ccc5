"""Copies of a clock of which some are stopped while others run on, so that it matters whose they are."""

from collections.abc import Iterator

import numpy as np

from sojourn.compiler.codegen.events import enabled_copies
from sojourn.compiler.ir.arrays import evaluate_over
from sojourn.compiler.ir.distributions import Exponential
from sojourn.compiler.markov.exploration import StateSpace
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import Diagnostic, Topic, warning

_MOST_INSTANTS = 32
"""Longer chains of instant events are not followed, since each link costs a pass over the edges."""


def unowned_copies(space: StateSpace) -> Iterator[Diagnostic]:
    """A warning for each event whose youngest clocks get dropped, where no queue gives them to jobs."""
    flat = space.instance.flat
    owned = {event for queue in flat.queues for event, clause in queue.takes.items() if clause.owns_clocks}
    warned = set()
    for position, law in space.instance.laws.items():
        event = flat.events[position]
        assert event.clock
        if isinstance(law, Exponential) or position in owned or event.span in warned:
            continue
        culprit = None if event.clock.copies.is_constant else _dropping_event(space, position)
        if culprit is not None:
            warned.add(event.span)
            verb = "pauses" if event.clock.resume else "drops"
            yield warning(
                event.span,
                f"`{flat.events[culprit].label}` {verb} the youngest clock of `{event.label}`, "
                "since no queue says whose the clocks are",
                f"to give each job its own, add a `queue` with `{event.name} takes a..b`",
                topic=Topic("copies"),
            )


def _dropping_event(space: StateSpace, clock: int) -> int | None:
    """A timed event after which some of the clock's unfired copies run, but not all."""
    instance = space.instance
    enabled = enabled_copies(instance.flat.events[clock])
    copies = evaluate_over(enabled, instance.constants, space.column, space.size)
    sources, events = space.graph.sources(), space.events()
    unfired = copies[sources] - (events == clock)
    drops = space.known_settled[sources] & (
        _fewest_once_settled(space, copies)[space.graph.targets] < unfired
    )
    return int(events[np.argmax(drops)]) if drops.any() else None


def _fewest_once_settled(space: StateSpace, copies: Floats) -> Floats:
    """By state: the fewest copies above 0 that may run when the instant events are over, or inf."""
    fewest = np.where(space.known_settled & (copies > 0), copies, np.inf)
    instants = space.graph.without_rows(~space.vanishing)
    sources = instants.sources()
    for _ in range(_MOST_INSTANTS):
        onward = fewest[instants.targets]
        if (fewest[sources] <= onward).all():
            break
        np.minimum.at(fewest, sources, onward)
    return fewest
