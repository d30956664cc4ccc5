"""Measures what a seldom taken branch would do to the tallies, by making it happen.

A probe is a pair of short runs from one witness on one random stream: the first is forced to take the branch,
and the second is not. The difference of their tallies is the effect of one occurrence, and to first order a
measure is off by that effect times the occurrences that the runs lacked (Reiman and Simon, 1989). Probes are
surveyed like any run, so what only becomes possible after a rare branch is probed in its turn.
"""

import abc
import math
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from sojourn.compiler.analysis.influence import Cone
from sojourn.grammar.base.array_types import Floats
from sojourn.runtime.simulation.census import Census
from sojourn.runtime.simulation.experiment import Experiment
from sojourn.runtime.simulation.job import Outcome
from sojourn.runtime.simulation.kernel import engine
from sojourn.runtime.simulation.unseen.branches import Branch, long_tails, seldom_taken

PAIRS = 8
"""Of probes for each branch: enough to see how its effect varies."""
ENOUGH = 64
"""A branch that was due this often has shown its effect in the spread of the runs."""
MARGIN = 2.0
"""A bias is there for sure, and its size comes from a few probes, so twice as much is allowed."""
LEAST_BUDGET = 4_000_000
"""Events that probes may always spend; beyond that, as many as the runs that they check."""
_MOST_ROOTS = 24
"""Branches of the runs themselves that are probed in a round. With more, a few stand for each family."""
_MOST_PROBED = 64
"""In all, with those that probes open."""
_DEEPEST = 3
"""Rare branches in a row. Each further one makes the whole rarer still."""
_SHORTER = 4
"""A tail is probed at two times, this factor apart."""
_SURELY_SEEN = 4
"""A branch that is due this often is absent from the runs with a chance of only 2%."""
_MOST_TAILS = 2
"""Of one family. Their tails have one shape."""
_POOLED = 16.0
"""A family that was due this often has been seen as a whole, whichever of its members fired."""
_STREAMS = 2**20
"""The first number of a probe's key, which no run has."""


class Effect(NamedTuple):
    """What a branch does to the tallies, and how many of its occurrences the runs may have missed."""

    branch: Branch
    """The branch of the runs themselves, to which the effect is traced."""
    changes: Floats
    """By pair and tally: what one occurrence adds to the sum over all runs."""
    missed: float
    """The occurrences that the runs may lack altogether: a bias."""
    scatter: float
    """The occurrences by which the runs' own spread may understate the 95% interval."""
    extent: float
    """The time, or the number of paths, that one occurrence disturbs."""
    lasts: bool = False
    """Whether it outlasts a run."""
    is_known: bool = True
    """False if the probes could not follow it to its end."""
    is_steady: bool = False
    """Whether it is a change of the long-run level, of which each pair is a noisy reading."""


class Lead(NamedTuple):
    """A branch to probe. Its counts are those in the runs, though its witnesses may come from probes."""

    branch: Branch
    census: Census
    root: Branch
    depth: int = 1
    alike: float = 1.0
    """How many members of its family it stands for."""
    is_needed: bool = False
    """Whether the answer is unknown without it."""
    is_pooled: bool = False
    """Whether its family was seen as a whole, so that its members' absences and excesses tend to cancel."""


class Pairs(NamedTuple):
    """The probes that were made to take a branch, and those with the same random numbers that were not."""

    forced: list[Outcome]
    controls: list[Outcome]

    def changes(self, first_batch: int = 0) -> Floats:
        """By pair and tally. Infinity on both sides counts as no change."""
        forced, controls = (np.array([each.sums[first_batch:].sum(axis=0) for each in side]) for side in self)
        changes: Floats = np.zeros_like(forced)
        np.subtract(forced, controls, out=changes, where=forced != controls)
        return changes


class OutOfEvents(Exception):
    """A probe did not end within the events allowed."""


