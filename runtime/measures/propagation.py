"""Evaluates a measure's terms in affine arithmetic, so that the error holds through every operator.

Where an operand lies within its error of a step, the result is widened to cover both sides. Where no finite
error would do, as for a divisor that may be 0, the term is refused as `Undecided`.
"""

import functools
import math
import sys
from collections.abc import Callable
from decimal import ROUND_FLOOR, Decimal

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.ir.terms import COMPARISONS, QUERY, Op, Term, compute, constant
from sojourn.grammar.base.diagnostics import SolveError
from sojourn.grammar.base.recursion import deep
from sojourn.runtime.measures import affine
from sojourn.runtime.measures.affine import Affine, exactly

_SMOOTH = frozenset({"add", "sub", "neg", "mul", "div", "pow", "sqrt", "exp", "log", "sin", "cos"})
_LARGEST = Decimal(sys.float_info.max)
_LARGEST_EXPONENT = _LARGEST.ln()
_MOST_POWER_DIGITS = 1e5
"""A whole power with more decimal digits than this goes by logarithms, which notice its overflow."""
_WRITTEN_DIGITS = 15
"""A float that prints in this many digits stands for that decimal, so that 0.3 + 0.7 is 1."""
ROUND_OFF = Decimal(2 * sys.float_info.epsilon)
"""The relative error of any other float."""


class Undecided(SolveError):
    """The value hangs on something that lies inside an error. A finer solve may settle it."""


def from_float(value: float) -> Affine:
    """A literal, a parameter, or a result with no error but its rounding."""
    if math.isinf(value) or (value.is_integer() and abs(value) <= 2**53):
        return exactly(value)
    written = Decimal(repr(value))
    if len(written.as_tuple().digits) <= _WRITTEN_DIGITS:
        return exactly(written)
    return Affine(written, {abs(value): written * ROUND_OFF})


class Propagation:
    """Values of terms with their errors; `look_up` supplies those of the measure functions."""

    def __init__(self, constants: Evaluator, look_up: Callable[[Query], Affine]) -> None:
        self._constants = constants
        self._look_up = look_up
        self._known: dict[Term, Affine] = {}
        self.doubt: Undecided | None = None
        """The first comparison that could go either way."""

    def __call__(self, term: Term) -> Affine:
        if term not in self._known:
            self._known[term] = self._evaluate(term)
        return self._known[term]

    @deep
    def _evaluate(self, term: Term) -> Affine:
        if term.op == "query":
            return self._look_up(term.value)
        if not term.uses & QUERY and term.op not in _SMOOTH and term.op != "if":
            return from_float(self._constants(term))
        if term.op == "if":
            return self._choice(term)
        if term.op in ("and", "or"):
            return self._connective(term)
        if term.op == "select":
            return self._selection(term)
        args = [self(arg) for arg in term.args]
        if term.op not in _SMOOTH and not any(arg.is_estimate for arg in args):
            return from_float(_plainly(term, args))
        if term.op in COMPARISONS:
            return self._comparison(term, *args)
        if term.op in ("min", "max"):
            return functools.reduce(functools.partial(_extreme, term.op), args)
        if any(arg.centre.is_infinite() for arg in args):
            return _with_infinity(term, args)
        result = _operate(term, args)
        if abs(result.centre) > _LARGEST:
            raise _refusal(term, args, "this may overflow")
        return result

    def _choice(self, term: Term) -> Affine:
        """If the test is in doubt, the result spans both branches."""
        test = self(term.args[0])
        _, taken, other = term.args
        if not test.centre:
            taken, other = other, taken
        if not test.radius:
            return self(taken)
        assert self.doubt
        if other.op == "fault":
            raise self.doubt
        chosen, rival = self(taken), self(other)
        if chosen.centre.is_finite() and rival.centre.is_finite():
            return affine.spanning(chosen.centre, [*chosen.ends, *rival.ends])
        if chosen.centre != rival.centre:
            raise self.doubt
        return chosen

    def _connective(self, term: Term) -> Affine:
        """Three-valued logic: one sure operand can decide it, whatever the doubt about the others."""
        decisive = int(term.op == "or")
        result = exactly(1 - decisive)
        for arg in term.args:
            value = self(arg)
            if not value.radius and value.centre == decisive:
                return value
            if value.radius and result.centre != decisive:
                result = value
        return result

    def _selection(self, term: Term) -> Affine:
        index = self(term.args[0])
        if index.radius:
            raise Undecided.at(term.span, "this index is not known to within one")
        position = int(index.centre) - term.value
        if not 0 <= position < len(term.args) - 1:
            # The evaluator words the fault.
            self._constants(
                Term("select", (constant(float(index.centre)), *term.args[1:]), "real", term.span, term.value)
            )
        return self(term.args[position + 1])

    def _comparison(self, term: Term, left: Affine, right: Affine) -> Affine:
        if left.centre.is_infinite() or right.centre.is_infinite():
            return exactly(_plainly(term, [left, right]))
        gap = affine.difference(left, right)
        low, high = (int(end.compare(0)) for end in gap.ends)
        outcomes = {compute(term.op, [float(sign), 0.0]) for sign in range(low, high + 1)}
        if len(outcomes) == 1:
            return exactly(outcomes.pop())
        message = f"this comparison cannot be decided: its two sides differ by {_described(gap)}"
        self.doubt = self.doubt or Undecided.at(term.span, message)
        likelier = compute(term.op, [float(gap.centre.compare(0)), 0.0])
        return affine.spanning(Decimal(likelier), map(Decimal, outcomes))


