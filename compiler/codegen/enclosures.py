"""Rewrites terms that read `time` as terms over a window of time, by the interval arithmetic of Moore (1966).

The results read three slots that follow the variables in the state's array: the time, and the ends of a
window about it. They are plain terms, so they are printed, and their faults explained, like any others.

A term *moves* if it changes continuously with time. A *switch* turns what moves into what is still, as a
comparison or `floor` does. So only what moves needs an interval, and a switch has one value on any window in
which it does not change. In a window that holds its change it has the value of that very moment: the two
sides of a comparison are equal, and the argument of `floor` is whole.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from sojourn.compiler.ir.terms import (
    COMPARISONS,
    ONE,
    PLACE,
    TIME,
    ZERO,
    Operator,
    Term,
    apply,
    constant,
    walk,
)

READING, EARLY, LATE, SLOTS = range(4)
"""The slots, counted from the last variable: the value of `time`, and the window's ends."""
UNDEFINED = Term("fault", value="this has no bounds")
_ROUNDINGS = ("floor", "ceil")
_PEAKS = {"sin": math.pi / 2, "cos": 0.0}


class Ends(NamedTuple):
    """Bounds on a term over the window. They are undefined if the term may be."""

    low: Term
    high: Term


class Enclosures:
    """The rewritten terms of a model with so many variables. Shared parts stay shared."""

    def __init__(self, width: int) -> None:
        self._reading, early, late = (Term("var", value=width + slot) for slot in range(SLOTS))
        self._window = Ends(early, late)
        self._expanded: dict[Term, Term] = {}
        self._points: dict[Term, Term] = {}
        self._ends: dict[Term, Ends] = {}
        """Of the terms that move."""

    def point(self, term: Term) -> Term:
        """The term's value at the time that is read."""
        return self._points.get(self.expanded(term), term)

    def moves(self, term: Term) -> bool:
        """Whether the term changes between its switches."""
        return self.expanded(term) in self._ends

    def ends(self, term: Term) -> Ends:
        """Bounds on the term, for a window in which none of its switches changes."""
        return self._ends.get(self.expanded(term)) or Ends(self.point(term), self.point(term))

    def parts(self, roots: Iterable[Term]) -> list[Term]:
        """The parts of the expanded terms that read `time`, arguments first."""
        parts = walk(map(self.expanded, roots), lambda each: not each.uses & TIME)
        return [part for part in parts if part.uses & TIME]

    def switches(self, roots: Iterable[Term]) -> list[Term]:
        """Those among the terms' parts."""
        return [
            part for part in self.parts(roots) if not self.moves(part) and any(map(self.moves, part.args))
        ]

    def kinks(self, roots: Iterable[Term]) -> list[Term]:
        """Switches that change wherever the terms bend."""
        pairs: list[tuple[Term, Term]] = []
        for part in self.parts(roots):
            if part.op in ("min", "max"):
                pairs += itertools.combinations(part.args, 2)
            elif part.op == "abs":
                pairs.append((part.args[0], ZERO))
        return [apply("lt", *pair) for pair in pairs if any(map(self.moves, pair))]

    def alarm(self, switch: Term) -> Term:
        """A condition that holds if the switch may change within the window, or has a tie at just one end."""
        if switch.op in _ROUNDINGS:
            return apply("ne", *(_like(switch, end) for end in self.ends(switch.args[0])))
        a, b = map(self.ends, switch.args)
        return apply("or", _may_pass(a, b), _may_pass(b, a))

    def for_every_place(self, switch: Term) -> Term | None:
        """A switch that is free of `place` and changes whenever this one does for some job, if any."""
        if not switch.uses & PLACE:
            return switch
        for placed, other in itertools.permutations(switch.args, 2):
            if placed.kind == "int" and not self.moves(placed) and not other.uses & PLACE:
                return apply("floor", other)
        return None

    def expanded(self, term: Term) -> Term:
        """The term with each remainder of what moves written with `floor`, so that its jumps are switches."""
        for part in walk([term], lambda each: not each.uses & TIME or each in self._expanded):
            if part.uses & TIME and part not in self._expanded:
                self._expanded[part] = self._expand(part)
        return self._expanded.get(term, term)

    def _expand(self, part: Term) -> Term:
        args = [self._expanded.get(arg, arg) for arg in part.args]
        if part.op == "mod" and any(map(self.moves, args)):
            return self.expanded(_remainder(part, *args))
        new = part if args == list(part.args) else _like(part, *args)
        self._expanded[new] = new
        if new.op == "time":
            self._points[new] = self._reading
            self._ends[new] = self._window
        elif not any(map(self.moves, args)):
            self._points[new] = _like(new, *map(self.point, args))
        elif new.op in COMPARISONS or new.op in _ROUNDINGS:
            self._points[new] = _switched(new, [self.ends(arg) for arg in args])
        else:
            self._points[new] = _like(new, *map(self.point, args))
            self._ends[new] = _enclosed(new, [self.ends(arg) for arg in args])
        return new


