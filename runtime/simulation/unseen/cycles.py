"""Finds nearly periodic cycles that the runs were too short to carry out of their starting phase.

One cycle's phase is only a shift in time, but the relative phase of two is part of the state. It goes round
by a random walk, in about 1 / scv cycles, or, if both are constant, in one beat of their frequencies. Until
then all runs share it, and their spread says nothing of it. Constant cycles whose periods are in a simple
ratio keep their phase for ever, so the runs have it right.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from sojourn.compiler.analysis.influence import Cone, Influence
from sojourn.compiler.ir.distributions import Constant
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.simulation.census import Census, Levels
from sojourn.runtime.simulation.experiment import Experiment
from sojourn.runtime.simulation.job import ENDLESS_HORIZON
from sojourn.runtime.simulation.kernel.lines import RANDOM
from sojourn.runtime.simulation.kernel.survey import BANDS, EARLY, LATE
from sojourn.runtime.simulation.unseen import lattices

PERIOD = -1
"""In place of an event, for the model's period, which is a constant cycle like any other."""
_LEAST_FIRINGS = 2
"""In a run. A clock that fires less often is left to the probes of rare events."""
_LEAST_CYCLES = 32
"""In a run, for a period to be measured and for a random delay to make a phase uniform."""
_BEATS = 8
"""A run must hold this many, so that its random offset is spread over whole beats."""
_HARMONICS = 32
_WIDEST_RATIO = 1000
"""Periods are compared with the ratios p / q for q and p up to these. The overlap of two cycles varies with
their phase by about 1 / (p q)."""
_ENOUGH_SHOCKS = 12.0
"""A shock that shifts a phase uniformly adds 1/12 to its spread. A cycle that stays constant through this
many is not shifted by them."""
_BUNCHED = 0.25
"""If half of the runs lie within this share of a period of their median, the spread is put no higher."""
_ROUNDING = 1e-13
"""The relative error that rounding alone leaves in a measured period."""
_STANDARD_ERRORS = 4
"""Of the fitted period, in the bound on its error."""
_FINE_SLIP = 1e-3
"""Constant cycles that slip by less of a period each time round take all phases alike."""
_STREAMS = 2**20 + 2
"""The first number of the key of the look at the start, which no other run has."""


class Cycle(NamedTuple):
    """A line that lasted a whole run, as seen in the firings of one of its clocks.

    A *line* is a succession of clocks, each started by the firing of the one before (see kernel/lines.py).
    """

    event: int
    is_constant: bool
    period: float
    doubt: float
    """A bound on the relative error of the period."""
    spread: float
    """The variance of the phase at the end of a run, in periods squared. At 1 the first harmonic has fallen
    to exp(-2 pi^2 / 8) = 8% by the end of the warm-up, and averages 0.5% over the rest."""


class Lag(NamedTuple):
    """How many times longer the runs must be for the cycles of these events to drift apart."""

    factor: float
    events: tuple[int, ...] = ()


