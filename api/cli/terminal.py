"""What goes to standard output and standard error."""

import contextlib
import json
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Literal, assert_never, get_args

import click

from sojourn.compiler.ir.evaluation import MissingValue
from sojourn.grammar.base import progress
from sojourn.grammar.base.diagnostics import Diagnostic, SojournError, SpecError
from sojourn.report.blocks import Table
from sojourn.report.render import formats
from sojourn.report.render.escaping import printable
from sojourn.report.sections import tables
from sojourn.runtime.results import Result

if TYPE_CHECKING:
    from rich.progress import Progress

Format = Literal["table", "json", "csv", "latex"]
FORMATS: tuple[Format, ...] = get_args(Format)
"""The values of --format."""

INVALID = 2
"""The exit status for a fault in the spec or in the call."""
UNSOLVED = 3
"""The exit status for a valid spec that cannot be solved as asked."""
_QUIET_SECONDS = 0.7
"""Work that ends sooner gets no progress bar, which would only flicker."""


def complain(error: SojournError) -> int:
    """Print an error and return its exit status."""
    tell(error.diagnostics)
    return INVALID if isinstance(error, SpecError) else UNSOLVED


def tell(diagnostics: Iterable[Diagnostic]) -> None:
    """Print errors or warnings on standard error, each with its source line."""
    for diagnostic in diagnostics:
        click.echo(diagnostic, err=True)


def remark(lines: Iterable[str]) -> None:
    """Sentences for the reader, kept apart from output that a program reads."""
    for line in lines:
        click.echo(printable(line), err=True)


def show(
    format: Format, table: Table, data: Any, above: Iterable[str] = (), below: Iterable[str] = ()
) -> None:
    """`data` is what JSON gets. The lines around the table go to standard error unless it is for people."""
    match format:
        case "table":
            parts = [
                "\n".join(map(printable, above)),
                formats.as_text(table).rstrip("\n"),
                "\n".join(map(printable, below)),
            ]
            click.echo("\n\n".join(filter(None, parts)))
        case "json":
            click.echo(json.dumps(data, indent=2, allow_nan=False))
        case "csv":
            click.echo(formats.as_csv(table), nl=False)
            remark(below)
        case "latex":
            click.echo(formats.as_latex(table), nl=False)
            remark(below)
        case _:
            assert_never(format)


def show_result(
    format: Format,
    title: str,
    result: Result,
    data: Any,
    above: Iterable[str] = (),
    below: Iterable[str] = (),
) -> int:
    """Prints the warnings, the measures and their failures, and returns the exit status."""
    tell(result.warnings)
    heading = title + (f" ({result.states:,} states)" if result.states else "")
    show(format, tables.result_table(result), data, [heading, *above], below)
    return tell_failures([measure.failure for measure in result.values() if measure.failure])


def tell_failures(failures: list[SojournError]) -> int:
    """Prints why some numbers have no value, each reason once, and returns the exit status."""
    tell(dict.fromkeys(diagnostic for failure in failures for diagnostic in failure.diagnostics))
    if any(isinstance(failure, MissingValue) for failure in failures):
        return INVALID
    return UNSOLVED if failures else 0


@contextlib.contextmanager
def progress_bars() -> Iterator[None]:
    """Inside, long work shows its progress on standard error, if that is a terminal."""
    with progress.shown_by(_Bars().task) if sys.stderr.isatty() else contextlib.nullcontext():
        yield


class _Bars:
    """A bar appears only once its work has lasted, and goes when that is done."""

    def __init__(self) -> None:
        self._display: Progress | None = None

    @contextlib.contextmanager
    def task(self, label: str) -> Iterator[progress.Update]:
        began = time.monotonic()
        bar = None

        def update(done: float, total: float | None) -> None:
            nonlocal bar
            if bar is None:
                if time.monotonic() - began <= _QUIET_SECONDS:
                    return
                bar = self._started().add_task(label, total=None, count="")
            count = f"{done / total:.0%}" if total else f"{int(done):,}"
            self._started().update(bar, completed=done, total=total, count=count)

        try:
            yield update
        finally:
            if self._display and bar is not None:
                self._display.remove_task(bar)
                if not self._display.tasks:
                    self._display.stop()

    def _started(self) -> "Progress":
        """The display, which is made, and rich imported, only when the first bar is due."""
        if self._display is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

            self._display = Progress(
                TextColumn("{task.description}"),
                BarColumn(),
                TextColumn("{task.fields[count]}"),
                TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
        self._display.start()
        return self._display
