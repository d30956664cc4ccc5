"""A model's drift and variance: as the spec writes them, or derived from its events.

An event is taken as a renewal process with a rate, a squared coefficient of variation scv, and jumps J. By
the central limit theorem for renewal-reward processes (Whitt, 2002, section 7.4), it adds

    rate E[J] to the drift,    and    rate (scv E[J]^2 + Var J) to the variance.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from sojourn.compiler.analysis.breakpoints import breakpoints
from sojourn.compiler.codegen.faults import in_state
from sojourn.compiler.diffusion.jumps import WAY_OUT, jump_moments
from sojourn.compiler.ir.arrays import values_at
from sojourn.compiler.ir.distributions import written_as
from sojourn.compiler.ir.evaluation import Evaluator, number_text
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event, Flat
from sojourn.compiler.ir.operators import CHANCE_SLACK
from sojourn.compiler.ir.simplify import product_of, quotient_of, sum_of, tidied
from sojourn.compiler.ir.terms import ONE, RESTLESS, TIME, ZERO, Term, apply, constant, walk
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SolveError, SpecError


class VarianceFault(SolveError):
    """The variance is not positive somewhere inside the range."""


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The drift a(x) and variance b(x) of dX = a dt + sqrt(b) dW. A model with no events has no rates."""

    instance: Instance
    drift: Term
    variance: Term
    rates: list[Term]
    """By event."""
    chances: list[Term]
    """By event: whether it is disabled or has chances that are a distribution."""

    @property
    def continuous(self) -> bool:
        """Whether the density's pieces are rescaled to join."""
        return bool(self.instance.constants(self.instance.flat.method_settings.get("continuous", ZERO)))

    def at(self, term: Term, x: Floats, constants: Evaluator | None = None) -> Floats:
        """A term at real values of the state, where it must be defined."""
        constants = constants or self.instance.constants
        values = values_at(term, constants, x)
        if not np.isfinite(values).all():
            point = float(x.ravel()[np.argmin(np.isfinite(values).ravel())])
            place = (
                f"at {self.instance.flat.variables[0].label} = {number_text(point)}; "
                "a diffusion needs every real value in the range"
            )
            try:
                # The evaluator says which part of the term is at fault, and why.
                in_state(constants, [point])(term)
            except SpecError as error:
                raise SpecError.at(error.diagnostics[0].span, error.reason, place) from None
            raise SpecError.at(term.span or self.instance.flat.variables[0].span, "this is not finite", place)
        return values

    def way_out(self, advice: str, methods: str) -> str:
        """Advice after a refusal. Other methods are named only if they can take the model."""
        is_real = self.instance.flat.variables[0].kind == "real"
        return advice if is_real else f"{advice}, or use --method {methods}"

    def check_variance(self, x: Floats, variance: Floats) -> None:
        """Raise a `VarianceFault` at the point nearest to the start where the variance is not positive."""
        if not (variance <= 0).any():
            return
        # A faulty event is the likelier cause, and has a better message.
        self.check_events(x)
        variable = self.instance.flat.variables[0]
        is_negative = variance.min() < 0
        faulty = x[variance < 0] if is_negative else x[variance == 0]
        nearest = faulty[np.abs(faulty - self.instance.initial[0]).argmin()]
        fault = "is negative" if is_negative else "vanishes"
        message = f"the variance {fault} inside the range, near {variable.label} = {nearest:.3g}"
        advice = "narrow the range to where it is positive" + (", raise an `scv`" if self.rates else "")
        raise VarianceFault.at(variable.span, message, self.way_out(advice, "exact"))

    def check_events(self, x: Floats) -> None:
        """Raise a `SpecError` if an event's rate or chances make no sense at one of these points."""
        for event, rate, chances in zip(self.instance.flat.events, self.rates, self.chances, strict=True):
            for faulty, fault in (
                (self.at(rate, x) < 0, "the rate is negative"),
                (self.at(chances, x) == 0, "the chances are negative or do not sum to 1"),
            ):
                if faulty.any():
                    place = f"at {self.instance.flat.variables[0].label} = {x[faulty][0]:.6g}"
                    raise SpecError.at(event.span, f"event `{event.label}`: {fault}", place)

    def pieces(self) -> list[tuple[float, float, Term, Term]]:
        """Each piece's ends, and the drift and variance on it with their branches resolved.

        On an infinite range the steps of `floor` and the like would be endless, so those stay in the terms.
        """
        constants = self.instance.constants
        low, high = self.instance.low[0], self.instance.high[0]
        steps = math.isfinite(high - low)
        edges = [low, *breakpoints([self.drift, self.variance], constants, low, high, steps).tolist(), high]
        pieces = []
        for left, right in itertools.pairwise(edges):
            middle = (left + right) / 2 if math.isfinite(right - left) else min(right - 1, max(left + 1, 0.0))
            decide = functools.partial(_value_on_piece, in_state(constants, [middle]), steps)
            pieces.append((left, right, tidied(self.drift, decide), tidied(self.variance, decide)))
        return pieces


