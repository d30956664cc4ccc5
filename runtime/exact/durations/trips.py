"""What the cut-offs leave out of a stay or a spell.

The whole process is the one that was cut off, with a trip past the cut-offs in the place of each undone step.
With p for the share of the time on trips, and f for their rate, a trip lasts p / f. That is also about the
time to come down by one level, so the two processes differ for about h p / f after it, where h is the height
of the cut-offs. The durations that feel a trip are those that

    begin during it, at a rate of up to p b;   are under way as it begins, f m;   or begin after it, h p b,

where b is the greatest rate of births in any node, and m the most that are under way at once. So do the jobs
that the undone step itself brings. Each changes an answer by at most its stake. For a moment, it is taken to
last as long as a typical one, and the climb and the descent besides. If a trip may change the closed class in
which the long run is spent, all are at stake.

p is not read from the process that was cut off. It is a long-run measure of the whole model, for which all
levels are solved or probed. So a second mode counts in full, and an unstable model is refused as for a mean.
For a moment of order k, a level counts as its height to the power 2k, since without a drift it takes the
square of the height to come down.
"""

import copy
import functools
import math

import numpy as np

from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.magnitudes import values_in
from sojourn.compiler.ir.terms import Term
from sojourn.compiler.markov.following.followed import Followed
from sojourn.compiler.markov.graph import add_up
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.chain import TruncatedChain
from sojourn.runtime.exact.durations import levels
from sojourn.runtime.exact.durations.levels import ROUGH, ROUGH_SCALE, Ask, Level
from sojourn.runtime.exact.durations.problem import Cut
from sojourn.runtime.exact.durations.profile import Profile
from sojourn.runtime.exact.durations.rounds import Risk, fastest_rate, firing_rate, may_be_infinite, stake
from sojourn.runtime.exact.finite.crowding import Crowding
from sojourn.runtime.exact.finite.problem import FiniteProblem, Truncated
from sojourn.runtime.exact.finite.solver import solve_finite
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.unbounded.beyond.exits import exits_of, states_of
from sojourn.runtime.exact.unbounded.beyond.left_out import PROBED, LeftOut
from sojourn.runtime.exact.unbounded.beyond.outlook import Outlook
from sojourn.runtime.exact.unbounded.beyond.survey import Survey
from sojourn.runtime.measures.requests import BoundDuration, DurationRequest, Request

_SURPRISE = 100.0
"""So many times more past a cut-off than the levels inside suggest shows that something is hidden there."""
_USUAL_POWERS = (2, 4)
"""Of a level's height: those for a mean and a variance."""
_SAFETY = 2.0
"""Births go on growing past the cut-offs, and a batch may begin more durations than were under way."""


def refuse_if_unstable(chain: TruncatedChain, ask: Ask) -> None:
    """Raise the refusal that a mean would get, before any cut-off is raised in vain."""
    requests = [Request("steady", Level.of(chain, v).past(0), compared_with=1.0) for v in chain.cuts]
    for answer in ask(requests, ROUGH):
        if isinstance(answer, SojournError):
            raise answer


def _probing_first(chain: TruncatedChain, effort: Effort, ask: Ask, foreseen: list[Request]) -> Ask:
    """An `Ask` that solves only up to the present cut-offs, if probes can speak for the levels past them.

    The `foreseen` requests share the first solution.
    """
    chain = copy.copy(chain)

    # An iterative solver resolves only the states that earn something, so the top levels are asked about too.
    tops = [Level.of(chain, variable) for variable in chain.cuts]
    watched = [Request("steady", top._replace(height=top.height - 1).past(0)) for top in tops]
    solved: dict[Request, Truncated | SojournError] = {}

    def probed(requests: list[Request], tolerance: float) -> list[Estimate | SojournError]:
        survey = Survey(chain, requests)
        if any(request not in solved for request in requests):
            problem = FiniteProblem(chain.rewards, tolerance, effort, survey.exit_counts)
            solved.update(solve_finite(problem, requests + watched + foreseen))
        answers: list[Estimate | SojournError] = []
        for request in requests:
            answer = _with_probes(chain, survey, request, solved[request])
            if answer is None:
                return ask(requests, tolerance)
            answers.append(answer)
        return answers

    return probed


def _with_probes(
    chain: TruncatedChain, survey: Survey, request: Request, inside: Truncated | SojournError
) -> Estimate | None:
    """None if the cut-offs are crowded, or the model changes past them in a way that has to be solved."""
    if isinstance(inside, SojournError):
        return None
    crowding = Crowding(chain, inside.occupied)
    left = Outlook(survey, request, inside, crowding, ROUGH, ROUGH).left_out()
    if not isinstance(left, LeftOut) or left.hidden or left.amount == math.inf or not crowding.clear:
        return None
    error = inside.estimate.error + left.amount
    return inside.estimate._replace(error=error, note=PROBED if left.is_probed else "")


