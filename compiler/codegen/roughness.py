"""Terms that say how well floating point and quadrature can follow a term that moves with `time`."""

from sojourn.compiler.codegen.enclosures import Enclosures, Ends
from sojourn.compiler.ir.terms import ONE, ZERO, Term, apply, constant

_ANGLE = constant(2)
"""The range of an angle or an exponent over a panel. Gauss's rule with five points is then good to 1e-9."""
_CURVED = constant(4)
"""An argument that is not linear in time may turn within a panel, so its range must be so many times less."""
_FADING = constant(-0.125)
"""An exponential that is already small may span more: one more unit for each 8 that it has fallen."""
_UNDERFLOW = constant(-746)
_HIGHEST_POWER = constant(6)
"""A whole power up to this is a polynomial that the rule integrates exactly, with some degrees to spare."""
_TINY = constant(1e-300)


def size_of(terms: Enclosures, term: Term) -> Term:
    """What the term would be if nothing in it cancelled. Its round-off is in proportion to that."""
    sizes: dict[Term, Term] = {}

    def size(part: Term) -> Term:
        return sizes.get(part) or apply("abs", terms.point(part))

    for part in filter(terms.moves, terms.parts([term])):
        if part.op in ("add", "sub", "neg"):
            sizes[part] = apply("add", *map(size, part.args))
        elif part.op == "mul":
            sizes[part] = apply("mul", *map(size, part.args))
        elif part.op == "div":
            sizes[part] = apply("div", size(part.args[0]), apply("abs", terms.point(part.args[1])))
        elif part.op == "if":
            sizes[part] = apply("if", terms.point(part.args[0]), *map(size, part.args[1:]))
        elif part.op in ("sin", "cos"):
            sizes[part] = ONE
    return size(terms.expanded(term))


def roughness_of(terms: Enclosures, term: Term) -> Term:
    """A number that is at most 1 if the window can be one panel of Gauss's rule, given that it has no kink.

    No sample of a function shows a peak between its points, so this looks at the operations instead. Each is
    analytic well beyond the window if its argument's range is small beside the way to its nearest pole or
    branch point, or beside its own scale. The rule then converges geometrically.
    """
    rough: dict[Term, Term] = {}
    linear: set[Term] = set()
    for part in filter(terms.moves, terms.parts([term])):
        moving = [arg for arg in part.args if terms.moves(arg)]
        inner = [rough[arg] for arg in moving] or [ZERO]
        is_linear = linear.issuperset(moving)
        if part.op in ("if", "select"):
            choices = (rough.get(arg, ZERO) for arg in part.args[1:])
            rough[part] = Term(part.op, (terms.point(part.args[0]), *choices), "real", None, part.value)
        elif part.op in ("time", "add", "sub", "neg", "abs", "min", "max"):
            rough[part] = apply("max", *inner)
        elif part.op == "mul" or (part.op == "div" and not terms.moves(part.args[1])):
            rough[part] = apply("add", *inner)
            is_linear = is_linear and len(moving) == 1
        else:
            rough[part] = apply("add", *inner, apply("mul", ONE if is_linear else _CURVED, _own(terms, part)))
            is_linear = False
        if is_linear:
            linear.add(part)
    return rough[terms.expanded(term)]


def _own(terms: Enclosures, part: Term) -> Term:
    """The roughness that a function adds to that of its arguments."""
    first, last = terms.ends(part.args[0]), terms.ends(part.args[-1])
    if part.op in ("sin", "cos"):
        return apply("div", _width(first), _ANGLE)
    if part.op == "exp":
        return _of_exponent(first)
    if part.op != "pow":
        return _spread(last)
    if terms.moves(part.args[1]):
        exponent = apply("mul", part.args[1], apply("log", part.args[0]))
        return apply("add", _spread(first), _of_exponent(terms.ends(exponent)))
    power = last.low
    is_polynomial = apply("eq", power, apply("min", apply("abs", apply("floor", power)), _HIGHEST_POWER))
    weight = apply("max", ONE, apply("div", apply("abs", power), _ANGLE))
    return apply("if", is_polynomial, ZERO, apply("mul", weight, _spread(first)))


def _of_exponent(ends: Ends) -> Term:
    allowed = apply("add", _ANGLE, apply("max", ZERO, apply("mul", _FADING, ends.high)))
    return apply("if", apply("lt", ends.high, _UNDERFLOW), ZERO, apply("div", _width(ends), allowed))


def _width(ends: Ends) -> Term:
    return apply("sub", ends.high, ends.low)


def _spread(ends: Ends) -> Term:
    """The range over its distance from 0."""
    distance = apply("min", *(apply("abs", end) for end in ends))
    return apply("div", _width(ends), apply("max", distance, _TINY))
