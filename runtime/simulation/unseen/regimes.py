"""Probes for long-run measures, where the effect of a rare branch may outlast any run.

A probe is lengthened until the forced runs are back among the others. If they stay displaced, the branch
leads to another regime. The share of time spent there is at most the rate of going in over the rate of coming
back (Little's law), and is all of it if no way back is found.
"""

import math

import numpy as np

from sojourn.compiler.analysis.influence import Cone
from sojourn.grammar.base.array_types import Flags, Floats
from sojourn.runtime.simulation.census import Census, Levels
from sojourn.runtime.simulation.experiment import Experiment
from sojourn.runtime.simulation.job import Outcome
from sojourn.runtime.simulation.kernel import survey
from sojourn.runtime.simulation.kernel.engine import BATCHES
from sojourn.runtime.simulation.kernel.tallies import ALWAYS
from sojourn.runtime.simulation.unseen.branches import Branch, long_tails, seldom_taken
from sojourn.runtime.simulation.unseen.probes import ENOUGH, MARGIN, Effect, Lead, Pairs, Prober, effect_of

EACH_RUN = 8
"""A branch that recurs this often in each run has had time to reach its balance."""
_FIRST_STEPS = 256
"""The shortest probe lasts for about this many events."""
_LONGEST_SHARE = 1 / 4
"""Of a run. An effect that lasts longer is not cleared by the warm-up."""
_DISPLACED = 4.0
"""Standard errors between the forced runs and their controls."""
_RECURRING = 0.2
"""A branch with less of its exposure after the warm-up belongs to the start; a steady one has 3/4."""
_MOST_EXITS = 8
"""Each way out of a regime costs a probe of full length, so only the likeliest are tried."""
_ROUNDING = 1e-12
"""Levels that agree this closely, relatively, differ by rounding alone."""
_LONGEST_STAY = 2.0**30
"""In probes. A regime with no known way back is taken to last so long, which keeps its effect finite."""
_QUEUE_ROOM = 4.0
"""A probe of a long time lasts this many times as long, for what built up meanwhile to clear."""


