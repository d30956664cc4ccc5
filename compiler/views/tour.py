"""A model that reads `time`, as one that steps through a moment of each of its smooth stretches.

It reaches the states that the model does, so that those of its first stretch can be shown whole.
"""

import math
from dataclasses import replace

from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event, Outcome, Update, Variable
from sojourn.compiler.ir.rewriting import with_terms
from sojourn.compiler.ir.terms import ONE, TRUE, ZERO, Term, apply, constant, substituted
from sojourn.compiler.markov.generator import first_cuts
from sojourn.compiler.varying.checking import without_clocks
from sojourn.compiler.varying.roots import EndlessSwitches
from sojourn.compiler.varying.schedule import Piece, Schedule
from sojourn.compiler.varying.skeleton import Parts

_MOST_STOPS = 64
"""With more stretches in a period, the tour stays in the first."""
_SHORT_HORIZON = 1.0
"""For a model whose switches never end, and whose measures name no time."""


class Tour(Instance):
    """The last variable numbers the stops, and the last event moves on to the next."""

    def __init__(self, source: Instance, horizon: float, levels: int) -> None:
        """The switches are sought up to the `horizon`, and for so many `levels` of unbounded variables."""
        pieces = _pieces(source, horizon, levels)
        first = next((i for i, piece in enumerate(pieces) if piece.end > piece.begin), 0)
        rounded = float(f"{pieces[first].probe:.2g}")
        if pieces[first].begin < rounded < pieces[first].end:
            pieces[first] = pieces[first]._replace(probe=rounded)
        self.first = pieces[first]
        self.stops = [self.first]
        if source.period and len(pieces) <= _MOST_STOPS:
            self.stops = pieces[first:] + pieces[:first]
        self.switches = sorted({piece.begin for piece in pieces} - {self.first.begin})
        """The times at which the other stretches begin."""
        stop = Term("var", kind="int", value=len(source.low))
        time = Term("select", (stop, *(constant(piece.probe) for piece in self.stops)), value=0)
        flat = with_terms(source.flat, lambda term: substituted(term, "time", time))
        span = flat.events[0].span if flat.events else flat.variables[0].span
        following = apply("mod", apply("add", stop, ONE), constant(len(self.stops)))
        onward = Outcome(ONE, (Update(stop.value, following, span),), (), (), span)
        flat = replace(
            flat,
            variables=[*flat.variables, Variable("", "int", ZERO, constant(len(self.stops) - 1), ZERO, span)],
            events=[*flat.events, Event("", "", TRUE, ONE, None, (onward,), span)],
        )
        super().__init__(flat, source.constants)


def _pieces(source: Instance, horizon: float, levels: int) -> list[Piece]:
    cuts = first_cuts(source, levels)
    ranges = [(low, cuts.get(i, source.high[i])) for i, low in enumerate(source.low)]
    parts = Parts(without_clocks(source), ranges)
    try:
        return Schedule(parts, [], math.inf if source.period else horizon).pieces
    except EndlessSwitches:
        return Schedule(parts, [], _SHORT_HORIZON).pieces