def _value_on_piece(inside: Evaluator, ends_at_steps: bool, term: Term) -> float | None:
    """A condition's value at a point inside a piece, or None if that may not hold for the whole piece."""
    if not ends_at_steps and any(part.op in RESTLESS for part in walk([term])):
        return None
    value = inside.or_nan(term)
    return None if math.isnan(value) else value


def coefficients_of(instance: Instance) -> Coefficients:
    """The model as a diffusion, or a located refusal that says why it is none."""
    flat = instance.flat
    _refuse_timetables(flat)
    if flat.policies:
        policy = flat.variables[flat.policies[0].variable]
        raise SolveError.at(
            policy.span,
            f"a diffusion has no memory, so it cannot follow the policy `{policy.label}`",
            WAY_OUT,
        )
    if len(flat.variables) != 1 or flat.variables[0].kind not in ("int", "real"):
        names = ", ".join(f"`{variable.label}`" for variable in flat.variables) or "none"
        span = flat.variables[-1].span if flat.variables else None
        raise SolveError.at(
            span,
            f"a diffusion needs exactly one numeric state variable, and this model has {names}",
            WAY_OUT,
        )
    if flat.coefficients or not flat.events:
        if len(flat.coefficients) < 2 or flat.events:
            raise SpecError.at(
                flat.variables[0].span, "a diffusion needs either events, or both `drift` and `variance`"
            )
        return Coefficients(instance, flat.coefficients["drift"], flat.coefficients["variance"], [], [])
    drifts = []
    variances = []
    rates = []
    for position, event in enumerate(flat.events):
        scv = _scv(instance, position, event)
        rate = mean_rate(instance, position)
        mean, variance = _jump_mean_and_variance(instance, event)
        spread = sum_of([product_of(scv, mean, mean), variance])
        rates.append(apply("if", event.guard, rate, ZERO))
        drifts.append(apply("if", event.guard, product_of(rate, mean), ZERO))
        variances.append(apply("if", event.guard, product_of(rate, spread), ZERO))
    chances = [_has_valid_chances(event) for event in flat.events]
    return Coefficients(instance, sum_of(drifts), sum_of(variances), rates, chances)


def _refuse_timetables(flat: Flat) -> None:
    """A drift and a variance are functions of the state alone, and know a clock only by its moments."""
    if flat.is_discrete:
        raise SolveError.at(None, "a diffusion moves in continuous time, and this model has slots", WAY_OUT)
    for event in flat.events:
        if any(term.uses & TIME for term in event.terms()):
            raise SolveError.at(
                event.span, f"`{event.label}` reads `time`, which a diffusion cannot", WAY_OUT
            )
        if any(outcome.restarts for outcome in event.outcomes):
            raise SolveError.at(
                event.span, f"a diffusion has no clock for `{event.label}` to restart", WAY_OUT
            )


def mean_rate(instance: Instance, position: int) -> Term:
    """A timed event's rate where it is enabled: for a clock, speed times copies over the mean time."""
    event = instance.flat.events[position]
    clock = event.clock
    assert event.rate
    if clock is None:
        return event.rate
    copies = clock.copies.args[0] if clock.copies.op == "whole" else clock.copies
    speed = product_of(event.rate, copies)
    # A moment that is written as an argument stays a term, so that equations show it by name.
    if rate := written_as(clock, "rate"):
        return product_of(speed, rate)
    return quotient_of(speed, written_as(clock, "mean") or constant(instance.laws[position].mean))


def _scv(instance: Instance, position: int, event: Event) -> Term:
    """The squared coefficient of variation of the time between an event's firings."""
    if event.rate is None or (event.clock and not instance.laws[position].mean):
        raise SolveError.at(
            event.span,
            f"`{event.label}` takes no time, and a diffusion needs a rate for every event",
            WAY_OUT,
        )
    if event.clock is None:
        return ONE
    if not instance.laws[position].has_moment(2):
        message = f"the time of `{event.label}` has an infinite variance, and a diffusion needs a finite one"
        raise SolveError.at(event.span, message, WAY_OUT)
    return written_as(event.clock, "scv") or constant(instance.laws[position].scv)


def _jump_mean_and_variance(instance: Instance, event: Event) -> tuple[Term, Term]:
    """Over the event's outcomes and their draws."""
    firsts = []
    seconds = []
    for outcome in event.outcomes:
        first, second = jump_moments(instance, outcome)
        firsts.append(_weighted(outcome.chance, first))
        seconds.append(_weighted(outcome.chance, second))
    mean = sum_of(firsts)
    if len(event.outcomes) == 1 and not event.outcomes[0].draws:
        return mean, ZERO
    return mean, apply("sub", sum_of(seconds), product_of(mean, mean))


def _weighted(chance: Term, moment: Term) -> Term:
    """An outcome's jump need not be defined where its chance is 0."""
    return apply("if", apply("eq", chance, ZERO), ZERO, product_of(chance, moment))


def _has_valid_chances(event: Event) -> Term:
    chances = [outcome.chance for outcome in event.outcomes]
    excess = apply("abs", apply("sub", apply("add", *chances), ONE))
    adds_up = apply("le", excess, constant(CHANCE_SLACK))
    is_distribution = apply("and", adds_up, *[apply("le", ZERO, chance) for chance in chances])
    return apply("or", apply("not", event.guard), is_distribution)
