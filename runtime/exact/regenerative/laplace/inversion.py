"""Measures at a time from their Laplace transforms F, by the Fourier series

    f(t) = (exp(a t) / L) Re Σ F(a + iπk / L) exp(iπk t / L),    k = 0, 1, ..., the first term halved

(Abate and Whitt, 1995), cut off by a Gaussian edge. Three things are left out, each with its own bound:

- Later periods, damped by exp(-2 a L): the size of the reward.
- Higher frequencies: the sum goes past every rhythm that the clocks allow (see `rhythms`), and then on until
  a band half as wide again adds nothing. The conjugate series counts too, since it diverges at a jump even
  where the series itself settles on the midpoint.
- Bands below the cut: they were measured to be silent (see `spectrum`).
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from sojourn.grammar.base import progress
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.regenerative.budget import Budget, OverBudget
from sojourn.runtime.exact.regenerative.laplace import rhythms, series
from sojourn.runtime.exact.regenerative.laplace.filon import FULL_TAIL, SHORT_TAIL
from sojourn.runtime.exact.regenerative.laplace.spectrum import DEVIATIONS, Contour, Spectrum, Terms
from sojourn.runtime.exact.regenerative.problem import SLACK, Problem
from sojourn.runtime.linear.transient.timed import RewardAt
from sojourn.runtime.linear.vector import EPSILON

ALGORITHM = "Markov regenerative process, transform inversion"
_QUICK = Contour(1, 24.0)
"""The fewest terms, for about ten digits."""
_USUAL = Contour(3, 39.0)
"""Three times the terms of the quick contour, and it magnifies rounding 250 times less."""
_GENTLE = Contour(9, 32.0)
"""For late times, where each term holds the rounding of many cycles."""
_STEEP = Contour(3, 72.0)
"""For values far below what they will grow to."""
_FEW_NODES = 60
"""Up to this size terms are cheap enough to start with the usual contour."""
_USUAL_TERMS = 1000
"""A first answer seldom needs more."""
_NEXT_CONTOUR_COST = 4
"""Another contour is tried only if this many times the cost of the last is left."""
_ALIASING_SHARE = 0.01
"""With more aliasing than this, against rounding, the gentle contour's weaker damping would not help."""
_LATER_PERIODS = 1.01
"""All later periods add less than this times the first of them."""
_SUM_ROUNDINGS = 20
"""Of scaling and summing the terms."""


def solve(problem: Problem, seconds: float, patience: float) -> list[Estimate]:
    """Inverts at each time in turn. An error that nothing bounds is infinite.

    Each time may cost so many nominal `seconds`, or up to `patience` if even the usual terms cost more.
    """
    estimates: dict[RewardAt, Estimate] = {}
    times = sorted({reading.time for reading in problem.readings})
    with progress.task("Inverting transforms") as update:
        for done, time in enumerate(times):
            readings = [reading for reading in problem.readings if reading.time == time]
            values, errors = _at_one_time(replace(problem, readings=readings), seconds, patience)
            for reading, value, error in zip(readings, values.tolist(), errors.tolist(), strict=True):
                estimates[reading] = Estimate(value, error, ALGORITHM)
            update(done, len(times))
    return [estimates[reading] for reading in problem.readings]


