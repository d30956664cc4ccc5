"""Answers that no cut-off would give: a long run that does not exist, and passages that never end or must."""

from typing import assert_never

from sojourn.grammar.base.diagnostics import SojournError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.exact.finite.endless import endless_total
from sojourn.runtime.exact.finite.solver import Horizon, horizon_of
from sojourn.runtime.exact.regenerative.effort import Effort
from sojourn.runtime.exact.unbounded import cuts
from sojourn.runtime.exact.unbounded.beyond import stability
from sojourn.runtime.exact.unbounded.beyond.left_out import PROBED
from sojourn.runtime.exact.unbounded.evidence import Evidence
from sojourn.runtime.exact.unbounded.history import PATIENCE

_TOO_MANY_TO_WAIT = 3
"""With so many unbounded variables, the cut-offs that would show a pile-up are seldom within reach."""
_FULL = 0.15
"""With less of the time than this in every top quarter, no overload is looked for. A flat range has 0.25."""


def answer_of(evidence: Evidence) -> Estimate | SojournError | None:
    """The final answer, if the rounds so far and the far levels show that none will settle, or need to."""
    match horizon := horizon_of(evidence.request):
        case Horizon.LONG_RUN:
            return _no_long_run(evidence)
        case Horizon.PASSAGE:
            return _endless_total(evidence) if evidence.request.kind == "total" else _sure_arrival(evidence)
        case Horizon.TIME | Horizon.NONE:
            return None
        case _:
            assert_never(horizon)


def lost_for_good(evidence: Evidence) -> bool:
    """Whether the paths that pass every cut-off so far would fail to arrive with any other."""
    if not evidence.loses_steadily or evidence.chain.cuts_off_a_race:
        return False
    trips = evidence.outlook.trips().values()
    if not trips or not all(evidence.survey.is_as_inside(each, evidence.request) for each in trips):
        return False
    return evidence.is_stranded or _drifts_away(evidence)


def _drifts_away(evidence: Evidence) -> bool:
    return any(each.leaves for each in evidence.outlook.trips().values())


def _endless_total(evidence: Evidence) -> Estimate | SojournError | None:
    if not lost_for_good(evidence):
        return None
    if _drifts_away(evidence):
        return evidence.outlook.drifted_away()
    rewards, request = evidence.chain.rewards, evidence.request
    target = rewards.region(request.target)
    return endless_total(rewards.process, target, rewards.of(request, target), Effort(0, cuts.FIRST_STEPS))


def _sure_arrival(evidence: Evidence) -> Estimate | None:
    """A passage is certain if it can only end at the target, and every trip past the cut-off comes back."""
    solved = evidence.history.solved
    if not (solved.lost and solved.must_arrive and (solved.lost == 1 or evidence.history.is_long)):
        return None
    if evidence.chain.cuts_off_a_race:
        return None
    trips = list(evidence.outlook.trips().values())
    if (
        len(trips) == 1
        and trips[0].surely_returns
        and evidence.survey.is_as_inside(trips[0], evidence.request)
    ):
        return Estimate(float(evidence.request.kind == "reach"), 0.0, "graph search", PROBED)
    return None


def overload(evidence: Evidence) -> SojournError | None:
    """The refusal of a long run, if variables in which the probes found no fault are overloaded together.

    The test covers all levels, so it is made only in the first round that gets as far as the probes.
    """
    is_due = evidence.request.kind == "steady" and len(evidence.history.rounds) == PATIENCE + 1
    return _by_lyapunov(evidence) if is_due and len(evidence.chain.cuts) < _TOO_MANY_TO_WAIT else None


def _by_lyapunov(evidence: Evidence) -> SojournError | None:
    is_full = max(evidence.history.rounds[-1].near_cut.values(), default=0.0) > _FULL
    return stability.by_lyapunov(evidence.survey, evidence.crowding) if is_full else None


def _no_long_run(evidence: Evidence) -> SojournError | None:
    """The refusal, if a rise shows at the cut-offs and is no better past them."""
    rounds = evidence.history.rounds
    if len(rounds) == 1 and len(evidence.chain.cuts) >= _TOO_MANY_TO_WAIT:
        return _by_lyapunov(evidence)
    rising = _rising(evidence)
    if not rising:
        return None
    variable = rising[0]
    flow = rounds[-1].flows.get(variable, 0.0)
    trips = evidence.outlook.trips().get(variable)
    return stability.refusal(evidence.survey, evidence.crowding, variable, flow, trips)


def _rising(evidence: Evidence) -> list[int]:
    """The variables that have piled up at two cut-offs in a row, or have passed both as often."""
    survey, request, rounds = evidence.survey, evidence.request, evidence.history.rounds
    piled = rounds[-1].piled
    if piled and len(rounds) > 1 and rounds[-2].piled:
        trips = evidence.outlook.trips()
        each_alone = all(v in trips and trips[v].is_no_better(evidence.crowding.widths[v]) for v in piled)
        return piled if each_alone or (len(piled) > 1 and survey.only_scales(piled, request)) else []
    if evidence.loses_steadily:
        trips = evidence.outlook.trips()
        return [v for v, each in trips.items() if each.leaves and survey.is_as_inside(each, request)]
    return []
