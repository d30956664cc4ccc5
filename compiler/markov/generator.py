"""A model's generator matrix, with its states named."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import TIME, walk
from sojourn.compiler.markov.exploration import explore
from sojourn.compiler.markov.process import Process
from sojourn.compiler.markov.vanishing import Indices
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SolveError

State = dict[str, bool | int | float | str]


class States(Sequence[State]):
    """Each state as a dictionary by variable.

    A clock's phases appear as `EVENT_phase`, numbered, 0 if it is off.
    """

    def __init__(self, process: Process, width: int | None = None, nodes: Indices | None = None) -> None:
        """With `width`, only so many of the variables are shown; with `nodes`, only those."""
        self._process = process
        self._instance = process.space.instance
        self._nodes = nodes
        flat = self._instance.flat
        variables = flat.variables[:width]
        self._width = len(variables)
        self.names = [variable.label for variable in variables] + [
            f"{flat.events[event].label}_phase" for event in process.progress
        ]

    @cached_property
    def table(self) -> Floats:
        """The same as numbers: a row for each state, a column for each of `names`."""
        process = self._process
        columns = [process.space.column(variable)[process.states] for variable in range(self._width)]
        table = np.column_stack([np.empty((process.graph.size, 0)), *columns, *process.progress.values()])
        return table if self._nodes is None else table[self._nodes]

    def __len__(self) -> int:
        return self._process.graph.size if self._nodes is None else len(self._nodes)

    @overload
    def __getitem__(self, index: int) -> State: ...
    @overload
    def __getitem__(self, index: slice) -> list[State]: ...
    def __getitem__(self, index: int | slice) -> State | list[State]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        row = self.table[index].tolist()
        variables = map(self._instance.shown, range(self._width), row)
        phases = map(int, row[self._width :])
        return dict(zip(self.names, [*variables, *phases], strict=True))


@dataclass(frozen=True)
class Generator:
    """A finite continuous-time Markov chain, for use in other programs."""

    matrix: Any
    """A SciPy CSR matrix whose rows sum to 0."""
    states: Sequence[State]
    initial: Floats
    """The chance of starting in each state."""


def finite_markov_process(instance: Instance, max_states: int) -> Process:
    """The process, if it is a finite Markov chain in continuous time, with rates that do not vary."""
    if instance.flat.is_discrete:
        raise SolveError.at(None, "time is discrete, so the model has no generator")
    if instance.flat.reads_time:
        reader = next(term for term in instance.flat.dynamic_terms() if term.uses & TIME)
        span = next((part.span for part in reversed(walk([reader])) if part.uses & TIME and part.span), None)
        raise SolveError.at(span, "the model reads `time`, so it has no constant generator")
    process = Process(explore(instance, max_states, first_cuts(instance)), max_states)
    if process.space.beyond is not None:
        variable = instance.flat.variables[instance.unbounded[0]]
        raise SolveError.at(
            variable.span,
            f"`{variable.label}` is unbounded, so the generator is not finite",
            "give it an upper bound",
        )
    if process.clocks:
        event = instance.flat.events[process.clocks[0].event]
        raise SolveError.at(
            event.span,
            f"the time of `{event.label}` has no phases, so the model has no generator",
            "use an `erlang` or `phase_type` time",
        )
    return process


def first_cuts(instance: Instance, levels: int = 1000) -> dict[int, int]:
    """A cut-off for each unbounded variable, so many levels above its start."""
    return {variable: int(instance.initial[variable]) + levels for variable in instance.unbounded}


def generator_of(instance: Instance, max_states: int) -> Generator:
    """The generator Q on the settled states and their phases, without self-loops."""
    import scipy.sparse

    process = finite_markov_process(instance, max_states)
    moves = process.graph.matrix()
    moves = moves - scipy.sparse.diags_array(moves.diagonal())
    matrix = scipy.sparse.csr_matrix(moves - scipy.sparse.diags_array(moves.sum(axis=1)))
    matrix.eliminate_zeros()
    return Generator(matrix, States(process), process.start)
