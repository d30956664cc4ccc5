"""What each argument of a measure function or a duration stands for, from the text alone."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from sojourn.compiler.frontend.builtins import DURATION_ARGUMENTS, DURATIONS
from sojourn.compiler.frontend.namespaces import Names
from sojourn.compiler.ir.measures import MEASURE_TABLE
from sojourn.grammar.spec import syntax as s


class Slot(NamedTuple):
    """The place of one argument in a call of a built-in function."""

    function: str
    argument: str | None = None
    """None if the function has no such argument."""
    takes: Literal["number", "condition", "events", "queues"] | None = None
    reads_state: bool = False

    @property
    def is_slope_of(self) -> bool:
        """Whether it holds what a slope is taken of, which is a measure and does not read the state."""
        return (self.function, self.argument) == ("slope", "m")

    @property
    def reads_place(self) -> bool:
        """Whether it is the one argument in which `place` has a value."""
        return (self.function, self.argument) == ("stay", "until")


def slot_of(call: s.Call, child: s.Node, names: Names) -> Slot | None:
    """Where a child of the call stands; None unless the call is of a measure function or a duration."""
    if names.function(call.name):
        return None
    if call.name in DURATIONS:
        signature = DURATIONS[call.name]
    elif call.name in MEASURE_TABLE:
        signature = MEASURE_TABLE[call.name].signature
    else:
        return None
    in_order = dict[s.Node, str](zip(call.arguments, signature.in_order, strict=False))
    name = child.name if isinstance(child, s.Setting) else in_order.get(child)
    if name is None or name not in signature.required + signature.optional:
        return Slot(call.name)
    if call.name in DURATIONS:
        return Slot(call.name, name, DURATION_ARGUMENTS[name], DURATION_ARGUMENTS[name] == "condition")
    argument = MEASURE_TABLE[call.name].arguments[name]
    return Slot(call.name, name, argument.takes, argument.reads_state)


def apart_from_values(root: s.Node, names: Names) -> Iterator[s.Name]:
    """The names under a node that mean an event, a queue or `place`, even if a measure is spelt the same."""
    for call in root.walk():
        if not isinstance(call, s.Call):
            continue
        for child in call.children():
            slot = slot_of(call, child, names)
            if slot and slot.takes in ("events", "queues"):
                yield from _listed(child)
            elif slot and slot.reads_place:
                yield from (
                    use for use in child.walk() if isinstance(use, s.Name) and names.is_place(use.name)
                )


def _listed(argument: s.Node) -> Iterator[s.Name]:
    """The names in a list of events or queues, less those in its indices."""
    pending = [argument]
    while pending:
        node = pending.pop()
        if isinstance(node, s.Name):
            yield node
        elif isinstance(node, s.Index):
            pending.append(node.base)
        elif isinstance(node, s.List | s.Setting):
            pending += node.children()
