"""Differentiates terms by a parameter."""

from typing import assert_never

from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.terms import ONE, ZERO, Operator, Term, apply, constant, walk


def derivative(term: Term, parameter: Term) -> Term:
    """The slope of `term`, with the state held fixed; `ZERO` itself if the parameter does not enter.

    Defaults follow the parameter unless they are overridden. A measure function's slope is a new query.
    """
    slopes: dict[Term, Term] = {}
    for part in walk([term]):
        inner = [slopes[arg] for arg in part.args]
        if part is parameter:
            slopes[part] = ONE
        elif part.op == "query":
            query = Query("slope", part.value.span, x=part, parameter=parameter)
            slopes[part] = Term("query", span=part.span, value=query)
        elif part.kind in ("bool", "name") or all(slope is ZERO for slope in inner):
            slopes[part] = ZERO
        else:
            slopes[part] = _chain_rule(part, inner)
    return slopes[term]


def _sum(parts: list[Term]) -> Term:
    return apply("add", *([part for part in parts if part is not ZERO] or [ZERO]))


def _times(slope: Term, *factors: Term) -> Term:
    return ZERO if slope is ZERO else apply("mul", slope, *factors)


def _chain_rule(term: Term, slopes: list[Term]) -> Term:
    """The slope of an operator's result, given those of its arguments (forward-mode differentiation)."""
    args, span = term.args, term.span
    x, dx = args[0], slopes[0]
    kink = Term("fault", span=span, value="this has no slope here: it has a kink or a jump")
    match term.op:
        case "param" | "unless_set":
            return Term("unless_set", (dx,), span=span, value=term.value)
        case "add":
            return _sum(slopes)
        case "sub":
            return apply("sub", dx, slopes[1])
        case "neg" | "rest":
            return apply("neg", dx)
        case "mul":
            return _sum([_times(slope, *args[:i], *args[i + 1 :]) for i, slope in enumerate(slopes)])
        case "div":
            return apply("div", apply("sub", dx, _times(slopes[1], term)), args[1], span=span)
        case "mod":
            return apply("sub", dx, _times(slopes[1], apply("floor", apply("div", *args, span=span))))
        case "pow":
            lowered = apply("pow", x, apply("sub", args[1], ONE), span=span)
            by_base = apply("if", apply("eq", args[1], ZERO), ZERO, _times(dx, args[1], lowered))
            logarithm = apply("if", apply("eq", x, ZERO), ZERO, apply("log", x, span=span))
            return _sum([by_base, _times(slopes[1], term, logarithm)])
        case "sqrt":
            return apply("div", dx, apply("mul", constant(2), term), span=span)
        case "exp":
            return _times(dx, term)
        case "log":
            return apply("div", dx, x, span=span)
        case "sin":
            return _times(dx, apply("cos", x, span=span))
        case "cos":
            return apply("neg", _times(dx, apply("sin", x, span=span)))
        case "if":
            return apply("if", x, *slopes[1:])
        case "select":
            return Term("select", (x, *slopes[1:]), span=span, value=term.value)
        case "abs":
            return _extreme_slope("max", (x, apply("neg", x)), [dx, apply("neg", dx)], kink)
        case "min" | "max":
            return _extreme_slope(term.op, args, slopes, kink)
        case "floor" | "ceil":
            return apply("if", apply("and", apply("eq", x, term), apply("ne", dx, ZERO)), kink, ZERO)
        case "factorial" | "choose" | "whole":
            # These take whole numbers only, so they have a slope only where their arguments stand still.
            is_still = apply("eq", _sum([apply("abs", slope) for slope in slopes]), ZERO)
            return apply("if", is_still, ZERO, kink)
        case "lt" | "le" | "eq" | "ne" | "and" | "or" | "not":
            raise ValueError(f"`{term.op}` is a condition, so no chain rule applies to it")
        case "const" | "var" | "draw" | "query" | "duration" | "place" | "time" | "fault":
            raise ValueError(f"`{term.op}` is a leaf, so no chain rule applies to it")
        case _:
            assert_never(term.op)


def _extreme_slope(op: Operator, args: tuple[Term, ...], slopes: list[Term], kink: Term) -> Term:
    """The slope of the argument that attains a `min` or `max`. If tied ones disagree, there is a kink."""
    extreme = apply(op, *args)
    ends = []
    neutrals: dict[Operator, Term] = {"min": constant(float("inf")), "max": constant(float("-inf"))}
    for end, neutral in neutrals.items():
        pairs = zip(args, slopes, strict=True)
        ends.append(
            apply(end, *[apply("if", apply("eq", arg, extreme), slope, neutral) for arg, slope in pairs])
        )
    return apply("if", apply("eq", *ends), ends[0], kink)