class Cycles:
    """The cycles of one round of runs that have not forgotten their phase."""

    def __init__(self, experiment: Experiment, influence: Influence, census: Census, horizon: float) -> None:
        self._influence = influence
        self._chance_firings = _chance_firings(experiment, census)
        self._shocks: dict[int, float] = {}
        self._experiment = experiment
        self._census = census
        self._horizon = horizon
        self._fired = np.array([run.fired for run in census.runs], float)
        self._last = np.array([run.last_fired for run in census.runs])
        self._fits: dict[int, _Fit] = {}
        self._by_run = [self._slow_cycles(run.lines.tolist()) for run in census.runs]

    def lag(self, cone: Cone) -> Lag:
        """The lag of the cone's cycles in the second worst run, since in one a line may last by luck."""
        together = [tuple(each for each in run if each.event in cone.events) for run in self._by_run]
        period = self._experiment.period
        binding = (Cycle(PERIOD, True, period, _ROUNDING, 0.0),) if period else ()
        lags = {cycles: self._lag(cycles + binding) for cycles in set(together)}
        return sorted(lags[cycles] for cycles in together)[-2]

    def independent_parts(self, cone: Cone) -> list[frozenset[int]]:
        """Sets of events that can each be delayed at will without changing the long run; or none.

        Cycles that nothing outside them affects are independent, and in the long run so are their phases,
        unless both are constant. A delay is a pure shift in time if only clocks are running at the start,
        and nothing reads `time`. What the cycles drive must be seen to vary, or it might hold a memory of
        the start.
        """
        together = [[each for each in run if each.event in cone.events] for run in self._by_run]
        cycles = {each.event: each for each in itertools.chain(*together)}
        if self._experiment.varying:
            return []
        if any(lattices.is_picked(self._experiment.instance, each) for each in cone.events):
            return []
        part_of = {event: self._influence.cone_of_event(event).events for event in cycles}
        parts = set(part_of.values())
        if any(one & other for one, other in itertools.combinations(parts, 2)):
            return []
        if any(len({part_of[each.event] for each in run}) < len(run) for run in together):
            return []
        if not Levels(self._census).variance[list(cone.variables)].all() or not self._start_waits(parts):
            return []
        constant = {part_of[event]: each for event, each in cycles.items() if each.is_constant}
        slips = [_slip(*pair) for pair in itertools.combinations(constant.values(), 2)]
        if any(self._horizon * slip.rate < _BEATS for slip in slips):
            # Three constant cycles can keep a relation among their phases that no two of them show.
            if len(slips) > 1 or slips[0].share > _FINE_SLIP:
                return []
        else:
            parts -= set(constant)
        return sorted(parts, key=min)

    def too_few(self, cone: Cone) -> float:
        """How many times longer the runs must be to hold enough of each cycle in the cone."""
        periods = [each.period for run in self._by_run for each in run if each.event in cone.events]
        return _LEAST_CYCLES * max(periods, default=0.0) / self._horizon

    def _start_waits(self, parts: set[frozenset[int]]) -> bool:
        """Whether only clocks run at the start within these parts, so that a delay only shifts them."""
        step = self._experiment.run((_STREAMS,), 1, ENDLESS_HORIZON, 1, 1)[0].step
        unclocked = frozenset[int]().union(*parts).difference(self._experiment.clock_events)
        return not (step.rate * step.copies)[list(unclocked)].any()

    def _slow_cycles(self, held: list[list[int]]) -> list[Cycle]:
        """One run's cycles, from the events and lines of the clocks that were running at its end."""
        lines_of: dict[int, set[int]] = defaultdict(set)
        for event, line in held:
            lines_of[event].add(line | RANDOM)
        on_line: dict[int, list[Cycle]] = defaultdict(list)
        for event, line in held:
            if line > RANDOM and self._fired[:, event].mean() >= _LEAST_FIRINGS:
                period, doubt, spread = self._fit(event)
                # The firings of several copies add up, and so do the variances of their counts.
                copies = len(lines_of[event])
                cycle = Cycle(event, not line & RANDOM, period * copies, doubt, spread / copies)
                shocks = self._shocks_to(event) if cycle.is_constant else 0.0
                if 0 < shocks < _ENOUGH_SHOCKS:
                    cycle = cycle._replace(is_constant=False, spread=shocks / _ENOUGH_SHOCKS)
                on_line[line | RANDOM].append(cycle)
        steadiest = (
            min(cycles, key=lambda each: (not each.is_constant, each.spread * each.period**2))
            for cycles in on_line.values()
        )
        slow = [each for each in steadiest if each.spread < 1]
        # A clock that picks its times has soon lost its own rhythm, but it stays on their grid.
        for event in lines_of.keys() - {each.event for each in slow}:
            if grid := lattices.grid_of(self._experiment.instance, self._influence, event):
                slow.append(Cycle(event, True, grid, _ROUNDING, 0.0))
        return sorted(slow)

    def _shocks_to(self, event: int) -> float:
        """How often in a run something random is due that might shift this event's cycle."""
        if event not in self._shocks:
            sources = list(self._influence.cone_of_event(event).events)
            self._shocks[event] = float(self._chance_firings[sources].sum())
        return self._shocks[event]

    def _fit(self, event: int) -> "_Fit":
        if event not in self._fits:
            self._fits[event] = _regression(self._fired[:, event], self._last[:, event])
        return self._fits[event]

    def _lag(self, cycles: tuple[Cycle, ...]) -> Lag:
        """The largest that any pair of these cycles needs."""
        if len(cycles) < 2:
            return Lag(0.0)
        constant = [each for each in cycles if each.is_constant]
        lags = [
            Lag(_BEATS / (self._horizon * _slip(one, other).rate), (one.event, other.event))
            for one, other in itertools.combinations(set(constant), 2)
        ]
        # The steadiest cycle is the reference against which the others must go round.
        first, *others = sorted(cycles, key=lambda each: (not each.is_constant, each.spread))
        for each in others:
            if not each.is_constant:
                lags.append(Lag(1 / max(each.spread, _ROUNDING), (first.event, each.event)))
            elif each.doubt + first.doubt == math.inf:
                lags.append(Lag(_LEAST_CYCLES * each.period / self._horizon, (first.event, each.event)))
        return max(lags, default=Lag(0.0))


