"""`given`: E[x | c] = E[x; c] / P(c)."""

import functools

from sojourn.compiler.ir.terms import FALSE, ZERO, Term, apply
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.runtime.measures.quantities import Quantity


@functools.lru_cache(maxsize=1024)
def where(condition: Term, x: Term) -> Term:
    """x where the condition holds, and 0 elsewhere, where x need not be defined.

    Terms are compared by identity, so points share the work only if each pair gives one term.
    """
    return apply("if", condition, x, FALSE if x.kind == "bool" else ZERO)


def no_chance(condition: Term, chance: Quantity) -> SolveError:
    """The refusal of a condition whose chance is 0 within its error."""
    if chance.value or chance.estimate.earns:
        return SolveError.at(condition.span, "the chance of this `given` is too small to divide by")
    return SolveError.at(condition.span, "this `given` has no chance, so nothing can be conditional on it")
