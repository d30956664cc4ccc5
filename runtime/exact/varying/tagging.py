"""A model with one more variable, the tag, which follows a single stay or spell.

Each duration that begins is tagged with a chance far below rounding. So the states without a tag move as the
model's own do, and the steps that set one, over that chance, are the births of all the durations.
"""

from dataclasses import replace

from sojourn.compiler.analysis.influence import variables_in
from sojourn.compiler.analysis.slicing import stopped_at
from sojourn.compiler.ir.durations import Duration
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Event, Flat, Outcome, Queue, Update, Variable
from sojourn.compiler.ir.terms import DRAW, FALSE, ONE, TIME, TRUE, ZERO, Term, apply, constant, substituted
from sojourn.grammar.base.refusals import NotCovered
from sojourn.runtime.measures.little import change_of
from sojourn.runtime.measures.requests import BoundDuration

TAGGED = 2.0**-70
"""The chance."""
PASSED_OVER, KEPT, DROPPED, UNFOLLOWED = -1, -2, -3, -4
"""The tag is a job's place, 1 in a spell, or 0 if nothing is tagged. These are for an untagged spell,
for the two ends, and for a firing that moves several jobs or breaks a clause."""
_LAST_PLACE = 2**24


class Marks:
    """Adds variables and last instant events to a model, to tell which events fired in the present step."""

    def __init__(self, flat: Flat, duration: Duration) -> None:
        self._span = duration.span
        self.variables = list(flat.variables)
        self.events = list(flat.events)

    def variable(self, low: int, high: int) -> Term:
        """A new one, which starts at 0."""
        self.variables.append(Variable("tag", "int", constant(low), constant(high), ZERO, self._span))
        return Term("var", kind="int", value=len(self.variables) - 1)

    def raised_by(self, events: tuple[int, ...] | None) -> Term:
        """A condition that holds once one of the events has fired, until it is lowered; None is all."""
        if events is None:
            return TRUE
        mark = self.variable(0, 1)
        for number in events:
            event = self.events[number]
            outcomes = tuple(self.setting(each, ONE, mark, ONE) for each in event.outcomes)
            self.events[number] = replace(event, outcomes=outcomes)
        return apply("eq", mark, ONE)

    def lower(self, raised: Term, unless: Term = FALSE) -> None:
        """Ends each step by lowering a condition of `raised_by`."""
        if raised is not TRUE:
            self.at_once(apply("and", raised, apply("not", unless)), raised.args[0], (ONE, ZERO))

    def at_once(self, guard: Term, variable: Term, *choices: tuple[Term, Term]) -> None:
        """An instant event that comes after all the others, with the chances and values of the variable."""
        nothing = Outcome(ONE, (), (), (), self._span)
        outcomes = tuple(self.setting(nothing, chance, variable, value) for chance, value in choices)
        self.events.append(Event("tag", "tag", guard, None, None, outcomes, self._span))

    def setting(self, outcome: Outcome, share: Term, variable: Term, value: Term) -> Outcome:
        """A share of an outcome, in which the variable gets a value too."""
        chance = outcome.chance if share is ONE else apply("mul", outcome.chance, share)
        return replace(
            outcome, chance=chance, updates=(*outcome.updates, Update(variable.value, value, self._span))
        )


def with_a_tag(instance: Instance, bound: BoundDuration) -> tuple[Instance, Term]:
    """The model, which stops as the tagged duration ends, and its tag."""
    flat, duration = instance.flat, bound.duration
    marks = Marks(flat, duration)
    tag = marks.variable(UNFOLLOWED, _LAST_PLACE if duration.queues else 1)
    is_tagged = apply("lt", ZERO, tag)
    if duration.kind == "stay":
        _follow_places(flat, duration, marks, tag)
    if duration.condition:
        ends = marks.raised_by(duration.ended_by)
        is_over = substituted(duration.condition, "place", tag)
        if duration.kind == "spell":
            is_over = apply("not", duration.condition)
            _begin_spells(duration, marks, tag)
        ending = apply("if", ends, constant(KEPT), constant(DROPPED))
        marks.at_once(apply("and", is_tagged, is_over), tag, (ONE, ending))
        marks.lower(ends)
    tagged = replace(flat, variables=marks.variables, events=marks.events, queues=[])
    return Instance(stopped_at(tagged, [apply("le", tag, constant(KEPT))]), bound.constants), tag


