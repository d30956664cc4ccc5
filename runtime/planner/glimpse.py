"""A look at the first states of the whole model, for what a reduced or simulated one cannot show."""

import functools

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.lint.checking import first_states
from sojourn.compiler.markov.exploration import StateSpace, state_bound
from sojourn.grammar.base.diagnostics import SojournError

_GLIMPSED_STATES = 1000
"""Few enough to cost little beside a simulation."""
_WHOLE_CHECK = 100_000
"""A model whose ranges allow no more states is listed in a few hundredths of a second."""


class Glimpse:
    """The states are listed when they are first asked for."""

    def __init__(self, instance: Instance, queries: list[Query], count: int = _GLIMPSED_STATES) -> None:
        self._queries = queries
        self._instance = instance
        self._count = count

    def widened(self) -> "Glimpse":
        """A look at all the states, if that is cheap, so that a reduction hides no warning or fault."""
        if state_bound(self._instance) > _WHOLE_CHECK or self.shows_all:
            return self
        return Glimpse(self._instance, self._queries, _WHOLE_CHECK)

    @functools.cached_property
    def _outcome(self) -> StateSpace | SojournError | None:
        try:
            return first_states(self._instance, self._count, self._queries)
        except SojournError as error:
            return error

    @property
    def space(self) -> StateSpace | None:
        """None if a fault stopped the search, or if the states depend on the time."""
        return self._outcome if isinstance(self._outcome, StateSpace) else None

    @property
    def fault(self) -> SojournError | None:
        """What stopped the search, if anything did."""
        return self._outcome if isinstance(self._outcome, SojournError) else None

    @property
    def shows_all(self) -> bool:
        """Whether the model has no other states."""
        return not self._instance.unbounded and self.space is not None and self.space.complete
