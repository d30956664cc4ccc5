"""What an unknown name may have meant. Only names that fit its place are offered."""

from collections.abc import Iterator
from itertools import pairwise

from sojourn.compiler.frontend import builtins
from sojourn.compiler.frontend.namespaces import Names
from sojourn.compiler.frontend.slots import Slot, slot_of
from sojourn.compiler.ir.distributions import TIMES
from sojourn.compiler.ir.draws import DRAWS
from sojourn.compiler.ir.measures import MEASURE_TABLE
from sojourn.grammar.base.diagnostics import suggestion
from sojourn.grammar.spec import syntax as s

_OTHER_NAMES = {
    "log": "ln", "ceil": "ceiling", "abs": "fabs absolute", "min": "minimum", "max": "maximum",
    "prod": "product", "length": "len size", "choose": "binom comb ncr nchoosek", "factorial": "fact",
    "mean": "avg average e expect expected expectation", "prob": "p pr probability", "var": "variance",
    "freq": "frequency rate throughput", "time_to": "mttf", "quantile": "percentile",
    "slope": "derivative diff", "total": "integral", "exponential": "exp expo expon",
    "constant": "deterministic det fixed const delay", "inf": "infinity infty oo",
    "stay": "sojourn sojourn_time response response_time wait waiting_time", "spell": "busy_period",
    "passage": "first_passage hitting_time lifetime", "density": "pdf", "place": "position pos rank",
    "time": "t now clock", "sin": "sine", "cos": "cosine", "pi": "π",
}  # fmt: skip
"""What other tools call a built-in."""
_FORMULAS = {
    "pow": ("x^y", "abs"), "power": ("x^y", "abs"), "mod": ("a % b", "abs"),
    "round": ("floor(x + 0.5)", "floor"), "log10": ("log(x) / log(10)", "log"),
    "log2": ("log(x) / log(2)", "log"), "log1p": ("log(1 + x)", "log"), "expm1": ("exp(x) - 1", "exp"),
    "tan": ("sin(x) / cos(x)", "sin"),
    "ifelse": ("if c then a else b", "abs"), "median": ("quantile(x, 0.5)", "quantile"),
    "std": ("sqrt(var(x))", "var"), "sd": ("sqrt(var(x))", "var"), "stdev": ("sqrt(var(x))", "var"),
    "stddev": ("sqrt(var(x))", "var"), "cdf": ("prob(x <= t)", "prob"), "ccdf": ("prob(x > t)", "prob"),
}  # fmt: skip
"""Other tools' functions: how to write each, and a built-in that fits wherever that does."""
_CONSTANTS = ("true", "false", "inf")


def for_unknown(use: s.Name | s.Call, within: s.Node | None, names: Names) -> str:
    """A note on a name that nothing declares, and which stands under `within` if that is known."""
    path = _path(within, use) if within else None
    if path is None:
        groups = (names.values, names.measures, names.events, names.queues, names.symbols)
        if isinstance(use, s.Name):
            return _among(use.name, [*(name for group in groups for name in group), *_CONSTANTS])
        path = [use]
    if len(path) > 1 and isinstance(path[-2], s.After) and path[-2].time is use:
        if isinstance(use, s.Call):
            return for_time(use.name)
        signature = TIMES.get(use.name)
        return f"write `{use.name}({', '.join(signature.required)})`" if signature else ""
    if isinstance(use, s.Name):
        return _among(use.name, list(_values(path, names))) or _about_queues(use, path, names)
    functions = list(_functions(path, names))
    formula, alike = _FORMULAS.get(use.name.lower(), ("", ""))
    if formula:
        return f"write `{formula}`" if alike in functions else ""
    return _among(use.name, functions)


def for_time(name: str) -> str:
    """A note on a call after `after` that is not one of the distributions."""
    return _among(name, list(TIMES)) or f"the distributions are {', '.join(TIMES)}"


def _about_queues(use: s.Name, path: list[s.Node], names: Names) -> str:
    """A note on a name that is like no other, where it has to do with a queue."""
    slot = _enclosure(path, names)
    if slot and slot.takes == "queues" and not _is_index(path):
        return f"declare it, as in `queue {use.name}: n`"
    if slot and slot.reads_place and use.name == builtins.PLACE_NAME:
        return "a job has a place in a queue: declare one, as in `queue line: n`"
    if isinstance(path[0], s.Queue) and use.name in ("front", "back", "first", "last", "head", "end"):
        return "a place is a number, from 1 at the front"
    return ""


def _among(word: str, fitting: list[str]) -> str:
    ours = [name for name in fitting if word.lower() in _OTHER_NAMES.get(name, "").split()]
    return f"did you mean `{ours[0]}`?" if ours else suggestion(word, fitting)


