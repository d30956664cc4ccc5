"""Lowers one event: its guard, timing and outcomes."""

from collections.abc import Mapping
from typing import assert_never

from sojourn.compiler.frontend.calls import numbers
from sojourn.compiler.frontend.context import MOMENT, quoted, restricted
from sojourn.compiler.frontend.expressions import Lowering, Scope
from sojourn.compiler.frontend.names import free_names
from sojourn.compiler.frontend.times import geometric_chance, match_time
from sojourn.compiler.frontend.timings import check_restart, check_timing
from sojourn.compiler.frontend.types import not_held
from sojourn.compiler.ir.distributions import TIMES
from sojourn.compiler.ir.draws import DRAWS
from sojourn.compiler.ir.model import Clock, Event, Flat, Outcome, Update, Variable
from sojourn.compiler.ir.terms import DRAW, FALSE, ONE, PARAM, STATE, TRUE, Term, apply, constant, walk
from sojourn.grammar.base.diagnostics import SpecError, suggestion
from sojourn.grammar.base.recursion import deep
from sojourn.grammar.spec import syntax as s


class EventLowering:
    """Lowers one member of an event's family, whose indices are in `scope`. `events` are all, by name."""

    def __init__(self, lowering: Lowering, flat: Flat, scope: Scope, events: Mapping[str, s.Event]) -> None:
        self.lowering = lowering
        self.flat = flat
        self.scope = scope
        self.events = events

    def event(self, written: s.Event, label: str) -> Event:
        """The event as terms. Raises a `SpecError` at the first part that is not allowed where it stands."""
        guard = TRUE
        if written.guard:
            condition = self.lowering.condition(written.guard, self.scope)
            guard = restricted(condition, written.guard, MOMENT, "a guard")
        rate, clock = self._timing(written.timing)
        chances = self._chances(written.outcomes)
        outcomes = tuple(map(self._outcome, written.outcomes, chances))
        return Event(written.name, label, guard, rate, clock, outcomes, written.span)

    def _number(self, expr: s.Expr, place: str, allowed: int = MOMENT) -> Term:
        return restricted(self.lowering.number(expr, self.scope), expr, allowed, place)

    def _timing(self, timing: s.Timing | None) -> tuple[Term | None, Clock | None]:
        """The rate, or the speed and the clock. An instant event has neither."""
        if timing:
            check_timing(timing, self.flat.is_discrete)
        match timing:
            case None:
                return None, None
            case s.Rate():
                return self._rate(timing)
            case s.Chance():
                return self._number(timing.chance, "a chance"), None
            case s.After():
                return self._after(timing)
            case _:
                assert_never(timing)

    def _rate(self, timing: s.Rate) -> tuple[Term, Clock | None]:
        """With `scv`, the rate is the speed of a gamma clock with mean 1, which resumes after a pause."""
        rate = self._number(timing.rate, "a rate")
        if timing.scv is None:
            return rate, None
        scv = self._number(timing.scv, "`scv`", PARAM)
        return rate, Clock(
            "gamma", (ONE, scv), copies=ONE, resume=True, span=timing.scv.span, is_implied=True
        )

    def _after(self, timing: s.After) -> tuple[Term, Clock | None]:
        time = timing.time
        if self.flat.is_discrete and (chance := geometric_chance(time)):
            # Such a count has no memory, so it ends with the same chance in every slot.
            return self._number(chance, "a time", PARAM), None
        if not isinstance(time, s.Call) or time.name not in TIMES:
            message = f"`after` needs a distribution, and {quoted(time)} is not one"
            raise SpecError.at(time.span, message, _instead_of(time))
        distribution, given = match_time(time)
        fix = "add `speed v` to run the clock at a pace that does"
        args = []
        for name, rank in zip(distribution.required, distribution.ranks, strict=True):
            value = numbers(self.lowering, given[name], self.scope, rank)
            args.append(restricted(value, given[name], PARAM, "a time", fix))
        speed = self._number(timing.speed, "a speed") if timing.speed else ONE
        copies = ONE
        if timing.copies:
            copies = apply("whole", self._number(timing.copies, "`copies`"), span=timing.copies.span)
        return speed, Clock(distribution.key, tuple(args), copies, timing.resume, time.span)

    def _chances(self, outcomes: tuple[s.Outcome, ...]) -> list[Term]:
        chances: list[Term] = []
        for outcome in outcomes:
            if outcome.chance:
                chances.append(self._number(outcome.chance, "a chance"))
            elif len(outcomes) == 1:
                chances.append(ONE)
            elif outcome.otherwise and outcome is outcomes[-1]:
                others = chances[0] if len(chances) == 1 else apply("add", *chances)
                chances.append(apply("rest", others, span=outcome.span))
            elif outcome.otherwise:
                raise SpecError.at(outcome.span, "only the last outcome can say `otherwise`")
            else:
                raise SpecError.at(
                    outcome.span, "this outcome needs a chance", "add `chance p`, or `otherwise` on the last"
                )
        return chances

    def _outcome(self, outcome: s.Outcome, chance: Term) -> Outcome:
        """An index that depends on the state makes a conditional update of each variable it may pick."""
        updates: dict[int, Update] = {}
        written_when: dict[int, Term] = {}
        checks: list[Term] = []
        for written in outcome.updates:
            target = self.lowering.scalar(written.target, self.scope)
            if target.op != "var":
                checks.append(restricted(target, written.target, PARAM | STATE, "an update's index"))
            for variable, when in self._targets(target, written.target, TRUE):
                position = variable.value
                value = self._new_value(written, variable)
                if position in updates:
                    clash = f"`{self.flat.variables[position].label}` is updated twice in one outcome"
                    if isinstance(written.target, s.Name):
                        raise SpecError.at(written.target.span, clash)
                    # Whether two indices clash is known only in a state.
                    fault = Term("fault", span=written.span, value=clash)
                    value = apply("if", written_when[position], fault, value)
                    variable = updates[position].value
                written_when[position] = apply("or", when, written_when.get(position, FALSE))
                updates[position] = Update(position, apply("if", when, value, variable), written.span)
        draws = tuple(
            term.value for term in walk(update.value for update in updates.values()) if term.op == "draw"
        )
        restarts = self._restarted(outcome.restarts)
        return Outcome(chance, tuple(updates.values()), draws, tuple(checks), outcome.span, restarts)

    def _restarted(self, restarts: tuple[s.Restart, ...]) -> tuple[int, ...]:
        """The positions of the events that have a clock to draw afresh."""
        positions: set[int] = set()
        for restart in restarts:
            members = self.lowering.declarations.event_positions(restart.events, self.scope)
            self.lowering.spend(len(members), restart.span)
            timing = check_restart(restart, self.events)
            if not (isinstance(timing, s.After) and geometric_chance(timing.time)):
                positions.update(members)
        return tuple(sorted(positions))

    @deep
    def _targets(self, target: Term, written: s.Expr, when: Term) -> list[tuple[Term, Term]]:
        """Each variable that an update may write, with the condition under which it does."""
        if target.op == "select":
            index, *members = target.args
            targets = []
            for k, member in enumerate(members, target.value):
                targets += self._targets(member, written, apply("and", when, apply("eq", index, constant(k))))
            return targets
        if target.op == "var" and any(policy.variable == target.value for policy in self.flat.policies):
            raise SpecError.at(written.span, f"{quoted(written)} is a policy, which switches by itself")
        if target.op == "var":
            return [(target, when)]
        if target.op != "fault":
            switches = {policy.variable for policy in self.flat.policies}
            states = [each.label for index, each in enumerate(self.flat.variables) if index not in switches]
            fix = suggestion(written.span.text, states)
            raise SpecError.at(
                written.span, f"{quoted(written)} is not a state, so it cannot be updated", fix
            )
        return []

    def _new_value(self, written: s.Update, old: Term) -> Term:
        variable = self.flat.variables[old.value]
        if written.op == "=":
            value = state_value(self.lowering, written.value, self.scope, variable, old.symbols)
        elif variable.kind in ("int", "real"):
            step = self.lowering.number(written.value, self.scope)
            value = apply("add" if written.op == "+=" else "sub", old, step, span=written.span)
        else:
            raise SpecError.at(written.span, f"`{variable.label}` is not a number", "set it with `=`")
        return restricted(value, written.value, PARAM | STATE | DRAW, "an update")


def _instead_of(time: s.Expr) -> str:
    """A hint for something after `after` that is not a distribution."""
    if isinstance(time, s.Call) and time.name in ("exp", *DRAWS):
        from sojourn.compiler.frontend.suggestions import for_time

        return for_time(time.name)
    if any(use.name in TIMES for use in free_names(time) if isinstance(use, s.Call)):
        return "a distribution takes no part in arithmetic: put that in its arguments"
    others = ", ".join(name for name in TIMES if name != "constant")
    return f"for a fixed delay write `constant(...)`; the others are {others}"


def state_value(
    lowering: Lowering, expr: s.Expr, scope: Scope, variable: Variable, symbols: frozenset[str]
) -> Term:
    """A value of the type that a variable holds."""
    if variable.kind != "name":
        return lowering.condition(expr, scope) if variable.kind == "bool" else lowering.number(expr, scope)
    term = lowering.scalar(expr, scope)
    if term.op != "fault" and (term.kind != "name" or not term.symbols <= symbols):
        raise not_held(variable.label, symbols, expr)
    return term
