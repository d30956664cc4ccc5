"""The allowance for durations that the runs never met, or did not see to their end.

Lengths that were never met get the rule of three, as states do in `states.py`.

A long run counts the durations that end after its warm-up, whenever they began. Those that it so takes over
from the warm-up make up exactly for those that are under way at its end, as long as none is older than the
warm-up. Older ones are *stragglers*, such as the jobs that last come, first served keeps at the bottom. Each
is a bias, of up to the most that a duration of its age could add.

A run in which none ends after the warm-up is taken to be in a closed class where they have a rate of 0, and
so to have no stragglers. If runs could get stuck like that at any time, the others would show it.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from sojourn.runtime.measures.requests import LengthRequest
from sojourn.runtime.simulation import intervals
from sojourn.runtime.simulation.durations import shapes
from sojourn.runtime.simulation.durations.roster import Timed
from sojourn.runtime.simulation.intervals import RULE_OF_THREE
from sojourn.runtime.simulation.kernel.jobs.lengths import ENDED, LONGEST, SQUARES, SUM
from sojourn.runtime.simulation.tallying import Sample, Tangent
from sojourn.runtime.simulation.unseen import ranges
from sojourn.runtime.simulation.unseen.probes import MARGIN
from sojourn.runtime.simulation.unseen.states import allowing_for_few

_POINTS = 5
"""Across the lengths that were seen, besides the marks and the middles between them."""
_ROUNDING = 1e-12
"""A variance below this share of the mean square is the rounding of long sums."""

_Slopes = Mapping[LengthRequest, float]


class UnseenLengths:
    """For one watch, in one study's runs."""

    def __init__(self, sample: Sample, runs: Sequence[Timed], watch: int) -> None:
        self._sample = sample
        self._moments = np.array([run.moments[watch] for run in runs])
        stragglers = np.array([run.stragglers[watch] for run in runs])
        self._stragglers, self._ages = stragglers[self._moments[:, ENDED] > 0].T
        """By run in which any duration ended."""
        self._longest = float(self._moments[:, LONGEST].max())

    @property
    def stragglers(self) -> float:
        """In all the runs."""
        return float(self._stragglers.sum())

    def samples(self, slowest: float) -> float:
        """The effective number of durations in long runs, which is `slowest` if nothing else shows it."""
        counts, sums, squares = (self._moments[:, field] for field in (ENDED, SUM, SQUARES))
        most = max(1.0, float(counts.sum()))
        slowest = min(slowest, most)
        variance = float(squares.sum() / most - (sums.sum() / most) ** 2)
        if not variance > _ROUNDING * squares.sum() / most:
            return slowest
        samples = intervals.samples_for(variance, intervals.standard_error(counts, sums), most)
        return allowing_for_few(samples, slowest, math.sqrt(variance) / self._longest)

    def in_runs(self, tangent: Tangent, slowest: float) -> float:
        """The 95% bound on what lengths that long runs never met could add to the value."""
        samples = self.samples(slowest)
        slopes = _slopes(tangent)
        rate = self._sample.mean(LengthRequest(next(iter(slopes)).duration))
        span = self._span(slopes, 0.0, samples, self._sample.extent / samples)
        return RULE_OF_THREE * rate * span / samples

    def on_paths(self, tangent: Tangent, typical: float) -> float:
        """The same for paths, which typically last so long."""
        slopes, paths = _slopes(tangent), self._sample.extent
        centre = sum(slope * self._sample.mean(request) for request, slope in slopes.items())
        return RULE_OF_THREE * self._span(slopes, centre, paths, typical or 1.0) / paths

    def bias(self, tangent: Tangent) -> float:
        """What the stragglers could add to the value."""
        if not self.stragglers:
            return 0.0
        slopes = _slopes(tangent)
        # A straggler has yet to pass the marks beyond its age.
        lengths = [*np.linspace(0, self._ages.max(), _POINTS).tolist(), *_around_marks(slopes)]
        return MARGIN * self.stragglers * _distance(slopes, lengths, 0.0) / self._sample.extent

    def outlast(self, request: LengthRequest) -> bool:
        """Whether most runs have stragglers, and they outweigh the error of this unbounded function."""
        if 2 * np.count_nonzero(self._stragglers) <= len(self._stragglers):
            return False
        missing = self.stragglers * abs(shapes.weight(request, float(np.median(self._ages))))
        error = self._sample.standard_error(request) * self._sample.extent
        return shapes.degree(request) > 0 and not missing <= error

    def _span(self, slopes: _Slopes, centre: float, samples: float, scale: float) -> float:
        """How far from the centre one duration's weight could be, as in `ranges.unseen_span`."""
        marked = _around_marks(slopes)
        longest = self._longest
        seen = [*np.linspace(0, longest, _POINTS).tolist(), *(each for each in marked if each <= longest)]
        span = _distance(slopes, seen, centre)
        size = max(abs(centre), *(_distance({each: slope}, seen, 0.0) for each, slope in slopes.items()))
        if span > ranges.FLAT * size:
            for extension in ranges.EXTENSIONS[1:]:
                discount = max(1.0, samples) ** (-ranges.TAIL_DECAY * extension)
                span = max(span, discount * _distance(slopes, [(1 + extension) * longest], centre))
            return span
        # The weight is the same for all the lengths that were seen, so it is followed until it changes.
        span = _distance(slopes, marked, centre)
        for doubling in range(ranges.MOST_DOUBLINGS):
            if span > ranges.FLAT * size:
                break
            span = _distance(slopes, [2.0 ** (doubling + 1) * (longest or scale)], centre)
        return span


def _slopes(tangent: Tangent) -> _Slopes:
    return {request: slope for request, slope in tangent.slopes.items() if isinstance(request, LengthRequest)}


def _around_marks(slopes: _Slopes) -> list[float]:
    """The marks, and a length in each gap and after the last."""
    marks = sorted({mark for request in slopes for mark in shapes.marks(request)})[:-1]
    return [*marks, *((low + high) / 2 for low, high in itertools.pairwise([*marks, 3 * marks[-1]]))]


def _distance(slopes: _Slopes, lengths: list[float], centre: float) -> float:
    """The furthest from the centre that the influence function gets at these lengths."""
    values = (sum(slope * shapes.weight(each, at) for each, slope in slopes.items()) for at in lengths)
    return max((abs(value - centre) for value in values if math.isfinite(value)), default=0.0)