class RunProber(Prober):
    """Follows each seldom taken branch until its effect has died away, or has shown that it does not."""

    def __init__(
        self, experiment: Experiment, cone: Cone, outcomes: list[Outcome], horizon: float, kept: float
    ) -> None:
        """`kept` is the time of one run that counts, after its warm-up."""
        events = sum(each.events for each in outcomes)
        super().__init__(experiment, cone, experiment.census(outcomes), events)
        self._events = events
        self._runs = len(outcomes)
        self._horizon = horizon
        self._kept = kept
        self._longest = _LONGEST_SHARE * horizon
        self._shortest = min(self._longest, _FIRST_STEPS * horizon * len(outcomes) / events)
        self._lowest, self._highest = Levels(self.census).box()
        self._matters = np.isin(np.arange(self.census.width), list(cone.variables))

    def all_effects(self) -> list[Effect]:
        """The effects of all seldom taken branches, and of heavy tails."""
        branches = seldom_taken(
            self.experiment, self.census, EACH_RUN * self._runs, self._horizon, self._runs
        )
        branches = [each for each in branches if recurs(each) or each.due < ENOUGH]
        return self.effects(branches + long_tails(self.experiment, self.census))

    def follow(self, lead: Lead) -> tuple[list[Effect], list[Lead]]:
        if lead.branch.tail:
            return self.tail_effect(lead, self._longest / _QUEUE_ROOM, _QUEUE_ROOM), []
        length = self._shortest
        displaced = self._matters
        while True:
            pairs = self.pairs(lead, length)
            if not pairs:
                return [], []
            # One more lengthening follows the return, since a few of the runs may still be away.
            was_displaced = displaced.any()
            displaced = displaced & self._displaced(pairs)
            is_back = not displaced.any() and (length == self._shortest or not was_displaced)
            if is_back or length == self._longest:
                break
            length = min(self._longest, 4 * length)
        if displaced.any():
            return self._regime(lead, pairs, displaced)
        effect = effect_of(lead, pairs.changes(), length, lead.branch.late_share)
        return [effect], self.opened(lead, pairs, length, are_runs=True)

    def _displaced(self, pairs: Pairs) -> Flags:
        """By variable: whether the forced runs differ throughout, or any is where the runs never were."""
        forced, controls = _mean_levels(pairs.forced), _mean_levels(pairs.controls)
        gaps = forced - controls
        rounding = _ROUNDING * (1 + np.abs(controls).max(axis=0))
        differ = np.abs(gaps.mean(axis=0)) > _DISPLACED * gaps.std(axis=0) / math.sqrt(len(gaps)) + rounding
        outside = (forced < self._lowest - rounding) | (forced > self._highest + rounding)
        far = np.abs(gaps) > (self._highest - self._lowest) / 2 + rounding
        return np.asarray(differ | (outside & far).any(axis=0))

    def _regime(self, lead: Lead, pairs: Pairs, displaced: Flags) -> tuple[list[Effect], list[Lead]]:
        """The effect of the time spent in another regime, and the branches that lead on from it."""
        census = self.experiment.census(pairs.forced)
        size = len(pairs.forced)
        back_rate = self._closing_rate(pairs, displaced)
        onward = []
        exits = seldom_taken(self.experiment, census, size, self._longest, size)
        exits = [each for each in exits if each.event in self.cone.events and each.late_share > 0]
        # The branches that only this regime has are the likely ways back.
        exits.sort(key=lambda each: each.cell in self.cells)
        for place, branch in enumerate(exits):
            way_out = Lead(branch, census, lead.root, lead.depth + 1, lead.alike)
            if place < _MOST_EXITS and self._leads_back(way_out, pairs, displaced):
                back_rate += self._rate(branch, census, size)
            else:
                onward.append(way_out)
        stay = 1 / back_rate if back_rate else math.inf
        per_time = pairs.changes(BATCHES // 2) / (self._longest / 2)
        entries = lead.branch.due + lead.branch.overdue
        whole = self._runs * self._kept
        if recurs(lead.branch):
            away = min(whole, MARGIN * entries * (self._longest + stay))
            # A regime that may take over is worth runs of full length, if there are events to spare.
            is_worth_it = away == whole and self.budget >= self._events
            longer = self.pairs(lead, self._horizon) if is_worth_it else None
            if longer:
                per_time = longer.changes(BATCHES // 4) / (self._horizon * 3 / 4)
            # The durations that last through the regime are that much longer than a probe showed them.
            lengthening = max(1.0, min(stay, _LONGEST_STAY * self._longest) / self._longest)
            per_time = per_time * lengthening ** (self.experiment.degrees() - 1)
            effect = Effect(lead.root, per_time * away, lead.alike, 0.0, away, lasts=True, is_steady=True)
        else:
            away = min(whole, entries * self._kept)
            effect = effect_of(lead, per_time * self._kept, self._kept)._replace(lasts=True)
        leads = []
        for way_out in onward:
            due = (way_out.branch.due + way_out.branch.overdue) / (size * self._longest) * away
            branch = way_out.branch._replace(due=0.0, overdue=due)
            leads.append(way_out._replace(branch=branch, is_needed=stay == math.inf))
        return [effect, effect_of(lead, pairs.changes(), self._longest, lead.branch.late_share)], leads

    def _closing_rate(self, pairs: Pairs, displaced: Flags) -> float:
        """One over the time in which a steady drift, such as a long queue's, would close the gaps; or 0."""
        final = _mean_levels(pairs.forced)
        gaps = (final - _mean_levels(pairs.controls)).mean(axis=0)[displaced]
        closed = (_mean_levels(pairs.forced, survey.FIRST_HALF) - final)[:, displaced] / gaps
        if (
            closed.mean(axis=0) <= _DISPLACED * closed.std(axis=0) / math.sqrt(len(closed)) + _ROUNDING
        ).any():
            return 0.0
        return float(closed.mean(axis=0).min() / (self._longest / 2))

    def _leads_back(self, way_out: Lead, away: Pairs, displaced: Flags) -> bool:
        """Whether taking this branch undoes most of the displacement, in some of the variables."""
        pairs = self.pairs(way_out, self._longest)
        if not pairs:
            return False
        home = _mean_levels(away.controls).mean(axis=0)
        forced, controls = (np.abs(_mean_levels(side).mean(axis=0) - home) for side in pairs)
        return bool((displaced & (forced < controls / 2)).any())

    def _rate(self, branch: Branch, census: Census, size: int) -> float:
        """The rate of a way back. A clock has one only if it is never dropped before it runs out."""
        if branch.event not in self.experiment.clock_events or branch.outcome >= 0:
            return branch.due / (size * self._longest)
        if census.started()[self.experiment.clock_events.index(branch.event)] > size + branch.due:
            return 0.0
        work = census.exposures()[branch.cell][: survey.VISITS].sum()
        return float(work / self.experiment.instance.laws[branch.event].mean / (size * self._longest))


def recurs(branch: Branch) -> bool:
    """Whether the branch stays open in the long run, rather than only near the start."""
    return branch.late_share >= _RECURRING


def _mean_levels(outcomes: list[Outcome], half: int = survey.SECOND_HALF) -> Floats:
    """By run and variable: the mean over a half of the run, or the last value if no stay was sampled."""
    means = []
    for outcome in outcomes:
        assert outcome.findings
        width = len(outcome.findings.found_at) // 2
        state, sums = outcome.step.state[:width], outcome.findings.levels[:, half]
        time = sums[width + ALWAYS]
        means.append(sums[:width] / time if time else state)
    return np.array(means)
