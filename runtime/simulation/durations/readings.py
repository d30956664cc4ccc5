"""What one study's runs say of the requests about a duration."""

from collections.abc import Sequence

import numpy as np

from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.measures.functions.sampled_durations import none_seen
from sojourn.runtime.measures.requests import BoundDuration, LengthQuantileRequest, LengthRequest, NeverSeen
from sojourn.runtime.simulation.durations import shapes
from sojourn.runtime.simulation.durations.histograms import Envelope, envelope_of
from sojourn.runtime.simulation.durations.plan import Plan
from sojourn.runtime.simulation.job import Outcome
from sojourn.runtime.simulation.tallying import Sample, tally_of
from sojourn.runtime.simulation.unseen.doubts import Quantile
from sojourn.runtime.simulation.unseen.lengths import UnseenLengths


class Readings:
    """For the present runs, which may each have been made in several rounds. Queries share its work."""

    def __init__(self, plan: Plan, sample: Sample, runs: Sequence[Sequence[Outcome]]) -> None:
        self._plan = plan
        self._sample = sample
        self._runs = runs
        self._unseen: dict[BoundDuration, UnseenLengths] = {}
        self._envelopes: dict[int, Envelope | None] = {}

    def unseen(self, duration: BoundDuration) -> UnseenLengths:
        """What the runs may have missed of it."""
        if duration not in self._unseen:
            timed = [each.timed for run in self._runs for each in run if each.timed]
            self._unseen[duration] = UnseenLengths(self._sample, timed, self._plan.watches[duration])
        return self._unseen[duration]

    def quantile(self, request: LengthQuantileRequest, slowest: float | None) -> Quantile | SojournError:
        """`slowest` is as for `UnseenLengths.samples`, or None on paths, which are independent."""
        of = request.of
        position = self._sample.positions[tally_of(request)]
        if position not in self._envelopes:
            histograms = [np.hstack([each.histograms[position] for each in run]) for run in self._runs]
            self._envelopes[position] = envelope_of(histograms)
        envelope = self._envelopes[position]
        kept = self._sample.mean(LengthRequest(of.duration, time=of.time)) * self._sample.extent
        if envelope is None:
            if kept and of.given:
                return NeverSeen.at(of.given.term.span, "this `given` was not seen to hold")
            return none_seen(of.duration.duration)
        share = min(1.0, envelope.size / kept) if of.given and kept else 1.0
        unseen = self.unseen(of.duration)
        samples = envelope.size
        if slowest is not None:
            samples = min(samples, envelope.lower.samples() or share * unseen.samples(slowest))
        extent = share * self._sample.extent
        return Quantile(
            envelope, request.level, shapes.ends(of), samples, extent, unseen.stragglers / envelope.size
        )
