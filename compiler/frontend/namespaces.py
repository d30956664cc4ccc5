"""The names that a spec declares."""

from dataclasses import dataclass

from sojourn.compiler.frontend.builtins import FAMILIES, PI_NAME, PLACE_NAME, TIME_NAME
from sojourn.compiler.frontend.context import quoted
from sojourn.grammar.base.diagnostics import SpecError, suggestion
from sojourn.grammar.spec import syntax as s
from sojourn.grammar.spec.printer import expression


@dataclass(frozen=True)
class Names:
    """Events, queues and measures have names of their own, so `measure n = mean(n)` is fine."""

    values: dict[str, s.Definition]
    events: dict[str, s.Event]
    queues: dict[str, s.Queue]
    measures: dict[str, s.Measure]
    symbols: tuple[str, ...]
    """The values of all named states."""
    is_discrete: bool = False
    """Whether `time` counts slots."""

    def knows(self, use: s.Name | s.Call) -> bool:
        """Whether anything has this name, even if it does not fit the place."""
        if isinstance(use, s.Call):
            return use.name in FAMILIES or use.name in self.values
        groups = (self.values, self.measures, self.events, self.queues, self.symbols, (TIME_NAME, PI_NAME))
        return any(use.name in group for group in groups) or self.is_place(use.name)

    def is_place(self, name: str) -> bool:
        """Whether this is the built-in `place`. A spec with a queue has it, unless a value hides it."""
        return name == PLACE_NAME and bool(self.queues) and not (name in self.values or name in self.symbols)

    def function(self, name: str) -> s.Let | None:
        """The spec's own function of this name, which hides a built-in one."""
        declared = self.values.get(name)
        return declared if isinstance(declared, s.Let) and declared.arguments else None

    def event(self, expr: s.Expr) -> s.Event:
        """The event, or the family of them, that an expression must name."""
        if isinstance(expr, s.Name) and expr.name in self.events:
            return self.events[expr.name]
        fix = suggestion(expr.span.text, self.events)
        raise SpecError.at(expr.span, f"{quoted(expr)} is not an event", fix)

    def queue(self, expr: s.Expr) -> s.Queue:
        """The queue, or the family of them, that an expression must name."""
        if isinstance(expr, s.Name) and expr.name in self.queues:
            return self.queues[expr.name]
        raise SpecError.at(expr.span, f"{quoted(expr)} is not a queue", self._instead_of_queue(expr))

    def _instead_of_queue(self, expr: s.Expr) -> str:
        written = expression(expr)
        for each in self.queues.values():
            if expression(each.count) == written:
                return f"its jobs are in the queue `{each.name}`"
        count = written if isinstance(self.values.get(written), s.State) else "n"
        known = f"the queues are {', '.join(self.queues)}" if self.queues else ""
        return suggestion(written, self.queues) or known or f"declare one, as in `queue line: {count}`"