def _chance_firings(experiment: Experiment, census: Census) -> Floats:
    """By event: how often in a run it is due at a random time."""
    firings = np.zeros(len(experiment.instance.flat.events))
    for cell, exposure in census.exposures().items():
        if cell // BANDS < len(firings):
            firings[cell // BANDS] += exposure[EARLY] + exposure[LATE]
    fired = census.fired()
    for event in experiment.clock_events:
        firings[event] = 0.0 if isinstance(experiment.instance.laws[event], Constant) else fired[event]
    return firings / (census.scale * len(census.runs))


class _Fit(NamedTuple):
    """As in `Cycle`."""

    period: float
    doubt: float
    spread: float


def _regression(counts: Floats, times: Floats) -> _Fit:
    """The least-squares line through each run's number of firings and the time of its last."""
    period = float(times.mean() / counts.mean())
    most_spread = math.inf if _are_scattered(counts, times) else _BUNCHED
    counts = counts - counts.mean()
    times = times - times.mean()
    if counts @ times > 0:
        period = float(counts @ times / (counts @ counts))
    variance = float(np.mean((times - period * counts) ** 2))
    doubt = math.inf
    if counts.any():
        doubt = _ROUNDING + _STANDARD_ERRORS * math.sqrt(variance / (counts @ counts)) / period
    spread = min(most_spread, variance / period**2) if period else math.inf
    return _Fit(period, doubt, spread)


def _are_scattered(counts: Floats, times: Floats) -> bool:
    """Whether most runs are out of step, rather than a few that a long stop has set far back."""
    period = np.median(times / np.maximum(counts, 1))
    lateness = times - period * counts
    return bool(np.median(np.abs(lateness - np.median(lateness))) > _BUNCHED * period)


class _Slip(NamedTuple):
    rate: float
    """Beats in a unit of time; infinite if there is no beat."""
    share: float
    """Beats in a period of the longer cycle."""


def _slip(one: Cycle, other: Cycle) -> _Slip:
    """The slowest beat between harmonics of two constant cycles."""
    short, long = sorted((one.period, other.period))
    multiples = long / short * np.arange(1, _HARMONICS + 1)
    multiples = multiples[multiples < _WIDEST_RATIO]
    gaps = np.abs(multiples - np.round(multiples))
    if not len(gaps) or (gaps <= multiples * (one.doubt + other.doubt)).any():
        return _Slip(math.inf, math.inf)
    return _Slip(float(gaps.min() / long), float(gaps.min()))
