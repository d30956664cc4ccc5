"""A model's queues, and the terms of its durations, as kernels."""

import math
from collections.abc import Sequence
from typing import Protocol

from sojourn.compiler.codegen.expressions import Block
from sojourn.compiler.codegen.families import Member, families
from sojourn.compiler.codegen.printer import Printer, fill
from sojourn.compiler.ir.terms import PLACE, ZERO, Term, apply, constant, walk
from sojourn.grammar.base.array_types import Floats

Bound = tuple[Term, int]
"""A term, and the binding from which its constants take their values: see `Source.binding`."""
_ANY_PLACE = constant(math.inf)


class QueueCode(Protocol):
    """Generated code. `s` is a state and `p` the constants. What should be whole and is not comes out NaN."""

    has_queues: bool

    def counts(self, s: Floats, p: Floats, count: Floats) -> None:
        """Fill in the number of jobs in each queue."""

    def places(self, clause: int, s: Floats, p: Floats, ends: Floats) -> None:
        """Fill in the first and the last place of a clause. Both are the same for `joins`."""


class QueuePrinter(Printer):
    """Adds the functions for queues and durations to a module."""

    def queues(self, counts: Sequence[Term], clauses: Sequence[tuple[Term, Term]]) -> None:
        """Print what `QueueCode` describes, with the constants of the present binding."""
        self.source.add(f"has_queues = {bool(counts)}", 0)
        members = [Member(i, (apply("whole", count),), (i,)) for i, count in enumerate(counts)]
        block = self._open("counts(s: Floats, p: Floats, count: Floats) -> None")
        self._for_each(block, families(members), lambda body: fill("count", body))
        block.add("pass")
        members = [
            Member(i, tuple(apply("whole", end) for end in ends), (0, 1)) for i, ends in enumerate(clauses)
        ]
        block = self._open("places(clause: int, s: Floats, p: Floats, ends: Floats) -> None")
        self._dispatch("clause", len(clauses), members, lambda body: fill("ends", body))
        block.add("pass")

    def endings(self, conditions: Sequence[Bound | None]) -> None:
        """Print `ends` and `last_place`, given the condition that ends each watch's duration, if any."""
        bounds = [each and (last_place(each[0]), each[1]) for each in conditions]
        self._by_watch("ends(watch: int, place: float, s: Floats, p: Floats) -> float", conditions)
        self._by_watch("last_place(watch: int, s: Floats, p: Floats) -> float", bounds)

    def _by_watch(self, signature: str, values: Sequence[Bound | None]) -> None:
        outer = self._open(signature)
        for watch, value in enumerate(values):
            if value:
                outer.add(f"if watch == {watch}:")
                self.source.add(f"return {self._number(value)}", 2)
        outer.add("return 0.0")

    def weights(self, terms: Sequence[Sequence[Bound]]) -> None:
        """Print `weigh`, which stores each watch's terms over the length at their places among them all."""
        outer = self._open("weigh(watch: int, duration: float, p: Floats, values: Floats) -> None")
        place = 0
        for watch, own in enumerate(terms):
            if own:
                outer.add(f"if watch == {watch}:")
            for term in own:
                self.source.add(f"values[{place}] = {self._number(term)}", 2)
                place += 1
        outer.add("pass")

    def _number(self, bound: Bound) -> str:
        term, self.source.binding = bound
        return Block(self.source, 2)(term).number


def last_place(condition: Term) -> Term:
    """A term over the state such that the condition is false for every `place` beyond it.

    With it, `until = place <= c` looks only at the jobs that it ends, however many wait behind them.
    """
    bounds: dict[Term, Term] = {}
    for part in walk([condition], lambda each: each.op not in ("and", "or") or not each.uses & PLACE):
        if not part.uses & PLACE:
            bounds[part] = apply("if", part, _ANY_PLACE, ZERO)
        elif part.op in ("and", "or"):
            bounds[part] = apply("min" if part.op == "and" else "max", *(bounds[arg] for arg in part.args))
        else:
            bounds[part] = _compared_place(part)
    return bounds[condition]


def _compared_place(test: Term) -> Term:
    """The bound from one comparison, such as `place - 1 < c`. It has half a place to spare for rounding."""
    if test.op == "not" and test.args[0].op in ("lt", "le"):
        sides = [test.args[0].args[::-1]]
    elif test.op in ("lt", "le"):
        sides = [test.args]
    else:
        sides = [test.args, test.args[::-1]] if test.op == "eq" else []
    for low, high in sides:
        if not high.uses & PLACE and (rest := _beside_place(low)):
            return apply("add", apply("sub", high, rest), constant(0.5))
    return _ANY_PLACE


def _beside_place(term: Term) -> Term | None:
    """r, if the term is `place + r` for an r that is free of the place."""
    if term.op == "place":
        return ZERO
    placed = [arg for arg in term.args if arg.uses & PLACE]
    if len(placed) != 1 or placed[0].op != "place":
        return None
    if term.op == "add" or (term.op == "sub" and placed[0] is term.args[0]):
        return apply(term.op, *(ZERO if arg is placed[0] else arg for arg in term.args))
    return None