def _operate(term: Term, args: list[Affine]) -> Affine:
    """An operator on finite numbers."""
    x = args[0]
    match term.op:
        case "add":
            return affine.total(args)
        case "sub":
            return affine.difference(*args)
        case "neg":
            return affine.negative(x)
        case "not":
            return affine.difference(exactly(1), x)
        case "mul":
            return functools.reduce(affine.product, args)
        case "div":
            return _quotient(term, *args)
        case "abs":
            return _extreme("max", x, affine.negative(x))
        case "floor":
            return _floor(x)
        case "ceil":
            return affine.negative(_floor(affine.negative(x)))
        case "mod":
            return affine.difference(x, affine.product(args[1], _floor(_quotient(term, *args))))
        case "exp":
            return _exponential(term, args, x)
        case "log":
            return _logarithm(term, args, x)
        case "sin":
            return affine.waved(x, math.sin(x.centre), math.cos(x.centre))
        case "cos":
            return affine.waved(x, math.cos(x.centre), -math.sin(x.centre))
        case "sqrt":
            return _power(term, args, exactly(0.5))
        case "pow":
            return _power(term, args, args[1])
    raise _refusal(term, args, "this needs an exact number, and one with an error is given")


def _quotient(term: Term, x: Affine, y: Affine) -> Affine:
    if not y.may_be_zero:
        return affine.quotient(x, y)
    if not y.radius:
        _plainly(term, [x, y])
    raise Undecided.at(term.span, f"this may be a division by zero: the divisor is {_described(y)}")


def _exponential(term: Term, args: list[Affine], x: Affine) -> Affine:
    if x.ends[1] > _LARGEST_EXPONENT:
        raise _refusal(term, args, "this may overflow")
    return affine.curved(x, Decimal.exp, Decimal.exp)


def _logarithm(term: Term, args: list[Affine], x: Affine) -> Affine:
    if x.ends[0] > 0:
        return affine.curved(x, Decimal.ln, lambda at: 1 / at)
    if not x.radius or x.ends[1] < 0:
        _plainly(term, args)
    raise Undecided.at(term.span, f"this may be undefined: it needs a number above 0, not {_described(x)}")


def _power(term: Term, args: list[Affine], exponent: Affine) -> Affine:
    base, power = args[0], exponent.centre
    whole = compute("whole", [float(power)])
    if base.centre < 0 and not exponent.is_estimate and math.isfinite(whole):
        # A negative base needs a whole exponent, which rounding must not spoil.
        power = Decimal(whole)
        exponent = exactly(power)
    is_whole = not exponent.radius and power == power.to_integral_value()
    if is_whole and not power:
        return exactly(1)
    if base.may_be_zero and exponent.ends[0] > 0:
        return _power_near_zero(base, exponent, is_whole)
    if (
        is_whole
        and not base.may_be_zero
        and abs(power * base.centre.adjusted()) + abs(power) < _MOST_POWER_DIGITS
    ):
        return affine.curved(base, lambda at: at**power, lambda at: power * at ** (power - 1))
    if is_whole and base.ends[1] < 0:
        size = _power(term, [affine.negative(base), exponent], exponent)
        return affine.negative(size) if int(power) % 2 else size
    return _exponential(term, args, affine.product(exponent, _logarithm(term, args, base)))


def _power_near_zero(base: Affine, exponent: Affine, is_whole: bool) -> Affine:
    """A root is defined from 0 up only, so the part of the interval below 0 cannot be the truth."""
    if not base.radius:
        return exactly(0)
    low, centre, high = base.ends[0], base.centre, base.ends[1]
    if not is_whole:
        low, centre = Decimal(0), max(centre, Decimal(0))
    corners = [end**power for end in (low, high) for power in exponent.ends]
    return affine.spanning(centre**exponent.centre, [Decimal(0), *corners])


def _floor(x: Affine) -> Affine:
    low, centre, high = (each.to_integral_value(ROUND_FLOOR) for each in (x.ends[0], x.centre, x.ends[1]))
    return exactly(centre) if low == high else affine.spanning(centre, [low, high])


def _extreme(op: Op, x: Affine, y: Affine) -> Affine:
    """The lesser or the greater. It is that very object if the errors leave no doubt."""
    pick = min if op == "min" else max
    chosen = pick(x, y, key=lambda each: each.centre)
    if x.centre.is_infinite() or y.centre.is_infinite():
        return chosen
    gap = affine.difference(x, y)
    if abs(gap.centre) >= gap.radius:
        return chosen
    return affine.spanning(chosen.centre, map(pick, x.ends, y.ends))


def _with_infinity(term: Term, args: list[Affine]) -> Affine:
    """The result is infinite or a limit, and stands if it is the same wherever the finite operands lie."""
    value = _plainly(term, args)
    for position, arg in enumerate(args):
        for end in arg.ends:
            moved = [float(end if index == position else each.centre) for index, each in enumerate(args)]
            if compute(term.op, moved) != value:
                message = f"this arithmetic on infinity hangs on a number that is {_described(arg)}"
                raise Undecided.at(term.span, message)
    return exactly(value)


def _plainly(term: Term, args: list[Affine]) -> float:
    """The operator on the centres, as the language defines it. It raises the language's own faults."""
    return Evaluator({})(Term(term.op, tuple(constant(float(arg.centre)) for arg in args), span=term.span))


def _refusal(term: Term, args: list[Affine], message: str) -> Undecided:
    """The language's own fault comes first, if the centres have one."""
    _plainly(term, args)
    return Undecided.at(term.span, message)


def _described(x: Affine) -> str:
    return f"{float(x.centre) + 0.0:.3g} ± {float(x.radius):.2g}"
