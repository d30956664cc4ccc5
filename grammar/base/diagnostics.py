"""Errors and warnings as values, and the one renderer that prints them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from sojourn.grammar.base.source import Span
from sojourn.grammar.base.spelling import nearest

_SHOWN_WIDTH = 120
_SHOWN_AFTER = 20
"""Characters of a source line that are shown, and how many of them at least follow the place of the fault."""


class Topic(NamedTuple):
    """What a warning is about, apart from the numbers in its message.

    A warning whose numbers differ between the points of a study needs one, to be given once for them all.
    """

    kind: Literal["absorption", "copies", "time", "tolerance"]
    subject: str = ""
    """The name of the measure, where no span says which is meant."""


@dataclass(frozen=True)
class Diagnostic:
    """An error or a warning. `str()` gives its place, message, source line and notes, as compilers do."""

    span: Span | None
    message: str
    notes: tuple[str, ...] = ()
    severity: Literal["error", "warning"] = "error"
    topic: Topic | None = None

    def __str__(self) -> str:
        span = self.span
        place = f"{span.source.name}:{span.line}:{span.column}" if span else "sojourn"
        lines = [f"{place}: {self.severity}: {self.message}", *(_excerpt(span) if span else ())]
        return "\n".join(lines + [f"  {note}" for note in self.notes])


def _excerpt(span: Span) -> tuple[str, str]:
    """The source line, and a line of carets under the span."""
    line = span.source.text.split("\n", span.line)[span.line - 1]
    skipped = max(0, span.column - _SHOWN_WIDTH + _SHOWN_AFTER)
    shown = "".join(c if c.isprintable() else " " for c in line[skipped : skipped + _SHOWN_WIDTH])
    offset = span.column - 1 - skipped
    carets = max(1, min(span.end - span.start, len(shown) - offset))
    return f"    {shown}".rstrip(), "    " + " " * offset + "^" * carets


class SojournError(Exception):
    """Anything that Sojourn refuses. `str()` gives the message as the command line prints it."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics

    @classmethod
    def at(cls, span: Span | None, message: str, *notes: str) -> Self:
        """An error with one diagnostic. Empty notes are dropped, so a hint can be passed unchecked."""
        return cls(Diagnostic(span, message, tuple(filter(None, notes))))

    @property
    def reason(self) -> str:
        """The first message on one line, without its place."""
        first = self.diagnostics[0]
        return "; ".join((first.message, *first.notes))

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class SpecError(SojournError):
    """A fault in the spec or in the call: exit status 2."""


class SolveError(SojournError):
    """A valid spec that cannot be solved as asked: exit status 3."""


def warning(span: Span | None, message: str, *notes: str, topic: Topic | None = None) -> Diagnostic:
    """A diagnostic that is reported beside the results and stops nothing."""
    return Diagnostic(span, message, notes, "warning", topic)


def raise_all(found: Iterable[Diagnostic]) -> None:
    """Raise one error holding each distinct diagnostic, in source order, if there is any."""
    distinct = sorted(dict.fromkeys(found), key=lambda each: each.span.start if each.span else -1)
    if distinct:
        raise SpecError(*distinct)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A note offering the known names that the word could be a slip for, or an empty string."""
    near = [f"`{name}`" for name in nearest(word, known)]
    return f"did you mean {' or '.join(near)}?" if near else ""
