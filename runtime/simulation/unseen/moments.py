"""Says whether a time with a power tail, P(X > t) ~ t^-α, may leave a measure with no mean or no variance.

No sample can tell, since its own moments are always finite. So this is judged from the model. A life of
length x adds about x^p to what the measure sums. The power p is 1 for a bounded reward. If levels can climb
meanwhile, it is d + 1 for a reward of degree d. The measure may be infinite for α <= p, and its sums may have
no variance for α <= 2 p (Asmussen and Glynn, 2007). A finite horizon cuts every life short.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from sojourn.compiler.analysis.influence import Cone, Influence
from sojourn.compiler.codegen.events import enabled_copies, program_of
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.magnitudes import magnitudes, values_in
from sojourn.compiler.ir.rewriting import with_terms
from sojourn.compiler.ir.simplify import rewritten
from sojourn.compiler.ir.terms import TIME, Term, constant, substituted
from sojourn.compiler.markov.steps import steps_from
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SojournError, SolveError
from sojourn.runtime.estimate import Estimate
from sojourn.runtime.measures.requests import BoundQuery, BoundTerm
from sojourn.runtime.simulation.unseen.restarts import is_cut_short

_NEAR, _FAR = 2.0**25, 2.0**50
"""The two levels between which a term's growth is measured."""
_SAMPLES = 256
"""Of the far states. Each variable is at an end of its range in half of them or more."""
_PHASES = 24
"""What reads `time` is judged at so many times across the period."""
_DEGREE_DIGITS = 2
"""Lower terms of a polynomial change its measured degree by less than this many decimals."""


