"""Checks that every name is declared once, that every use has a declaration, and that none is circular."""

import graphlib
from collections.abc import Iterable, Iterator

from sojourn.compiler.frontend.builtins import METHODS, PLACE_NAME
from sojourn.compiler.frontend.namespaces import Names
from sojourn.compiler.frontend.slots import apart_from_values
from sojourn.grammar.base.diagnostics import Diagnostic, SpecError, raise_all, suggestion
from sojourn.grammar.spec import syntax as s

_MOST_ERRORS = 50
_LONGEST_CYCLE_SHOWN = 11


def resolve_names(declarations: tuple[s.Declaration, ...]) -> Names:
    """The declared names. All faults in them are raised together."""
    errors: list[Diagnostic] = []
    symbols = {name: None for each in declarations if isinstance(each, s.State) for name in each.symbols}
    is_discrete = any(isinstance(each, s.Slots) for each in declarations)
    names = Names({}, {}, {}, {}, tuple(symbols), is_discrete)
    for each in declarations:
        if isinstance(each, s.Named):
            errors += _declare(each, names, symbols)
    for each in declarations:
        for use in free_names(each):
            if len(errors) < _MOST_ERRORS and not names.knows(use):
                errors += unknown(use, each, names).diagnostics
    errors += _single_declarations(declarations)
    errors += _cycles(names)
    raise_all(errors)
    return names


def unknown(use: s.Name | s.Call, within: s.Node | None, names: Names) -> SpecError:
    """The error for a use that nothing declares. `within` is its declaration or formula, if that is known."""
    from sojourn.compiler.frontend.suggestions import for_unknown

    what = "function" if isinstance(use, s.Call) else "name"
    return SpecError.at(use.span, f"unknown {what} `{use.name}`", for_unknown(use, within, names))


def free_names(root: s.Node) -> Iterator[s.Name | s.Call]:
    """The uses of names under a node, less those of its own indices and arguments."""
    pending: list[tuple[s.Node, frozenset[str]]] = [(root, frozenset())]
    while pending:
        node, bound = pending.pop()
        if isinstance(node, s.Name | s.Call) and node.name not in bound:
            yield node
        if isinstance(node, s.Let):
            bound |= set(node.arguments)
        below = []
        for child in node.children():
            below.append((child, bound))
            # Binders come first among the children, and each holds for all that follow it.
            if isinstance(child, s.Binder):
                bound |= {child.name}
        pending += reversed(below)


def _declare(
    each: s.Definition | s.Event | s.Queue | s.Measure, names: Names, symbols: dict[str, None]
) -> Iterator[Diagnostic]:
    first: s.Named
    if isinstance(each, s.Event):
        first = names.events.setdefault(each.name, each)
    elif isinstance(each, s.Queue):
        first = names.queues.setdefault(each.name, each)
    elif isinstance(each, s.Measure):
        first = names.measures.setdefault(each.name, each)
    else:
        first = names.values.setdefault(each.name, each)
        if each.name in symbols:
            yield Diagnostic(
                each.span, f"`{each.name}` is also a value of a named state", ("rename one of them",)
            )
    if first is not each:
        yield Diagnostic(each.span, f"`{each.name}` is already declared on line {first.span.line}")


def _single_declarations(declarations: Iterable[s.Declaration]) -> Iterator[Diagnostic]:
    seen: set[str] = set()
    for each in declarations:
        if isinstance(each, s.Method) and each.name not in METHODS:
            fix = suggestion(each.name, METHODS) or f"choose from {', '.join(METHODS)}"
            yield Diagnostic(each.span, f"unknown method `{each.name}`", (fix,))
        word = _once_only(each)
        if word in seen:
            yield Diagnostic(each.span, f"a spec has only one `{word}` line")
        elif word:
            seen.add(word)


def _once_only(each: s.Declaration) -> str | None:
    """The keyword of a declaration that a spec may have only once."""
    if isinstance(each, s.Coefficient):
        return each.which
    if isinstance(each, s.Title):
        return "model"
    if isinstance(each, s.Period):
        return "period"
    if isinstance(each, s.Slots):
        return "time discrete"
    return "method" if isinstance(each, s.Method) else None


def _cycles(names: Names) -> Iterator[Diagnostic]:
    # A policy is a state: conditions that read it read its memory, which closes no cycle.
    defined: dict[str, s.Named] = {
        name: each for name, each in names.values.items() if not isinstance(each, s.Policy)
    }
    shadowed = names.values.keys() | set(names.symbols)
    defined |= {name: each for name, each in names.measures.items() if name not in shadowed}
    needs = {name: _needs(each, defined, names) for name, each in defined.items()}
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        path = " -> ".join(cycle if len(cycle) <= _LONGEST_CYCLE_SHOWN else [*cycle[:6], "...", *cycle[-3:]])
        yield Diagnostic(defined[cycle[0]].span, f"`{cycle[0]}` is defined in a cycle: {path}")


def _needs(declared: s.Named, defined: dict[str, s.Named], names: Names) -> list[str]:
    """The definitions that one uses. `measure line = mean(stay(line))` does not use itself."""
    uses = [use for use in free_names(declared) if _means(use, defined)]
    others = (names.events, names.queues, (PLACE_NAME,))
    if not any(use.name in group for use in uses for group in others):
        return [use.name for use in uses]
    apart = set(apart_from_values(declared, names))
    return [use.name for use in uses if use not in apart]


def _means(use: s.Name | s.Call, defined: dict[str, s.Named]) -> bool:
    """Whether the use refers to the definition with its name, and not to a built-in function."""
    declared = defined.get(use.name)
    if isinstance(use, s.Call):
        return isinstance(declared, s.Let) and bool(declared.arguments)
    return declared is not None
