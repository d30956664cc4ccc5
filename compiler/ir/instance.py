"""A flat model with values for its parameters."""

import math
from collections.abc import Sequence
from typing import Any

from sojourn.compiler.ir.distributions import Law, law_of
from sojourn.compiler.ir.evaluation import Evaluator, MissingValue, number_text
from sojourn.compiler.ir.model import Flat, Row
from sojourn.compiler.ir.operators import whole
from sojourn.compiler.ir.parameters import python_number, python_value, unmet
from sojourn.grammar.base.diagnostics import SpecError, raise_all

_MOST_SHOWN = 40
"""A message shows only so many of a state's variables."""


class Instance:
    """What the methods solve. Making one checks the requirements, the ranges and the times' arguments."""

    def __init__(self, flat: Flat, constants: Evaluator) -> None:
        self.flat = flat
        self.constants = constants
        self.parameters: dict[str, Any] = {}
        """Each parameter's value as a bool, int, float or list. Those with no value are left out."""
        raise_all(unmet(flat, constants))
        for name, value in flat.parameters.items():
            try:
                if isinstance(value, Row):
                    self.parameters[name] = python_value(value, constants)
                else:
                    # A single number skips the check for room on the stack that nested lists need.
                    self.parameters[name] = python_number(constants(value), value.kind)
            except MissingValue:
                continue
        self.low = [constants(variable.low) for variable in flat.variables]
        self.high = [constants(variable.high) for variable in flat.variables]
        self.initial = [constants(variable.initial) for variable in flat.variables]
        self._check_ranges()
        self.unbounded = [position for position, high in enumerate(self.high) if high == math.inf]
        """The positions of the variables with no upper end."""
        self.laws: dict[int, Law] = {
            position: law_of(event.clock, constants)
            for position, event in enumerate(flat.events)
            if event.clock
        }
        """The time of each `after` event, by the event's position."""
        self.period = self._checked_period()
        """After which `time` starts again from 0; None if it never does."""

    def _checked_period(self) -> float | None:
        if self.flat.period is None:
            return None
        period = self.constants(self.flat.period)
        span = self.flat.period.span
        if not 0 < period < math.inf:
            raise SpecError.at(span, f"a period must be positive and finite, not {number_text(period)}")
        if not self.flat.is_discrete:
            return period
        if math.isnan(whole(period)):
            raise SpecError.at(span, f"a period must be a whole number of slots, not {number_text(period)}")
        return whole(period)

    def _check_ranges(self) -> None:
        for position, variable in enumerate(self.flat.variables):
            low, high, initial = self.low[position], self.high[position], self.initial[position]
            if low > high:
                message = f"the range of `{variable.label}`, {self.range_text(position)}, is empty"
                raise SpecError.at(variable.span, message)
            if not low <= initial <= high or math.isinf(initial):
                message = (
                    f"`{variable.label}` starts at {number_text(initial)}, "
                    f"outside its range {self.range_text(position)}"
                )
                raise SpecError.at(variable.span, message)

    @property
    def process_key(self) -> tuple[Any, ...]:
        """Equal for two instances whose states move alike, whatever their measures ask."""
        return (self.flat, *[self.constants.or_nan(term) for term in self.flat.dynamic_constants])

    def range_text(self, variable: int) -> str:
        """A variable's range as `low..high`, for a message."""
        return f"{number_text(self.low[variable])}..{number_text(self.high[variable])}"

    def shown(self, variable: int, value: float) -> bool | int | float | str:
        """A variable's value as the spec would write it."""
        kind = self.flat.variables[variable].kind
        if kind == "name":
            return self.flat.symbols[int(value)]
        return python_number(value, kind)

    def state_text(self, state: Sequence[float]) -> str:
        """A state as `(n = 1, s = idle)`, for a message."""
        values = (self.shown(position, value) for position, value in enumerate(state))
        texts = (str(value).lower() if isinstance(value, bool) else value for value in values)
        pairs = [
            f"{variable.label} = {text}" for variable, text in zip(self.flat.variables, texts, strict=False)
        ]
        if len(pairs) > _MOST_SHOWN:
            pairs[_MOST_SHOWN:] = ["..."]
        return f"({', '.join(pairs)})"
