"""A model in the form that the kernels read. One that reads `time` has slots for it after its variables."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from sojourn.compiler.codegen import faults
from sojourn.compiler.codegen.events import Program
from sojourn.compiler.codegen.step import Step, new_step
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.terms import Term
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.measures.requests import BoundTerm


class Readable:
    """A model whose terms are read as they stand."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.state_size = len(instance.initial)

    def new_step(self, program: Program) -> Step:
        """A step that stands at the start."""
        step = new_step(program, self.instance)
        slots = (0, self.state_size - len(step.state))
        return step._replace(state=np.pad(step.state, slots), next=np.pad(step.next, slots))

    def read(self, term: Term) -> Term:
        """A measure's term in the same form."""
        return term

    def dated(self, error: SojournError, state: Sequence[float]) -> SojournError:
        """The error for a fault in this state, with the time if it matters."""
        return error

    def undefined(self, bounds: Iterable[BoundTerm], state: Sequence[float]) -> SojournError | None:
        """The error for the first of the terms that has no finite value in the state, if any."""
        for bound in bounds:
            term = self.read(bound.term)
            if not math.isfinite(faults.in_state(bound.constants, state).or_nan(term)):
                error = faults.undefined_in_state(term, bound.constants, self.instance, state, None)
                return self.dated(error, state)
        return None
