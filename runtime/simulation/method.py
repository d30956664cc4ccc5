"""Answers questions by simulation, running on until the intervals are narrow enough or the cap is reached."""

import abc
import math
from collections.abc import Callable

import numpy as np

from sojourn.compiler import progress
from sojourn.compiler.instance import Instance
from sojourn.compiler.native.types import Floats
from sojourn.compiler.terms import Term
from sojourn.grammar.diagnostics import SojournError, SolveError
from sojourn.runtime.options import Options
from sojourn.runtime.requests import Bound, Estimate, Question, unstable
from sojourn.runtime.simulation import engine, intervals
from sojourn.runtime.simulation.engine import BATCHES
from sojourn.runtime.simulation.experiment import Experiment, Tally
from sojourn.runtime.simulation.job import Outcome
from sojourn.runtime.simulation.tallies import AT, COUNT, FIRINGS, REACH, TIME_AVERAGE, TOTAL

RUNS = 32
_PILOT_EVENTS, _PILOT_PATHS = 2000, 8
_MOST_RUNS = 16_384
_SEARCH_SHARE = 0.05
"""The part of the cap that is spent on looking for something that has never been seen."""

Replies = dict[Question, Estimate | SojournError]


def simulate(
    instance: Instance, questions: list[Question], options: Options, shortfall: Callable[[Replies], float]
) -> Replies:
    """`shortfall` tells how many times too wide the measures' intervals are, given some of the replies."""
    for variable in instance.flat.variables:
        if variable.kind == "real":
            raise SolveError.at(
                variable.span,
                f"`{variable.label}` is real, so there are no events to simulate",
                "use --method diffusion",
            )
    long_run = [
        q for q in questions if q.query.kind in ("mean", "var", "quantile", "freq") and q.time is None
    ]
    groups = ((_LongRuns, long_run), (_Paths, [q for q in questions if q not in long_run]))
    studies = [study(instance, chosen, options) for study, chosen in groups if chosen]
    replies: Replies = {}
    with progress.task("Simulating") as update:
        active, factors = list(studies), dict.fromkeys(studies, 0.0)
        while active:
            for study in list(active):
                left = options.max_events - sum(each.experiment.events for each in studies)
                if not study.extend(factors[study], left // len(active)):
                    active.remove(study)
                replies.update(study.replies)
                update(options.max_events - left, None)
            for study in list(active):
                others = {
                    q: reply._replace(error=0.0)
                    for q, reply in replies.items()
                    if q not in study.replies and isinstance(reply, Estimate)
                }
                known = {
                    q: reply._replace(error=0.0)
                    if isinstance(reply, Estimate) and reply.note == intervals.UNSEEN
                    else reply
                    for q, reply in study.replies.items()
                }
                factors[study] = study.growth(shortfall(others | known))
                if not factors[study]:
                    active.remove(study)
    return replies


class _Study(abc.ABC):
    def __init__(
        self, instance: Instance, questions: list[Question], options: Options, watched: list[Tally]
    ) -> None:
        self._needs = {question: self._tallies_for(question) for question in questions}
        tallies = list({tally: None for needed in (watched, *self._needs.values()) for tally in needed})
        self._position = {tally: i for i, tally in enumerate(tallies)}
        self.experiment = Experiment(instance, tallies, options)
        self.replies: Replies = {}
        self.rounds = 0

    @abc.abstractmethod
    def _tallies_for(self, question: Question) -> list[Tally]: ...

    @abc.abstractmethod
    def extend(self, factor: float, events: int) -> bool:
        """Do about `factor` times the work so far, within `events`; False if no more can be done."""

    def growth(self, shortfall: float) -> float:
        """How many times more work is wanted; 0 for none. The first round is only ever a pilot."""
        if shortfall > 1 or self.rounds < 2:
            return min(64.0, max(2.0, 1.3 * shortfall**2))
        unseen = any(
            isinstance(reply, Estimate) and reply.note == intervals.UNSEEN for reply in self.replies.values()
        )
        return (
            8.0
            if unseen
            and self.rounds < 5
            and self.experiment.events < _SEARCH_SHARE * self.experiment.options.max_events / 8
            else 0.0
        )

    def _reply_all(
        self, outcomes: list[Outcome], estimate: Callable[[Question, list[int]], Estimate | SojournError]
    ) -> None:
        for question, tallies in self._needs.items():
            positions = [self._position[tally] for tally in tallies]
            fault = next(
                filter(None, (self.experiment.fault(position, outcomes) for position in positions)), None
            )
            self.replies[question] = fault or estimate(question, positions)

    def _past_cap(self, what: str) -> SolveError:
        return SolveError.at(
            None,
            f"{what} within the limit on simulated events, {self.experiment.options.max_events:,}",
            "raise it with --max-events",
        )


def _moment_tallies(question: Question, tally: Tally) -> list[Tally]:
    kind = question.query.kind
    return [tally, tally.squared()] if kind == "var" else [tally._replace(histogram=kind == "quantile")]


class _Paths(_Study):
    """Measures that look at the process from its start: each run adds up many short paths."""

    def __init__(self, instance: Instance, questions: list[Question], options: Options) -> None:
        super().__init__(instance, questions, options, [])
        self._outcomes: list[list[Outcome]] = []
        self._paths = 0

    def _tallies_for(self, question: Question) -> list[Tally]:
        kind = {"count": COUNT, "total": TOTAL, "reach": REACH, "survive": REACH}.get(question.query.kind, AT)
        time = math.inf if question.time is None else question.time
        return _moment_tallies(
            question,
            Tally(
                kind, question.x, question.query.events, question.target, question.avoid, time, question.start
            ),
        )

    def extend(self, factor: float, events: int) -> bool:
        paths = _PILOT_PATHS
        if self.rounds:
            paths = int(self._paths * min(factor - 1, 0.8 * events / self.experiment.events))
        outcomes = (
            self.experiment.run((0, self.rounds), RUNS, 0.0, paths, max(1, events // RUNS))
            if paths > self._paths // 4
            else []
        )
        if not outcomes or any(outcome.status != engine.FINISHED for outcome in outcomes):
            if not self.rounds:
                self.replies = dict.fromkeys(self._needs, self._past_cap("the paths did not end"))
            return False
        self._outcomes.append(outcomes)
        self._paths += paths
        self.rounds += 1
        self._reply_all(outcomes, self._estimate)
        return True

    def _estimate(self, question: Question, positions: list[int]) -> Estimate:
        if question.query.kind == "quantile":
            by_run = zip(*self._outcomes, strict=True)
            return intervals.quantile_of(
                [np.hstack([each.histograms[positions[0]] for each in run]) for run in by_run], question.level
            )
        sums = (
            np.array([[each.sums[0, positions] for each in outcomes] for outcomes in self._outcomes])
            .sum(axis=0)
            .T
        )
        if question.query.kind == "survive":
            sums = self._paths - sums
        if np.isinf(sums).any():
            return intervals.mean_of("paths", sums[0], 0.0)
        scale = question.time if question.query.kind == "total" and question.time else 1
        return intervals.moments_of(
            "paths", np.full(RUNS, float(self._paths)), list(sums), 3 * scale / (RUNS * self._paths)
        )


class _LongRuns(_Study):
    """Long-run measures.

    Runs are independent and all begin at the start, so several closed classes are weighed rightly.
    """

    def __init__(self, instance: Instance, questions: list[Question], options: Options) -> None:
        levels = [
            Tally(TIME_AVERAGE, Bound(Term("var", kind="int", value=v), (), instance.constants))
            for v in instance.unbounded
        ]
        super().__init__(instance, questions, options, levels)
        self._runs, self._horizon, self._cost = RUNS, 0.0, 0
        self._drifting, self._absorbed = False, False
        self._apart = 0
        """For how many rounds the runs have differed by more than their own batches explain."""
        self._levels: list[Floats] = []

    def _tallies_for(self, question: Question) -> list[Tally]:
        events = question.query.events
        if question.query.kind == "freq":
            return [Tally(FIRINGS, None, events)]
        tallies = _moment_tallies(
            question, Tally(TIME_AVERAGE if events is None else FIRINGS, question.x, events)
        )
        return tallies if events is None else [*tallies, Tally(FIRINGS, None, events)]

    def growth(self, shortfall: float) -> float:
        if self._drifting or self._rising() is not None:
            return max(4.0, super().growth(shortfall))
        if self._absorbed and shortfall <= 1 and self.rounds > 1:
            return 0.0
        # Runs that stay apart need company, not length; a short round shows whether they do.
        return min(super().growth(shortfall), 3.0 if self._apart == 1 else math.inf)

    def extend(self, factor: float, events: int) -> bool:
        if not self.rounds:
            pilot = self.experiment.run((1,), 8, 1e300, 1, max(2, min(_PILOT_EVENTS, events // (8 * RUNS))))
            self._horizon = (
                float(np.median([each.time * (4 if each.absorbed else 1) for each in pilot])) or 1.0
            )
        else:
            factor = min(factor, 0.9 * events / self._cost)
            if factor < 1.5 or self.rounds > 60:
                return self._give_up()
            if (self._apart >= 2 or self._absorbed) and not self._drifting and self._rising() is None:
                if self._runs == _MOST_RUNS:
                    return False
                self._runs = min(_MOST_RUNS, int(self._runs * factor))
            else:
                self._horizon *= factor
        outcomes = self.experiment.run(
            (2, self.rounds), self._runs, self._horizon, 1, max(1, 2 * events // self._runs)
        )
        if any(outcome.status != engine.FINISHED for outcome in outcomes):
            self._drifting |= not self.rounds
            return self._give_up()
        self.rounds += 1
        self._cost, self._absorbed = (
            sum(each.events for each in outcomes),
            all(each.absorbed for each in outcomes),
        )
        self._analyse(outcomes)
        return True

    def _analyse(self, outcomes: list[Outcome]) -> None:
        batches = np.array([outcome.sums for outcome in outcomes])
        warm_up = _warm_up(batches)
        kept, runs = batches[:, warm_up:], len(outcomes)
        trend = kept[:, -(kept.shape[1] // 2) :].mean(axis=1) - kept[:, : kept.shape[1] // 2].mean(axis=1)
        noise = 1e-9 * np.abs(kept).mean(axis=(0, 1))
        self._drifting = bool(
            (np.abs(trend.mean(axis=0)) > 3.5 * trend.std(axis=0) / math.sqrt(runs) + noise).any()
        )
        apart = kept.mean(axis=1).std(axis=0) > 3 * kept.std(axis=1).mean(axis=0) + noise
        self._apart = self._apart + 1 if apart.any() else 0
        length = self._horizon * (BATCHES - warm_up) / BATCHES
        self._levels.append(kept[:, :, : len(self.experiment.instance.unbounded)].sum(axis=1) / length)
        sums, group = kept.sum(axis=1).T, f"runs {self.rounds}"

        def estimate(question: Question, positions: list[int]) -> Estimate | SojournError:
            if question.query.kind == "freq":
                return intervals.mean_of(group, sums[positions[0]] / length, 3 / (runs * length))
            weights = sums[positions.pop()] if question.query.events is not None else np.full(runs, length)
            if not weights.any():
                return SolveError.at(
                    question.query.span, "the event of `seen_by` was not seen to fire in the long run"
                )
            if question.query.kind == "quantile":
                return intervals.quantile_of(
                    [outcome.histograms[positions[0]] for outcome in outcomes], question.level
                )
            return intervals.moments_of(group, weights, list(sums[positions]), 3 / (runs * kept.shape[1]))

        self._reply_all(outcomes, estimate)

    def _rising(self) -> int | None:
        """An unbounded variable whose mean has grown with the length of the runs."""
        if len(self._levels) < 2:
            return None
        instance, (before, now) = self.experiment.instance, self._levels[-2:]
        rise = now.mean(axis=0) - before.mean(axis=0)
        noise = np.hypot(*(each.std(axis=0) / math.sqrt(len(each)) for each in (before, now)))
        risen = np.flatnonzero(rise > np.maximum(2 * noise, 0.1 * np.abs(now.mean(axis=0))))
        return instance.unbounded[risen[0]] if len(risen) else None

    def _give_up(self) -> bool:
        rising = self._rising()
        if rising is not None:
            failure: SolveError = unstable(
                self.experiment.instance.flat.variables[rising], "keeps rising in the simulated runs"
            )
            self.replies = dict.fromkeys(self._needs, failure)
        elif self._drifting:
            self.replies = dict.fromkeys(
                self._needs, self._past_cap("the simulation did not reach a steady state")
            )
        return False


def _warm_up(batches: Floats) -> int:
    """The batches to drop, two or more: those without which the mean is most precise (White's MSER)."""
    means = batches.mean(axis=0)
    scores = np.array([means[first:].var(axis=0) / (BATCHES - first) for first in range(BATCHES // 2 + 1)])
    return int(max(2, np.median(scores.argmin(axis=0)), (scores > 2 * scores.min(axis=0)).sum(axis=0).max()))