class Trips:
    """The time that the whole model spends past the chain's present cut-offs, at which `profile` was made.

    Without `ask` it is taken to be as `expected`. That serves for a first round, which is never the last.
    With `probing`, the levels past the cut-offs are probed from a solution with that effort, if they can be.
    """

    def __init__(
        self,
        chain: TruncatedChain,
        profile: Profile,
        expected: dict[int, float],
        ask: Ask | None,
        probing: Effort | None,
    ) -> None:
        self._expected = expected
        self._levels = {variable: Level.of(chain, variable) for variable in chain.cuts}
        self._requests = functools.cache(self._new_requests)
        if ask and probing:
            # Beside an iterative solver, a request that nobody makes would cost iterations.
            powers = _USUAL_POWERS if chain.process.clocks else ()
            ask = _probing_first(chain, probing, ask, [r for power in powers for r in self._requests(power)])
        self._ask = ask
        self._known: dict[int, dict[int, float]] = {}
        self.undone = profile.undone
        self.undecided = profile.undecided
        """The chance that the long run is another than the one inside the cut-offs."""
        self.note = ""
        if ask is not None and chain.space.beyond is not None:
            *shares, marked = ask([*self._requests(0), Request("steady", levels.fingerprint(chain))], ROUGH)
            self._record(0, shares)
            if self._differs(profile.fingerprint, marked):
                self.undecided = 1.0

    def shares(self, power: int) -> dict[int, float]:
        """By variable: a bound on the share of the time, with levels weighed by a power of their height."""
        if self._ask is None:
            return self._expected
        if power not in self._known:
            self._record(power, self._ask(self._requests(power), ROUGH))
        return self._known[power]

    def descents(self, power: int) -> float:
        """The same for the time that it takes to come down after the trips."""
        return sum(self._levels[variable].height * share for variable, share in self.shares(power).items())

    def surprises(self, wanted: float) -> list[int]:
        """The variables whose cut-offs hide far more than was expected, or than the share that is wanted."""
        if self.undecided > _SURPRISE * wanted:
            return list(self._levels)
        return [
            v for v, found in self.shares(0).items() if found > _SURPRISE * max(self._expected[v], wanted)
        ]

    def _new_requests(self, power: int) -> list[Request]:
        return [
            Request("steady", level.past(power), compared_with=ROUGH_SCALE * self._expected[variable])
            for variable, level in self._levels.items()
        ]

    def _record(self, power: int, answers: list[Estimate | SojournError]) -> None:
        # The model has a long run, so what is refused for a power alone is a weight that may be infinite.
        bounds = [
            math.inf if power and type(each) is SolveError else levels.upper_bound(each) for each in answers
        ]
        self._known[power] = dict(zip(self._levels, bounds, strict=True))
        self.note = next(
            (each.note for each in answers if isinstance(each, Estimate) and each.note), self.note
        )

    def _differs(self, inside: Estimate, whole: Estimate | SojournError) -> bool:
        """Whether a change at some far level, which is never undone, makes the whole long run another one."""
        if isinstance(whole, SojournError):
            raise whole
        explained = inside.error + whole.error + ROUGH * whole.value + _SURPRISE * self.descents(0)
        return bool(abs(inside.value - whole.value) > explained)


class Disturbance:
    """An `Exposure`: the bound of this module's docstring."""

    def __init__(
        self, chain: TruncatedChain, bound: BoundDuration, followed: Followed, trips: Trips, effort: Effort
    ) -> None:
        self._trips = trips
        self._fastest = fastest_rate(chain.process)
        self._moments = min((each.moments for each in (effort.stand_ins or {}).values()), default=math.inf)
        """How many of a power tail's moments the round has."""
        queues = [chain.instance.flat.queues[position] for position in bound.duration.queues]
        counts = [chain.space.evaluate(queue.count, bound.constants) for queue in queues]
        self._under_way = float(np.max(sum(counts), initial=1.0))
        self._brought = _most_brought(chain, [queue.count for queue in queues], bound.constants)
        # If none is born inside the cut-offs, any step past them may be the first to begin some.
        self._births = _greatest_birth_rate(followed, chain) or self._under_way * self._fastest

    def risk(self, request: DurationRequest, cut: Cut, typical: float) -> Risk:
        """See `Exposure`."""
        if request.order >= self._moments or (request.order and request.time and self._moments < math.inf):
            raise NotCovered.at(None, "a time has a power tail, and no cut-off can hold this moment")
        trips = self._trips
        power = 2 * request.order
        shares = trips.shares(power)
        if math.inf in shares.values():
            # Under a stand-in the moment is known to be finite.
            if self._moments == math.inf and (request.order > 1 or math.inf in trips.shares(1).values()):
                raise may_be_infinite(request)
            raise NotCovered.at(None, "high levels are too likely for a duration to be followed to a cut-off")
        length = typical + (2 * trips.descents(0) / trips.undone if trips.undone else 0.0)
        at_stake = _SAFETY * stake(request, self._fastest, length)
        direct = (sum(shares.values()) + trips.undecided) * self._births + trips.undone * self._brought
        felt = direct + trips.undone * self._under_way + trips.descents(power) * self._births
        return Risk(at_stake * felt, at_stake * direct, note=trips.note)


def _most_brought(chain: TruncatedChain, counts: list[Term], constants: Evaluator) -> float:
    """The most jobs that join with one step past the cut-offs. They count however short its trip is."""
    most = 0.0
    for way_out in exits_of(chain.process, chain.cuts) if counts else ():
        before = states_of(chain.space, way_out.sources)
        for count in counts:
            rises = values_in(count, constants, way_out.landings) - values_in(count, constants, before)
            most = max(most, float(rises[np.isfinite(rises)].max(initial=0.0)))
    return most


def _greatest_birth_rate(followed: Followed, chain: TruncatedChain) -> float:
    size = chain.process.graph.size
    rates = add_up(followed.births.sources, followed.births.weights, size)
    for clock, births in zip(followed.clocks, followed.births_by_firing, strict=True):
        rates += add_up(births.sources, births.weights, size) * firing_rate(clock)
    return float(rates.max())
