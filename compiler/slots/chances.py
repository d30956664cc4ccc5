"""The chances that an enabled event fires at its turn and that it does not, each with digits of its own."""

import math
from typing import NamedTuple

from sojourn.compiler.ir.model import Clock, Event, leaves
from sojourn.compiler.ir.operators import FIFTEEN_DIGITS, ROUND_OFF
from sojourn.compiler.ir.terms import ONE, ZERO, Term, apply, constant


class Odds(NamedTuple):
    """Two chances that add up to 1."""

    fires: Term
    waits: Term

    def where(self, condition: Term) -> "Odds":
        """The odds of an event that can fire only under this condition."""
        return Odds(apply("if", condition, self.fires, ZERO), apply("if", condition, self.waits, ONE))


def written_odds(event: Event) -> Odds:
    """Of `chance p`. They are undefined if p lies outside 0..1 by more than round-off."""
    assert event.rate
    chance = event.rate
    # A bare name, or a definition from further up, has its span elsewhere than in the event.
    is_in_place = chance.op not in ("param", "var") and chance.span and chance.span.start > event.span.start
    span = chance.span if is_in_place else event.span

    def checked(term: Term, fault: str) -> Term:
        undefined = Term("fault", span=span, value=f"event `{event.label}`: the chance is {fault}")
        return apply("if", apply("lt", term, constant(-ROUND_OFF)), undefined, apply("max", term, ZERO))

    return Odds(checked(chance, "negative"), checked(_complement(chance), "above 1"))


def _complement(chance: Term) -> Term:
    """1 - p, without the rounding of p where its form shows what was meant.

    A constant is read as the decimal of 15 places that rounds to it, if there is one. So 0.999999999999
    leaves 1e-12, where a subtraction would leave 9.99978e-13.
    """
    if chance.op == "sub" and chance.args[0].op == "const" and chance.args[0].value == 1:
        return chance.args[1]
    plain = apply("sub", ONE, chance)
    if not chance.is_constant:
        return plain
    scale = constant(FIFTEEN_DIGITS)
    decimal = apply("div", apply("floor", apply("add", apply("mul", plain, scale), constant(0.5))), scale)
    is_meant = apply("eq", apply("sub", apply("sub", ONE, decimal), chance), ZERO)
    return apply("if", is_meant, decimal, plain)


def counting_odds(clock: Clock, counted: Term) -> Odds:
    """Of `after D` with k slots `counted`: it fires with the hazard P(D = k + 1 | D > k)."""
    this = apply("add", counted, ONE)
    lengths = _lengths(clock)
    fires = apply("add", *(apply("if", apply("eq", this, each), chance, ZERO) for each, chance in lengths))
    waits = apply("add", *(apply("if", apply("lt", this, each), chance, ZERO) for each, chance in lengths))
    if len(lengths) == 1:
        return Odds(fires, waits)
    lasts = apply("add", fires, waits)
    return Odds(apply("div", fires, lasts), apply("div", waits, lasts))


def most_counted(clock: Clock) -> Term:
    """The most slots that the event counts without firing. One that waits for ever need count none."""
    never = constant(math.inf)
    lengths = [
        apply("if", apply("and", apply("lt", ZERO, chance), apply("lt", length, never)), length, ONE)
        for length, chance in _lengths(clock)
    ]
    return apply("sub", apply("whole", apply("max", *lengths)), ONE)


def _lengths(clock: Clock) -> list[tuple[Term, Term]]:
    """Each value of a `constant` or a `pick`, with its chance. Only a `pick` has a second argument."""
    values, *chances = map(leaves, clock.args)
    return list(zip(values, chances[0] if chances else [ONE], strict=True))
