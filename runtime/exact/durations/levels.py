"""Terms over the levels of unbounded variables, and the levels at which a duration changes its form."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.terms import ONE, RESTLESS, ZERO, Term, apply, constant, substituted, walk
from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.unbounded import cuts
from sojourn.runtime.measures.requests import BoundDuration, BoundTerm, Request

Ask = Callable[[list[Request], float], list[Estimate | SojournError]]
"""Answers requests on the whole model, with all its levels, to a relative tolerance."""

ROUGH = 1e-3
"""The tolerance of what only goes into an error."""
ROUGH_SCALE = 100.0
"""Such a value is compared with this many times its expected size, which leaves it one digit."""


class Level(NamedTuple):
    """An unbounded variable with one cut-off."""

    term: Term
    low: float
    height: float
    """From the bottom of its range to the cut-off."""
    constants: Evaluator

    @classmethod
    def of(cls, chain: TruncatedChain, variable: int) -> "Level":
        """At the chain's present cut-off."""
        instance = chain.instance
        term = Term("var", (), "int", instance.flat.variables[variable].span, variable)
        return cls(term, instance.low[variable], chain.height(variable), instance.constants)

    def past(self, power: int) -> BoundTerm:
        """0 up to the cut-off. Past it: the level's height as a multiple of the cut-off's, to this power."""
        size = ONE
        if power:
            height = apply("sub", self.term, constant(self.low))
            size = apply("pow", apply("div", height, constant(self.height)), constant(power))
        is_past = apply("lt", constant(self.low + self.height), self.term)
        return BoundTerm(apply("if", is_past, size, ZERO, span=self.term.span), (), self.constants)


def fingerprint(chain: TruncatedChain) -> BoundTerm:
    """A term whose mean tells one regime from another: the bounded variables, each with its own weight.

    The weights are square roots, so that two changes do not cancel.
    """
    instance = chain.instance
    parts = []
    for position, variable in enumerate(instance.flat.variables):
        low, high = instance.low[position], instance.high[position]
        if low < high < math.inf:
            height = apply("sub", Term("var", (), "int", variable.span, position), constant(low))
            parts.append(apply("mul", constant(math.sqrt(position + 2) / (high - low)), height))
    return BoundTerm(apply("add", ZERO, *parts), (), instance.constants)


def upper_bound(answer: Estimate | SojournError) -> float:
    """Of an answer to `Ask`. A refusal is raised."""
    if isinstance(answer, SojournError):
        raise answer
    return float(abs(answer.value) + answer.error)


def as_request(chain: TruncatedChain, bound: BoundDuration) -> Request:
    """One whose term has the comparisons of the duration, for jobs at the front, middle and back."""
    queues = [chain.instance.flat.queues[position] for position in bound.duration.queues]
    terms = [term for queue in queues for term in queue.terms()]
    if condition := bound.duration.condition:
        backs = [queue.count for queue in queues]
        middles = [apply("div", back, constant(2)) for back in backs]
        terms += [substituted(condition, "place", place) for place in (ONE, *middles, *backs)]
    return Request("steady", BoundTerm(Term("add", (ZERO, *terms)), bound.key, bound.constants))


def negative_counts(chain: TruncatedChain, bound: BoundDuration) -> list[Request]:
    """For each queue of the duration, one whose term turns where the count falls below 0."""
    counts = [chain.instance.flat.queues[position].count for position in bound.duration.queues]
    terms = [apply("lt", count, ZERO) for count in counts if count.op != "var"]
    return [Request("steady", BoundTerm(term, bound.key, bound.constants)) for term in terms]


def keeps_its_form(chain: TruncatedChain, bound: BoundDuration) -> bool:
    """Whether no comparison in the model or the duration turns past the cut-offs, and no level is rounded."""
    request = as_request(chain, bound)
    assert request.x
    for term in walk([request.x.term, *chain.instance.flat.dynamic_terms()], lambda part: part.is_constant):
        if term.op in RESTLESS:
            if any(part.op == "var" and part.value in chain.cuts for part in walk([term])):
                return False
    return all(cuts.next_threshold(chain, request, variable) == math.inf for variable in chain.cuts)
