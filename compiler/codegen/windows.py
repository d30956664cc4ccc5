"""Kernels that look at a model over a window of time, and the model whose events read that window."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Protocol

from sojourn.compiler.codegen.enclosures import Enclosures
from sojourn.compiler.codegen.events import enabled_rate
from sojourn.compiler.codegen.expressions import Block
from sojourn.compiler.codegen.families import Body, Member, families
from sojourn.compiler.codegen.printer import Printer, fill
from sojourn.compiler.codegen.queues import Bound
from sojourn.compiler.codegen.roughness import roughness_of, size_of
from sojourn.compiler.ir.model import Event, Flat
from sojourn.compiler.ir.rewriting import with_terms
from sojourn.compiler.ir.terms import STATE, ZERO, Term, apply, constant
from sojourn.grammar.base.array_types import Floats

MAY_SWITCH = -1.0
"""What `calendar` and `crossings` return in place of a count."""
_ROUND_OFF = constant(-1e-12)
"""A rate that is negative by less than this share of its size only touches 0."""
_OVERSTATED = constant(1e-3)
"""Interval arithmetic overstates a range, so it would take endless windows to show that a rate which touches
0 stays above it. A dip by less than this share of its size is left to the points at which it is read."""


class WindowCode(Protocol):
    """Generated code. `s` is a state with its slots for the time, and `p` the constants."""

    has_crossings: bool
    has_bounds: bool
    has_integrands: bool

    def calendar(self, s: Floats, p: Floats) -> float:
        """Of the switches that read no state: `MAY_SWITCH`, or else how many may be undefined."""

    def crossings(self, s: Floats, p: Floats) -> float:
        """The same, of those that do read it."""

    def bounds(self, s: Floats, p: Floats, low: Floats, high: Floats) -> None:
        """By event, if its rate or speed moves: a number that is negative if it may be, and a ceiling."""

    def roughness(self, s: Floats, p: Floats, values: Floats) -> None:
        """By integrand: see `roughness_of`."""

    def integrands(self, s: Floats, p: Floats, values: Floats) -> None:
        """By integrand: its value at the time that is read."""


@functools.lru_cache(maxsize=64)
def over_windows(flat: Flat) -> tuple[Flat, Enclosures]:
    """The model with terms that read the slots in place of `time`, and what has rewritten them."""
    terms = Enclosures(len(flat.variables))
    rewritten = with_terms(flat, terms.point)
    for position, event in enumerate(flat.events):
        if event.rate and terms.moves(event.rate):
            rewritten.events[position] = replace(
                rewritten.events[position], rate=_unrounded(terms, event.rate)
            )
    return rewritten, terms


def _unrounded(terms: Enclosures, rate: Term) -> Term:
    value = terms.point(rate)
    is_valid = apply("le", apply("mul", _ROUND_OFF, size_of(terms, rate)), value)
    return apply("if", is_valid, apply("max", ZERO, value), value, span=rate.span)


class WindowPrinter(Printer):
    """Prints what `WindowCode` describes. The model's own terms have the binding 0."""

    def switches(self, terms: Enclosures, switches: Sequence[Bound]) -> None:
        """Print `calendar` and `crossings`."""

        def write(body: Body) -> None:
            (alarm,) = body.values
            body.block.add(f"if {alarm.truth}: return {MAY_SWITCH}")
            body.block.add(f"undefined += float({alarm.number} != 0.0)")

        fixed = [each for each in switches if not each[0].uses & STATE]
        others = [each for each in switches if each[0].uses & STATE]
        self.source.add(f"has_crossings = {bool(others)}", 0)
        for name, chosen in (("calendar", fixed), ("crossings", others)):
            self._open(f"{name}(s: Floats, p: Floats) -> float").add("undefined = 0.0")
            self._each([(terms.alarm(switch), binding) for switch, binding in chosen], write)
            self.source.add("return undefined")

    def bounds(self, terms: Enclosures, events: Iterable[tuple[int, Event]]) -> None:
        """Print `bounds`, for these events with their positions."""

        def write(body: Body) -> None:
            for array, value in zip(("low", "high"), body.values, strict=True):
                body.block.add(f"{array}[{body.places[0]}] = {value.number}")

        members = []
        for position, event in events:
            rate = enabled_rate(event)
            low, high = terms.ends(rate)
            lenient = apply("add", low, apply("mul", _OVERSTATED, size_of(terms, rate)))
            members.append(Member(position, (lenient, high), (position,)))
        self.source.binding = 0
        self.source.add(f"has_bounds = {bool(members)}", 0)
        block = self._open("bounds(s: Floats, p: Floats, low: Floats, high: Floats) -> None")
        self._for_each(block, families(members), write)
        block.add("pass")

    def integrands(self, terms: Enclosures, integrands: Sequence[Bound]) -> None:
        """Print `roughness` and `integrands`."""
        self.source.add(f"has_integrands = {bool(integrands)}", 0)
        for name, form in (
            ("roughness", functools.partial(roughness_of, terms)),
            ("integrands", terms.point),
        ):
            self._open(f"{name}(s: Floats, p: Floats, values: Floats) -> None").add("pass")
            self._each(
                [(form(term), binding) for term, binding in integrands], functools.partial(fill, "values")
            )

    def _each(self, values: Sequence[Bound], write: Callable[[Body], None]) -> None:
        """Print code for each of the values, whose place is its position among them."""
        for self.source.binding, run in itertools.groupby(enumerate(values), lambda each: each[1][1]):
            members = [Member(place, (term,), (place,)) for place, (term, _) in run]
            self._for_each(Block(self.source), families(members), write)