def _like(term: Term, *args: Term) -> Term:
    """The same operation on other arguments."""
    return Term(term.op, args, term.kind, term.span, term.value, term.symbols)


def _remainder(term: Term, a: Term, b: Term) -> Term:
    """a - b floor(a / b), kept on the side of 0 that b is on."""
    times = apply("floor", apply("div", a, b, span=term.span))
    rest = apply("sub", a, apply("mul", b, times))
    sides = (apply(op, ZERO, rest, span=term.span) for op in ("max", "min"))
    return apply("if", apply("lt", ZERO, b), *sides, span=term.span)


def _may_pass(a: Ends, b: Ends) -> Term:
    return apply("ne", apply("lt", a.high, b.low), apply("lt", a.low, b.high))


def _switched(switch: Term, args: list[Ends]) -> Term:
    """The value of a switch, which is that of a tie if the window holds one."""
    a, b = args[0], args[-1]
    if switch.op in _ROUNDINGS:
        return _like(switch, a.high if switch.op == "floor" else a.low)
    if switch.op == "lt":
        return _like(switch, a.high, b.low)
    if switch.op == "le":
        return _like(switch, a.low, b.high)
    meet = apply("and", apply("le", a.low, b.high), apply("le", b.low, a.high))
    return meet if switch.op == "eq" else apply("not", meet)


def _enclosed(term: Term, args: list[Ends]) -> Ends:
    """The natural interval extension of an operation that is not a switch."""
    lows, highs = zip(*args, strict=True)
    a, b = args[0], args[-1]
    match term.op:
        case "add" | "min" | "max" | "if" | "select" | "sqrt" | "exp" | "log":
            return Ends(_like(term, *lows), _like(term, *highs))
        case "sub":
            return Ends(_like(term, a.low, b.high), _like(term, a.high, b.low))
        case "neg" | "rest":
            return Ends(_like(term, a.high), _like(term, a.low))
        case "abs":
            return Ends(_like(term, _nearest_zero(a)), apply("max", apply("neg", a.low), a.high))
        case "mul":
            return functools.reduce(_product, args)
        case "div" | "pow":
            return _extremes(term, a, b)
        case "sin" | "cos":
            peak = _PEAKS[term.op]
            return Ends(_wave(term, a, "min", peak + math.pi), _wave(term, a, "max", peak))
        case _:
            # The other operators need whole numbers, which what moves is only for a moment.
            is_fixed = apply("and", *(apply("eq", *each) for each in args))
            value = apply("if", is_fixed, _like(term, *lows), UNDEFINED)
            return Ends(value, value)


def _nearest_zero(ends: Ends) -> Term:
    return apply("max", ends.low, apply("min", ZERO, ends.high))


def _corners(ends: Ends) -> list[Term]:
    return list(dict.fromkeys(ends))


def _product(a: Ends, b: Ends) -> Ends:
    """A still factor of 0 makes it 0, even on a window so long that the other factor overflows."""
    corners = [apply("mul", x, y) for x in _corners(a) for y in _corners(b)]
    ends = Ends(apply("min", *corners), apply("max", *corners))
    still = [each.low for each in (a, b) if each.low is each.high]
    if len(still) != 1:
        return ends
    return Ends(*(apply("if", apply("eq", still[0], ZERO), ZERO, end) for end in ends))


def _extremes(term: Term, a: Ends, b: Ends) -> Ends:
    """Of a quotient or a power: at the corners, or where the divisor or the base is 0."""
    firsts, seconds = _corners(a), _corners(b)
    turning, ends = (seconds, b) if term.op == "div" else (firsts, a)
    if len(turning) > 1:
        turning.append(_nearest_zero(ends))
    values = [_like(term, x, y) for x in firsts for y in seconds]
    return Ends(apply("min", *values), apply("max", *values))


def _wave(term: Term, angle: Ends, extreme: Operator, at: float) -> Term:
    """The least or the greatest value of a sine or cosine, which reaches -1 or 1 `at` this angle."""
    first, last = (
        apply("floor", apply("div", apply("sub", end, constant(at)), constant(math.tau))) for end in angle
    )
    at_ends = apply(extreme, *(_like(term, end) for end in angle))
    return apply("if", apply("lt", first, last), ONE if extreme == "max" else constant(-1), at_ends)