class Prober(abc.ABC):
    """Probes the branches of one round of runs."""

    def __init__(self, experiment: Experiment, cone: Cone, census: Census, events: int) -> None:
        self.experiment = experiment
        self.cone = cone
        self.census = census
        self.budget = max(LEAST_BUDGET, events)
        self._reserve = self.budget // 2
        """Kept for the branches without which there is no answer."""
        self.cells = set(census.exposures())
        self._probes = 0

    @abc.abstractmethod
    def follow(self, lead: Lead) -> tuple[list[Effect], list[Lead]]:
        """The effects of a branch, and the further branches that it opens."""

    def effects(self, branches: list[Branch]) -> list[Effect]:
        """The effects of these branches and of what they lead to, breadth first."""
        pending = deque(self._roots([each for each in branches if each.event in self.cone.events]))
        all_effects: list[Effect] = []
        followed = 0
        while pending:
            lead = pending.popleft()
            is_spent = followed >= _MOST_PROBED or (self.budget < self._reserve and not lead.is_needed)
            if lead.depth > _DEEPEST or (lead.depth > 1 and is_spent):
                if lead.is_needed:
                    all_effects.append(_unknown(lead))
                continue
            followed += 1
            try:
                effects, leads = self.follow(lead)
            except OutOfEvents:
                effects, leads = [_unknown(lead)], []
            all_effects += effects
            pending += leads
        return all_effects

    def _roots(self, branches: list[Branch]) -> list[Lead]:
        """If there are too many branches, the rarest of each declaration stand for the rest."""
        families: dict[object, list[Branch]] = defaultdict(list)
        for branch in branches:
            event = self.experiment.instance.flat.events[branch.event]
            outcome = self.experiment.program.outcomes[branch.outcome].span if branch.outcome >= 0 else None
            families[event.span, outcome, branch.draw >= 0, branch.tail is None].append(branch)
        most = _MOST_ROOTS if len(branches) <= _MOST_ROOTS else max(1, _MOST_ROOTS // len(families))
        leads = []
        for family in families.values():
            chosen = family[: _MOST_TAILS if family[0].tail else most]
            alike = len(family) / len(chosen)
            is_pooled = len(family) > 1 and sum(each.due for each in family) >= _POOLED
            leads += [Lead(each, self.census, each, alike=alike, is_pooled=is_pooled) for each in chosen]
        return leads

    def pairs(self, lead: Lead, horizon: float, length: float = 0.0) -> Pairs | None:
        """Probes that last for `horizon`, or paths if it is 0. `length` is the time forced on a long clock.

        A forced step can break a rule of the model that the runs never would, and such a pair is left out.
        """
        witnesses = lead.census.witnesses(lead.branch.cell, PAIRS)
        pairs = Pairs([], [])
        self._probes += 1
        for i in range(PAIRS if witnesses else 0):
            starts = lead.branch.starts(self.experiment, witnesses[i % len(witnesses)], length)
            # One probe that never ends must leave events for the others.
            allowed = max(1, self.budget // PAIRS)
            pair = [self.experiment.probe((_STREAMS, self._probes, i), s, horizon, allowed) for s in starts]
            self.budget -= sum(each.events for each in pair)
            if any(each.status in (engine.PAUSED, engine.LONG_PATH) for each in pair):
                raise OutOfEvents
            if all(each.status == engine.FINISHED for each in pair):
                pairs.forced.append(pair[0])
                pairs.controls.append(pair[1])
        return pairs if pairs.forced else None

    def opened(self, lead: Lead, pairs: Pairs, length: float, are_runs: bool) -> list[Lead]:
        """The branches that the forced probes had open and seldom took: new ones, and the same one again."""
        census = self.experiment.census(pairs.forced)
        size = len(pairs.forced)
        each_probe = (lead.branch.due + lead.branch.overdue) / size
        leads = []
        for branch in seldom_taken(self.experiment, census, size / 2, length, size if are_runs else 0):
            is_new = branch.cell not in self.cells or branch.cell == lead.branch.cell == lead.root.cell
            repeats_root = lead.depth > 1 and branch.cell == lead.root.cell
            if is_new and not repeats_root and branch.event in self.cone.events:
                scaled = branch._replace(
                    due=0.0,
                    overdue=(branch.due + branch.overdue) * each_probe,
                    late_share=lead.branch.late_share,
                    is_certain=branch.is_certain and lead.branch.is_certain,
                )
                leads.append(Lead(scaled, census, lead.root, lead.depth + 1, lead.alike))
        return leads

    def tail_effect(self, lead: Lead, longest: float, room: float) -> list[Effect]:
        """The effect of a heavy tail, from two affordable times, each probed for `room` times as long.

        An effect grows with the time as its first power (the time itself) or its second (a queue that builds
        up meanwhile), and faster for a higher power of the stays in that queue. The two probes tell which,
        and that power carries the effect out along the tail.
        """
        assert lead.branch.tail
        times, counts = lead.branch.tail
        length = min(longest, float(counts @ times**2 / (counts @ times)))
        short, long = (self.pairs(lead, room * each, each) for each in (length / _SHORTER, length))
        if not short or not long:
            return []
        with np.errstate(all="ignore"):
            growth = np.linalg.norm(long.changes(), axis=0) / np.linalg.norm(short.changes(), axis=0)
            powers = np.nan_to_num(np.log(growth) / math.log(_SHORTER))
        powers = np.clip(powers, 1.0, 1.0 + self.experiment.degrees())
        scales = counts @ (times[:, np.newaxis] / length) ** powers
        extent = room * float(counts @ times) if room else float(counts.sum())
        return [Effect(lead.root, long.changes() * scales, lead.alike, 0.0, extent)]


class PathProber(Prober):
    """For measures from the start. A probe goes on to the end of its path, so nothing outlasts it."""

    def __init__(
        self, experiment: Experiment, cone: Cone, census: Census, longest: float, typical: float
    ) -> None:
        super().__init__(experiment, cone, census, experiment.events)
        self._longest = longest
        self._typical = typical

    def all_effects(self) -> list[Effect]:
        """The effects of all seldom taken branches. A horizon cuts the longest times short."""
        branches = seldom_taken(self.experiment, self.census, ENOUGH, self._longest, 0)
        for branch in long_tails(self.experiment, self.census):
            assert branch.tail
            times, counts = branch.tail
            if times[0] < self._longest:
                branches.append(branch._replace(tail=(np.minimum(times, self._longest), counts)))
        return self.effects(branches)

    def follow(self, lead: Lead) -> tuple[list[Effect], list[Lead]]:
        """An infinite change counts as unknown unless the branch can surely be taken."""
        if lead.branch.tail:
            return self.tail_effect(lead, ENOUGH * self._typical, 0.0), []
        pairs = self.pairs(lead, 0.0)
        if not pairs:
            return [], []
        changes = pairs.changes()
        effect = effect_of(lead, changes, 1.0)
        if np.isinf(changes).any() and not lead.branch.is_certain:
            effect = effect._replace(changes=np.where(np.isinf(changes), math.nan, changes))
        return [effect], self.opened(lead, pairs, self._longest, are_runs=False)


def effect_of(lead: Lead, changes: Floats, extent: float, share: float = 1.0) -> Effect:
    """The effect of a branch that is due a Poisson number of times, with mean m; only `share` of them count.

    For m below about 4 it may not have happened at all, and m occurrences are then missing from the value.
    Otherwise up to 2 sqrt(m) of them are missing from the variance, which is 2 sqrt(2 sqrt(m)) in the
    interval. The weights below pass smoothly from the one to the other.
    """
    mean = share * lead.branch.due
    unseen = math.exp(-((mean / _SURELY_SEEN) ** 2))
    missed = mean * unseen + share * lead.branch.overdue
    scatter = 2 * math.sqrt(2 * math.sqrt(mean)) * -math.expm1(-mean / _SURELY_SEEN)
    if lead.is_pooled and lead.branch.due:
        scatter += 2 * missed
        missed = 0.0
    return Effect(lead.root, changes, lead.alike * missed, math.sqrt(lead.alike) * scatter, extent)


def _unknown(lead: Lead) -> Effect:
    return Effect(lead.root, np.zeros((0, 0)), 0.0, 0.0, 0.0, lasts=True, is_known=False)
