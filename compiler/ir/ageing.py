"""A model ages if it reads `time` and has no period. It then has no long run."""

from collections.abc import Iterator

from sojourn.compiler.ir.measures import Query, queries_of
from sojourn.compiler.ir.model import Flat
from sojourn.grammar.base.diagnostics import Diagnostic


def long_run_fault(flat: Flat, query: Query) -> Diagnostic | None:
    """The error for a query about a long run that does not exist."""
    if flat.period is not None or not query.is_long_run or not (flat.reads_time or query.reads_time):
        return None
    reader = "the model" if flat.reads_time else "this"
    message = f"{reader} reads `time` and there is no `period`, so there is no long run"
    if query.duration:
        instead = "a stay or a spell is picked in the long run, but a `passage` is not"
    elif query.events is not None:
        instead = "`count(e, by = t)` gives the firings up to a time"
    else:
        instead = "add `at = t` for one moment"
    return Diagnostic(query.span, message, (instead, "if the rates repeat, declare `period T`"))


def without_long_run(flat: Flat) -> Iterator[Diagnostic]:
    """That error for each such query in the model's measures."""
    return filter(None, (long_run_fault(flat, query) for query in queries_of(flat.measures.values())))
