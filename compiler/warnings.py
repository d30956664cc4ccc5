"""Things that are legal and probably not meant."""

from collections.abc import Iterable

import numpy as np

from sojourn.compiler.flat import Query
from sojourn.compiler.markov.connectivity import classes
from sojourn.compiler.markov.space import StateSpace
from sojourn.compiler.model import CheckedModel
from sojourn.compiler.names import free_names
from sojourn.grammar import syntax as s
from sojourn.grammar.diagnostics import Diagnostic, warning


def static_warnings(model: CheckedModel) -> list[Diagnostic]:
    uses = {
        use.name
        for each in model.spec.declarations
        if not isinstance(each, s.Require)
        for use in free_names(each)
    }
    unused = [each for each in model.declarations(s.Param) if each.name not in uses and each.default]
    found = [warning(each.span, f"the parameter `{each.name}` is never used") for each in unused]
    if not model.names.measures and not model.refused:
        fix = "give --props FILE" if model.is_imported else "add a line such as `measure L = mean(n)`"
        found.append(warning(None, "there is no measure to compute", fix))
    return found


def reached_warnings(space: StateSpace, queries: Iterable[Query]) -> list[Diagnostic]:
    """What the reachable states show."""
    if not space.complete:
        return []
    events = space.instance.flat.events
    taken = np.zeros(len(space.program.outcomes), bool)
    taken[space.outcomes] = True
    # The members of a family share a span, and it is usual for some of them never to fire.
    fired = {events[event].span for event in space.program.event_of[taken]}
    idle = {event.span: event.label.partition("[")[0] for event in events if event.span not in fired}
    found = [
        warning(span, f"the event `{name}` never fires with these parameters") for span, name in idle.items()
    ]
    long_run = next((query for query in queries if query.is_long_run), None)
    if long_run and space.size > 1:
        of_state, closed = space.graph.analysis(classes)
        if (
            len(closed) > 1
            and (traps := (closed & (np.bincount(of_state) == 1))[of_state] & space.settled).any()
        ):
            trap = space.instance.state_text(space.state(int(np.argmax(traps))))
            message = f"this is a long-run measure, but the chain gets absorbed in {trap}"
            found.append(
                warning(long_run.span, message, "use `at = t` for a time before that, or add a way back")
            )
    return found
