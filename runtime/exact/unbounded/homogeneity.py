"""Shows from a model's terms how its moves depend on an unbounded variable, at all its high levels."""

from collections.abc import Mapping

from sojourn.compiler.analysis.asymptotics import Polynomials
from sojourn.compiler.codegen.events import enabled_copies, enabled_rate
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event
from sojourn.compiler.ir.terms import DRAW, RESTLESS, ZERO, Term, apply, walk
from sojourn.compiler.markov.steps import increment
from sojourn.grammar.base.array_types import Floats


def moves_repeat(instance: Instance, polynomials: Polynomials, variable: int) -> bool:
    """Whether no move depends on the level, from the threshold to which this raises `polynomials`."""
    flat = instance.flat
    terms = [term for policy in flat.policies for term in (policy.on, policy.off)]
    terms += [term for event in flat.events for term in _level_free_terms(event, variable)]
    if any(queue.owns_clocks for queue in flat.queues):
        from sojourn.compiler.markov.jobs.far_owners import ownership_terms

        terms += ownership_terms(instance)
    return all(polynomials.degree(term, instance.constants) == 0 for term in terms)


def repeats_above(instance: Instance, states: Floats, levels: Mapping[int, int]) -> bool:
    """Whether, in states otherwise like these, no move depends on any of these variables past its level."""
    for variable, level in levels.items():
        polynomials = Polynomials(states, variable, instance.low[variable])
        # The threshold is one past the last change, as in a comparison with another variable at its cut-off.
        if not moves_repeat(instance, polynomials, variable) or polynomials.threshold > level + 1:
            return False
    return True


def is_tame(instance: Instance, states: Floats, variable: int, top: float) -> bool:
    """Whether the model has no endless staircase in this variable, and no comparison that turns past `top`.

    Rounding makes a staircase, any one of whose steps may be a wall, and a sine turns without end. A
    remainder of a whole number by a constant does not count, since it is followed as a phase.
    """
    terms = instance.flat.dynamic_terms()
    for term in walk(terms, lambda part: part.is_constant):
        is_followed = term.op == "mod" and term.args[0].kind == "int" and term.args[1].is_constant
        if term.op in RESTLESS and not is_followed and _reads(term, variable):
            return False
    polynomials = Polynomials(states, variable, instance.low[variable])
    for term in terms:
        polynomials.of(term, instance.constants)
    return polynomials.threshold < top


def _level_free_terms(event: Event, variable: int) -> list[Term]:
    """What must not depend on the level, where the event is enabled."""
    terms = [enabled_copies(event)]
    enabled = event.guard
    if event.rate:
        terms.append(enabled_rate(event))
        enabled = apply("lt", ZERO, enabled_rate(event))
    for outcome in event.outcomes:
        terms.append(apply("if", enabled, outcome.chance, ZERO))
        changes = [arg for draw in outcome.draws for arg in draw.args]
        for update in outcome.updates:
            change = update.value
            if update.variable == variable:
                change = increment(change, variable) or apply("sub", change, Term("var", value=variable))
            # A drawn size is no polynomial, so it passes only where the level is not read beside it.
            if not change.uses & DRAW or _reads(change, variable):
                changes.append(change)
        taken = apply("and", enabled, apply("lt", ZERO, outcome.chance))
        terms += [apply("if", taken, change, ZERO) for change in changes]
    return terms


def _reads(term: Term, variable: int) -> bool:
    return any(part.op == "var" and part.value == variable for part in walk([term]))
