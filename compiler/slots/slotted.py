"""A model in discrete time, with values for its parameters, as one that can be explored and simulated."""

import functools
import math
from collections.abc import Sequence

from sojourn.compiler.ir.evaluation import number_text
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.operators import whole
from sojourn.compiler.slots.counter import Counter
from sojourn.compiler.slots.turns import Tick, Turns
from sojourn.grammar.base.diagnostics import SpecError

_turns = functools.lru_cache(maxsize=64)(Turns)
"""The points of a sweep share one rewriting, and so its generated code."""


class Slotted(Instance):
    """The rewritten `source`. Its own variables, events and queues keep their positions.

    After the variables come each `after` event's count, then `time` if it is read, and last whose turn it is.
    """

    def __init__(self, source: Instance, tick: Tick, counter: Counter | None) -> None:
        _check_counts(source)
        self.source = source
        self.turns = _turns(source.flat, tick, counter)
        super().__init__(self.turns.flat, source.constants)

    @property
    def added_values(self) -> float:
        """How many the counts and the time can take together between slots, leaving out an unbounded time."""
        return math.prod(high + 1 for high in self.high[len(self.source.high) : -1] if high < math.inf)

    def state_text(self, state: Sequence[float]) -> str:
        """As the source would give it, with the time if the model reads that."""
        text = self.source.state_text(state[: len(self.source.low)])
        time, counter = self.turns.time, self.turns.counter
        if not (time and counter):
            return text
        may_be_later = state[time.value] >= counter.first_repeated and not self.source.period
        return f"{text} at time {number_text(state[time.value])}{' or later' if may_be_later else ''}"


def _check_counts(source: Instance) -> None:
    for position, law in source.laws.items():
        event = source.flat.events[position]
        assert event.clock
        for length in law.atoms:
            if not whole(length) >= 1:
                message = (
                    f"`{event.label}` must count a whole number of slots from 1, not {number_text(length)}"
                )
                raise SpecError.at(event.clock.span, message)