def _at_one_time(problem: Problem, seconds: float, patience: float) -> tuple[Floats, Floats]:
    """Tries the contours in turn, while what limits a value is something that the next one mends."""
    values = np.zeros(len(problem.readings))
    errors = np.full(len(problem.readings), np.inf)
    process = problem.process
    # Terms are dear in a large or unsteady model, and a constant time may need very many.
    cheap = process.graph.size <= _FEW_NODES and all(c.is_steady and c.law.scv for c in process.clocks)
    spectrum = Spectrum(problem, _USUAL if cheap else _QUICK)
    budget = Budget(max(seconds, min(patience, _USUAL_TERMS * spectrum.term_seconds)), spectrum.step)
    while True:
        contour = spectrum.contour
        allowed = budget.seconds
        latest, unsettled, rounding = _summed(problem, spectrum, budget)
        spent = allowed - budget.seconds
        aliasing = _left_out(problem, contour)
        total = unsettled + rounding + aliasing
        values = np.where(total < errors, latest, values)
        errors = np.minimum(total, errors)
        mendable = errors > SLACK * problem.wanted(values)
        mendable &= series.NOISE_FLOOR * (rounding + aliasing) >= unsettled
        # Patience is for a first answer, not for a sharper one.
        budget.seconds = min(budget.seconds, seconds)
        affordable = budget.seconds > _NEXT_CONTOUR_COST * spent
        if not (mendable.any() and affordable) or contour in (_GENTLE, _STEEP):
            return values, errors
        if contour == _QUICK:
            contour = _USUAL
        elif (aliasing > _ALIASING_SHARE * rounding)[mendable].any():
            contour = _STEEP
        else:
            contour = _GENTLE
        spectrum = Spectrum(problem, contour)


def _left_out(problem: Problem, contour: Contour) -> Floats:
    """For each value, a bound on the later periods, and on the lives that are too rare to be followed."""
    process = problem.process
    later = (1 + 2 * contour.stretch) * problem.horizon
    # A loss only rises, so later periods make it larger, which is the safe side.
    ceilings = [
        0.0 if reading.reward in problem.losses else problem.ceiling(reading, later)
        for reading in problem.readings
    ]
    tail = FULL_TAIL if all(clock.has_one_speed for clock in process.clocks) else SHORT_TAIL
    rare = 2 * problem.steps(later) * float(special.ndtr(-tail))
    return np.array(ceilings, np.float64) * (_LATER_PERIODS * math.exp(-contour.damping) + rare)


def _summed(problem: Problem, spectrum: Spectrum, budget: Budget) -> tuple[Floats, Floats, Floats]:
    """The values, the error from the terms that were not summed, and that from rounding."""
    contour = spectrum.contour
    needed = 2 * rhythms.least_frequency(problem.process, problem.horizon) / spectrum.spacing
    count = max(series.fewest_terms(contour), needed)
    breaks = rhythms.may_break_at(problem.process, problem.horizon)
    values = np.zeros(len(problem.readings))
    unsettled = np.full_like(values, np.inf)
    rounding = np.zeros_like(values)
    while True:
        try:
            terms = spectrum.terms(math.ceil(count), budget)
        except OverBudget:
            return values, unsettled, rounding
        latest, tails, noise = series.summed(terms, count, contour, breaks)
        # A value that had settled stays so while it moves by no more than it was allowed to.
        moved = np.abs(latest[:-1] - values)
        still = np.where(moved <= unsettled + rounding, unsettled + moved, np.inf)
        values = latest[:-1]
        unsettled = np.where(np.isinf(tails[:-1]), still, tails[:-1])
        rounding = (noise + _drift(problem, terms, latest, spectrum))[:-1]
        above_noise = np.where(unsettled > series.NOISE_FLOOR * rounding, unsettled, 0)
        if problem.is_met(values, above_noise) and np.isfinite(unsettled).all():
            return values, unsettled, rounding
        count *= series.GROWTH


def _drift(problem: Problem, terms: Terms, values: Floats, spectrum: Spectrum) -> Floats:
    """Rounding that is the same at every frequency: in the clocks' lengths, and in the mass of a step."""
    frequencies = terms.numbers * spectrum.spacing
    edge = special.ndtr((1 - frequencies / frequencies.max()) / series.EDGE_SHARE - DEVIATIONS)
    pace = np.abs((edge * frequencies) @ terms.values)
    lost_mass = abs(values[-1] - 1) + _SUM_ROUNDINGS * EPSILON
    return np.asarray(4 * EPSILON * problem.horizon * pace + lost_mass * np.abs(values))
