"""Expands `*.sj` where the shell has not, as cmd and PowerShell do not.

click's own `windows_expand_args` acts only when click reads `sys.argv` itself, and it treats every word
alike: it would take the `n[1]` of `--show n[1]` for a pattern, and replace `~` and `%NAME%` in an option's
value. Here only a command's positional arguments, which are all files, are expanded.
"""

import glob
import os

import click


class Expression(click.Argument):
    """An argument in which `*` multiplies, so that it is never taken for a pattern."""


def expanded(arguments: list[str], group: click.Group) -> list[str]:
    """The command line, with each positional argument that is a pattern replaced by its files."""
    if not arguments or arguments[0] not in group.commands:
        return arguments
    name, *rest = arguments
    value_counts = _value_counts(group.commands[name])
    arguments_due = (each for each in group.commands[name].params if isinstance(each, click.Argument))
    words = [name]
    values_due = 0
    for word in rest:
        if values_due:
            values_due -= 1
            words.append(word)
        elif word.startswith("-"):
            values_due = value_counts.get(word, 0)
            words.append(word)
        elif isinstance(next(arguments_due, None), Expression):
            words.append(word)
        else:
            words += _files_matching(word)
    return words


def _value_counts(command: click.Command) -> dict[str, int]:
    """For each spelling of an option, how many of the words after it are its values."""
    return {
        spelling: option.nargs
        for option in command.params
        if isinstance(option, click.Option) and not (option.is_flag or option.count)
        for spelling in option.opts
    }


def _files_matching(word: str) -> list[str]:
    """In order. A pattern that matches nothing stays, and is then reported as a missing file."""
    if not ("*" in word or "?" in word) or os.path.lexists(word):
        return [word]
    # Windows has no wildcards but these two, and allows brackets in names.
    pattern = word.replace("[", "[[]")
    return sorted(glob.glob(pattern, recursive=True)) or [word]
