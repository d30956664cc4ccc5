"""The command line."""

import contextlib
import io
import os
import sys

import click

from sojourn.cli import terminal
from sojourn.cli.commands import commands
from sojourn.grammar.diagnostics import SojournError


def main() -> None:
    sys.exit(run(sys.argv[1:]))


def run(arguments: list[str]) -> int:
    """Run a command and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with terminal.progress_bars():
            status = int(commands.main(arguments, "sojourn", standalone_mode=False) or 0)
        sys.stdout.flush()
        return status
    except SojournError as error:
        return terminal.complain(error)
    except click.ClickException as error:
        error.show()
        return 2
    except (click.Abort, KeyboardInterrupt):
        click.echo("sojourn: interrupted", err=True)
        return terminal.INTERRUPTED
    except MemoryError:
        click.echo(
            "sojourn: error: the machine ran out of memory\n  lower --max-states, or use --method simulate",
            err=True,
        )
        return 3
    except BrokenPipeError:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