def _path(root: s.Node, use: s.Node) -> list[s.Node] | None:
    """The nodes from the root down to the use, or None if it is not there."""
    parents = {child: node for node in root.walk() for child in node.children()}
    path = [use]
    while path[-1] in parents:
        path.append(parents[path[-1]])
    return path[::-1] if path[-1] is root else None


def _functions(path: list[s.Node], names: Names) -> Iterator[str]:
    yield from ("length", *builtins.MATH, *builtins.FOLDS)
    yield from filter(names.function, names.values)
    if isinstance(path[0], s.Let) or any(isinstance(node, s.Update) for node in path):
        yield from DRAWS
    slot = _enclosure(path, names)
    if _takes_measures(path, slot):
        yield from MEASURE_TABLE
    if _takes_durations(path, slot):
        yield from builtins.DURATIONS


def _values(path: list[s.Node], names: Names) -> Iterator[str]:
    """The declared and local names that fit at the end of the path."""
    use = path[-1]
    parent = path[-2] if len(path) > 1 else None
    slot = _enclosure(path, names)
    if _is_in_events(path, slot) and not _is_index(path):
        yield from names.events
        return
    if slot and slot.takes == "queues" and not _is_index(path):
        yield from names.queues
        return
    if (isinstance(parent, s.Coefficient) and parent.state is use) or _is_updated(path):
        yield from (name for name, each in names.values.items() if isinstance(each, s.State))
        return
    declared: list[s.Named] = [each for each in names.values.values() if not names.function(each.name)]
    if not _takes_states(path, slot):
        declared = [each for each in declared if isinstance(each, s.Param | s.Let)]
    if _takes_measures(path, slot):
        declared += names.measures.values()
    if isinstance(path[0], s.Param | s.Let | s.Threshold | s.Measure):
        declared = [each for each in declared if each is not path[0]]
    if isinstance(parent, s.Index) and parent.base is use:
        yield from (each.name for each in declared if each.binders or isinstance(each, s.Param | s.Let))
        return
    yield from (each.name for each in declared)
    yield from _CONSTANTS
    yield builtins.PI_NAME
    if _takes_states(path, slot):
        yield builtins.TIME_NAME
    if slot and slot.reads_place and names.is_place(builtins.PLACE_NAME):
        yield builtins.PLACE_NAME
    yield from (binder.name for node in path if isinstance(node, s.Named | s.Fold) for binder in node.binders)
    if isinstance(path[0], s.Let):
        yield from path[0].arguments
    if _takes_states(path, slot) or isinstance(path[0], s.State):
        yield from names.symbols


def _enclosure(path: list[s.Node], names: Names) -> Slot | None:
    """The innermost argument of a measure function or a duration around a use."""
    for child, node in pairwise(reversed(path)):
        if isinstance(node, s.Call) and (slot := slot_of(node, child, names)):
            return slot
    return None


def _is_in_events(path: list[s.Node], slot: Slot | None) -> bool:
    """Whether the use is in an argument, a queue's clause or a `restart`, where that names events."""
    in_clause = any(
        isinstance(node, s.Takes | s.Joins | s.Restart) and node.events is child
        for node, child in pairwise(path)
    )
    return in_clause or bool(slot and slot.takes == "events")


def _is_index(path: list[s.Node]) -> bool:
    return any(isinstance(node, s.Index) and node.index is child for node, child in pairwise(path))


def _is_updated(path: list[s.Node]) -> bool:
    in_target = any(isinstance(node, s.Update) and node.target is child for node, child in pairwise(path))
    return in_target and not _is_index(path)


def _takes_measures(path: list[s.Node], slot: Slot | None) -> bool:
    if any(isinstance(node, s.Range | s.Binder | s.Distribution) for node in path):
        return False
    if slot and not slot.is_slope_of:
        return False
    return isinstance(path[0], s.Measure | s.Study | s.Let | s.Expr)


def _takes_durations(path: list[s.Node], slot: Slot | None) -> bool:
    if slot is None:
        return isinstance(path[0], s.Let | s.Expr) or _is_subject(path)
    function = MEASURE_TABLE.get(slot.function)
    return slot.reads_state and function is not None and function.subject != "state"


def _is_subject(path: list[s.Node]) -> bool:
    """Whether the use is in what a `distribution` is of."""
    return isinstance(path[0], s.Distribution) and path[0].subject in path


def _takes_states(path: list[s.Node], slot: Slot | None) -> bool:
    if slot:
        return slot.reads_state and not slot.is_slope_of
    for node, child in pairwise(path):
        is_family_range = isinstance(node, s.Named) and isinstance(child, s.Binder)
        if is_family_range or (isinstance(node, s.After) and node.time is child):
            return False
    return isinstance(
        path[0], s.Event | s.Queue | s.Let | s.Threshold | s.Policy | s.Coefficient
    ) or _is_subject(path)