def _begin_spells(duration: Duration, marks: Marks, tag: Term) -> None:
    holds = duration.condition
    assert holds
    begins = marks.raised_by(duration.begun_by)
    chance = apply("if", begins, constant(TAGGED), ZERO)
    passed_over = constant(PASSED_OVER)
    marks.at_once(apply("and", apply("eq", tag, ZERO), holds), tag, (chance, ONE), (ONE, passed_over))
    marks.at_once(apply("and", apply("eq", tag, passed_over), apply("not", holds)), tag, (ONE, ZERO))
    marks.lower(begins)


def _follow_places(flat: Flat, duration: Duration, marks: Marks, tag: Term) -> None:
    queue = flat.queues[duration.queues[0]]
    counted = variables_in([queue.count])
    is_switched = any(policy.variable in counted for policy in flat.policies)
    joins_by_time = any(clause.place.uses & TIME for clause in queue.joins.values())
    if len(duration.queues) > 1 or is_switched or joins_by_time:
        raise unfollowed(duration)
    for number, event in enumerate(flat.events):
        outcomes = []
        for outcome in event.outcomes:
            change = change_of(queue.count, outcome)
            if change and change.uses & DRAW:
                raise unfollowed(duration)
            fates = _fates(queue, duration, number, change, tag) if change else []
            outcomes += [marks.setting(outcome, share, tag, value) for share, value in fates] or [outcome]
        marks.events[number] = replace(event, outcomes=tuple(outcomes))


def unfollowed(duration: Duration) -> NotCovered:
    """The refusal of a stay that needs more than one place, and one job at a time."""
    message = "where rates vary, a stay is solved only in one queue whose jobs join and leave one by one"
    return NotCovered.at(duration.span, message, "use --method simulate")


def _fates(queue: Queue, duration: Duration, event: int, change: Term, tag: Term) -> list[tuple[Term, Term]]:
    """The shares of a firing, each with the tag that it leaves."""
    takes, joins = queue.takes.get(event), queue.joins.get(event)
    first, last = (takes.first, takes.last) if takes else (ONE, ONE)
    back = apply("add", queue.count, ONE)
    place = joins.place if joins else back
    width = apply("add", apply("sub", last, first), ONE)
    joining = apply("and", apply("eq", change, ONE), _rising(ONE, place, back))
    leaving = apply("and", apply("eq", change, constant(-1)), _rising(ONE, first, last, queue.count))
    is_at_risk = apply("and", leaving, apply("lt", ZERO, tag))

    def share(places: Term, otherwise: Term = ZERO) -> Term:
        return apply(
            "if", is_at_risk, apply("div", apply("min", apply("max", places, ZERO), width), width), otherwise
        )

    is_followed = apply("or", joining, leaving, apply("eq", change, ZERO))
    begins = duration.begun_by is None or event in duration.begun_by
    ends = duration.ended_by is None or event in duration.ended_by
    is_pushed = apply("and", apply("eq", change, ONE), _rising(ONE, place, tag))
    return [
        (apply("if", apply("and", joining, apply("eq", tag, ZERO)), constant(TAGGED * begins), ZERO), place),
        (share(apply("if", _rising(first, tag, last), ONE, ZERO)), constant(KEPT if ends else DROPPED)),
        (share(apply("sub", tag, first)), apply("sub", tag, ONE)),
        (
            apply("if", is_followed, share(apply("sub", last, tag), ONE), ZERO),
            apply("if", is_pushed, apply("add", tag, ONE), tag),
        ),
        (apply("if", is_followed, ZERO, ONE), constant(UNFOLLOWED)),
    ]


def _rising(*terms: Term) -> Term:
    return apply("and", *(apply("le", a, b) for a, b in zip(terms, terms[1:], strict=False)))
