"""Rewrites terms, and simplifies them into formulas that people can read."""

from collections.abc import Callable

from sojourn.compiler.ir.terms import ONE, ZERO, Term, apply, is_operator, walk
from sojourn.grammar.base.recursion import deep


def rewritten(term: Term, replace: Callable[[Term, list[Term]], Term | None]) -> Term:
    """A copy in which `replace`, given each part and its rewritten arguments, may put something else."""
    new: dict[Term, Term] = {}
    for part in walk([term], lambda each: each.is_constant):
        args = [] if part.is_constant else [new[arg] for arg in part.args]
        new[part] = replace(part, args) or _with_arguments(part, args)
    return new[term]


def _with_arguments(term: Term, args: list[Term]) -> Term:
    if not args or args == list(term.args):
        return term
    if is_operator(term.op):
        return apply(term.op, *args, span=term.span)
    return Term(term.op, tuple(args), term.kind, term.span, term.value, term.symbols)


def _is(term: Term, value: float) -> bool:
    return term.op == "const" and term.value == value


def sum_of(parts: list[Term]) -> Term:
    """Leaves out zeros, for formulas that people read."""
    flat = [arg for part in parts for arg in (part.args if part.op == "add" else (part,))]
    return apply("add", *([part for part in flat if not _is(part, 0)] or [ZERO]))


def product_of(*factors: Term) -> Term:
    """Leaves out ones, and turns a factor of -1 into a sign."""
    if any(_is(factor, 0) for factor in factors):
        return ZERO
    flat = [arg for factor in factors for arg in (factor.args if factor.op == "mul" else (factor,))]
    product = apply(
        "mul", *([factor for factor in flat if not _is(factor, 1) and not _is(factor, -1)] or [ONE])
    )
    return apply("neg", product) if sum(_is(factor, -1) for factor in flat) % 2 else product


def quotient_of(top: Term, bottom: Term) -> Term:
    """Cancels a divisor of 1 or one that is like the top, and turns `a / (1 / b)` into `a * b`."""
    if bottom.op == "div" and _is(bottom.args[0], 1):
        return product_of(top, bottom.args[1])
    if _is(bottom, 1):
        return top
    return ONE if are_alike(top, bottom) else apply("div", top, bottom)


@deep
def are_alike(a: Term, b: Term) -> bool:
    """Whether two terms are written the same, even if they are not one object."""
    return a is b or (
        (a.op, a.value, len(a.args)) == (b.op, b.value, len(b.args)) and all(map(are_alike, a.args, b.args))
    )


@deep
def tidied(term: Term, decide: Callable[[Term], float | None]) -> Term:
    """The term with each `if`, `min`, `max` and step resolved where `decide` knows which way it goes."""

    def replace(part: Term, args: list[Term]) -> Term | None:
        if not part.is_constant:
            return _resolved(part, args, decide) or _simplified(part, args)
        test = decide(part.args[0]) if part.op == "if" else None
        return None if test is None else tidied(part.args[1 if test else 2], decide)

    return rewritten(term, replace)


def _resolved(term: Term, args: list[Term], decide: Callable[[Term], float | None]) -> Term | None:
    """The one form that a piecewise term takes, if `decide` knows it. `args` are its tidied arguments."""
    if term.kind == "bool" or term.op in ("floor", "ceil"):
        value = decide(term)
        if value is not None:
            return Term("const", (), term.kind, term.span, value)
    if term.op not in ("if", "abs", "min", "max"):
        return None
    value = decide(term.args[0] if term.op in ("if", "abs") else term)
    if value is None:
        return None
    if term.op == "if":
        return args[1 if value else 2]
    if term.op == "abs":
        return args[0] if value >= 0 else apply("neg", args[0])
    return next(new for old, new in zip(term.args, args, strict=True) if decide(old) == value)


def _simplified(term: Term, args: list[Term]) -> Term | None:
    """Arithmetic without the zeros and ones that resolving has left. No other operator is simplified."""
    match term.op:
        case "add":
            return sum_of(args)
        case "mul":
            return product_of(*args)
        case "div":
            return quotient_of(*args)
        case "sub" if _is(args[1], 0):
            return args[0]
        case "sub" if are_alike(*args):
            return ZERO
    return None