class PowerTails:
    """The queries that the power tails of one model's times put in doubt."""

    def __init__(self, instance: Instance, queries: list[BoundQuery]) -> None:
        self._instance = instance
        self.refusals: dict[BoundQuery, SojournError] = {}
        """For those that may be infinite."""
        self._notes: dict[BoundQuery, str] = {}
        self._times = [(instance.period or 1.0) * (i + 0.5) / _PHASES for i in range(_PHASES)]
        tailed = [event for event, law in instance.laws.items() if law.tail_index < math.inf]
        tailed = [event for event in tailed if not is_cut_short(instance, event)]
        if not tailed:
            return
        influence = Influence(instance.flat)
        for query in queries:
            cone = influence.cone(query.query)
            for event in cone.events.intersection(tailed):
                self._judge(query, event, self._power(query, event, cone))

    def noted(self, query: BoundQuery, answer: Estimate | SojournError) -> Estimate | SojournError:
        """The answer, with a note if its interval rests on a variance that may not exist."""
        if query not in self._notes or isinstance(answer, SojournError):
            return answer
        return answer._replace(note="; ".join(filter(None, [answer.note, self._notes[query]])))

    def _judge(self, query: BoundQuery, position: int, power: float) -> None:
        law = self._instance.laws[position]
        event = self._instance.flat.events[position]
        cause = f"the time of `{event.label}` has infinite moments from the order {law.tail_index:g} on"
        if not law.has_moment(power):
            message = f"this measure may be infinite or have no value, which no simulation can tell: {cause}"
            self.refusals[query] = SolveError.at(event.span, message, "ask for it at or by a finite time")
        elif not law.has_moment(2 * power):
            self._notes[query] = f"the variance may be infinite, and the interval too narrow: {cause}"

    def _power(self, query: BoundQuery, event: int, cone: Cone) -> float:
        """The p for one clock."""
        duration = query.query.duration
        is_passage = query.query.function.looks_at == "passage" or (duration and not duration.is_long_run)
        if query.time is not None and not duration:
            return 0.0
        degree = self._degree(query)
        if is_passage:
            return degree
        if duration:
            # The stays that begin in a long life are many only if a level climbs, and each may last as long.
            is_crowded = degree and duration.kind == "stay" and self._climbs(event, cone)
            return degree + 1 if is_crowded else max(degree, 1.0)
        return degree + 1 if degree and self._climbs(event, cone) else 1.0

    def _degree(self, query: BoundQuery) -> float:
        """The power of the levels, or of a duration's length, whose mean the query takes."""
        if query.query.kind in ("quantile", "density"):
            return 0.0
        if query.of_duration:
            x = query.of_duration.x
            over_length = rewritten(
                x.term, lambda part, _: Term("var", value=0) if part.op == "duration" else None
            )
            degree = _growth(
                BoundTerm(over_length, x.key, x.constants), np.array([[_NEAR]]), np.array([[_FAR]])
            )
        else:
            near, far = self._states(_NEAR), self._states(_FAR)
            degree = sum(self._steepest(each, near, far) for each in (query.x, *query.others) if each)
        return 2 * degree if query.query.kind == "var" else degree

    def _steepest(self, bound: BoundTerm, near: Floats, far: Floats) -> float:
        """The term's growth, at the time that gives it most."""
        terms = (
            [_frozen(time, bound.term) for time in self._times] if bound.term.uses & TIME else [bound.term]
        )
        return max(_growth(replace(bound, term=term), near, far) for term in terms)

    def _states(self, level: float) -> Floats:
        """The same random states at every level, apart from the unbounded variables that stand at it."""
        instance = self._instance
        low = np.maximum(instance.low, -level)
        high = np.minimum(instance.high, level)
        shares = np.clip(np.random.default_rng(0).uniform(-0.5, 1.5, (_SAMPLES, len(low))), 0, 1)
        shares[:, instance.unbounded] = shares[:, instance.unbounded].round()
        shares[0] = 1
        return np.asarray(np.round(low + shares * (high - low)))

    def _climbs(self, event: int, cone: Cone) -> bool:
        """Whether the sum of the unbounded variables rises in any far state, if one life lasts for ever."""
        flat, constants = self._instance.flat, self._instance.constants
        if not flat.reads_time:
            return self._climbs_in(self._instance, event, cone)
        frozen = (with_terms(flat, functools.partial(_frozen, time)) for time in self._times)
        return any(self._climbs_in(Instance(each, constants), event, cone) for each in frozen)

    def _climbs_in(self, instance: Instance, event: int, cone: Cone) -> bool:
        levels = [each for each in instance.unbounded if each in cone.variables]
        states = self._states(_FAR)
        copies = values_in(enabled_copies(instance.flat.events[event]), instance.constants, states)
        clock = instance.flat.events[event].clock
        assert clock
        # Among ever more copies, as with infinitely many servers, one long life holds up nothing else.
        is_held_up = (copies < _NEAR) & ((copies > 0) | clock.resume)
        states = states[is_held_up & (states[:, levels] >= _FAR).any(axis=1)]
        steps = steps_from(instance, states)
        is_other = program_of(instance.flat).event_of[steps.outcome] != event
        rises = steps.rate * steps.change[:, levels].sum(axis=1) * is_other
        drift = np.bincount(steps.source, rises, len(states))
        return bool(((drift >= 0) & (np.bincount(steps.source, rises > 0, len(states)) > 0)).any())


def _frozen(time: float, term: Term) -> Term:
    return substituted(term, "time", constant(time))


def _growth(bound: BoundTerm, near: Floats, far: Floats) -> float:
    """The power of the level with which the term's largest size grows, or 0 if it does not."""
    with np.errstate(all="ignore"):
        logs = [magnitudes(bound.term, bound.constants, states).log for states in (near, far)]
    low, high = (float(np.nanmax(np.append(each, -math.inf))) for each in logs)
    if not high > low:
        return 0.0
    if low == -math.inf:
        # It is 0 at the nearer level, as a condition or a remainder may be, so its size alone must tell.
        return max(0.0, round(high / math.log(_FAR), _DEGREE_DIGITS))
    return round((high - low) / math.log(_FAR / _NEAR), _DEGREE_DIGITS)
