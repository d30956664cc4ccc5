"""A cut-off that turns away what would pass it, as a full buffer does, and lets the slot go on.

To undo the whole slot would also undo the service in it. The jobs at the front would then feel how many are
behind them, and each would have to be followed through every length of the queue.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Flat, Outcome, Update
from sojourn.compiler.ir.terms import Term, apply
from sojourn.compiler.markov.exploration import StateSpace, explore
from sojourn.compiler.markov.frozen import numbered
from sojourn.compiler.markov.process import Process
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SpecError


def clipped(space: StateSpace, cuts: Mapping[int, int], max_states: int) -> Process | None:
    """The process of the space's model with its variables held at these cut-offs.

    None if that leads to a state that the space lacks, as it does if two variables must keep in step.
    """
    instance = space.instance
    tops = {_label(variable): float(cut) for variable, cut in cuts.items()}
    constants = Evaluator({**instance.constants.inputs, **tops})
    try:
        held = explore(Instance(_with_tops(instance.flat, tuple(cuts)), constants), max_states)
        known = _states(space)[space.settled | space.vanishing]
        is_within = len(numbered(_states(held), known)[1]) == len(known)
        return Process(held, max_states) if is_within else None
    except SpecError:
        return None


def _states(space: StateSpace) -> Floats:
    return np.column_stack([space.column(variable) for variable in range(len(space.instance.low))])


def _label(variable: int) -> str:
    """Of the parameter that holds a cut-off, so that one program serves them all. No spec can have it."""
    return f"cut-off {variable}"


@functools.lru_cache(maxsize=16)
def _with_tops(flat: Flat, variables: tuple[int, ...]) -> Flat:
    tops = {variable: Term("param", kind="int", value=_label(variable)) for variable in variables}

    def held(update: Update) -> Update:
        top = tops.get(update.variable)
        return replace(update, value=apply("min", update.value, top)) if top else update

    def holding(outcome: Outcome) -> Outcome:
        return replace(outcome, updates=tuple(map(held, outcome.updates)))

    return replace(
        flat,
        variables=[replace(each, high=tops.get(i, each.high)) for i, each in enumerate(flat.variables)],
        events=[replace(event, outcomes=tuple(map(holding, event.outcomes))) for event in flat.events],
    )
