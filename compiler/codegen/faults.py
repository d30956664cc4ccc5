"""Explains a fault that a kernel met in a reached state, by evaluating that one step again with care."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import assert_never

from sojourn.compiler.codegen.events import Program, enabled_copies, enabled_rate
from sojourn.compiler.codegen.step import Fault, Step
from sojourn.compiler.ir.evaluation import Evaluator, MissingValue, number_text
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.model import Draw, Event, Joins, Queue, Takes
from sojourn.compiler.ir.operators import CHANCE_SLACK
from sojourn.compiler.ir.terms import Term, apply
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.source import Span

_SHOWN_STEPS = 15
"""At each end of a long path."""
_SAME_MOMENT = 1e-6
"""Times that are relatively this close would be shown alike."""


def explain(program: Program, instance: Instance, step: Step, path: Sequence[str] | None) -> SpecError:
    """The error for the fault recorded in `step`; `path` is the events that led to its state, if known."""
    kind = Fault(int(step.fault[0]))
    where = int(step.fault[1])
    state = step.state.tolist()
    if kind is Fault.POLICY:
        state = step.next.tolist()
        if where >= 0 and path is not None:
            path = [*path, instance.flat.events[program.event_of[where]].label]
    try:
        _raise_fault(program, instance, step, kind, where, in_state(instance.constants, state))
    except SpecError as error:
        return with_state(error, instance, state, path)
    # Evaluating again found no undefined operation, so an operation on infinite values gave the NaN.
    return with_state(SpecError.at(None, "arithmetic on infinity is undefined"), instance, state, path)


def bad_timing(instance: Instance, event: int, state: Sequence[float], time: float) -> SpecError:
    """The error for a timed event whose rate, copies or chances are at fault in this state at this time."""
    value = in_state(instance.constants, state, time)
    faulty = instance.flat.events[event]
    try:
        with _inside_event(faulty):
            _check_rate(faulty, value)
            _check_chances(faulty, value)
            raise SpecError.at(faulty.span, "the rate is not finite")
    except SpecError as error:
        return with_state(error, instance, state, None)


def from_time(error: SpecError, first: float, shown: float) -> SpecError:
    """The error with a note of the `first` time at which it arises. Its numbers are those at `shown`."""
    note = f"at time {first:.12g}"
    if shown > first * (1 + _SAME_MOMENT):
        note = f"from time {first:.12g} on, and shown here at time {shown:.6g}"
    diagnostic = error.diagnostics[0]
    return SpecError(replace(diagnostic, notes=(note, *diagnostic.notes)))


def in_state(constants: Evaluator, state: Sequence[float], time: float = math.nan) -> Evaluator:
    """An evaluator of terms over this one state, and with this value of `time`."""
    return constants.given(lambda term: time if term.op == "time" else state[term.value])


def undefined_in_state(
    term: Term,
    constants: Evaluator,
    instance: Instance,
    state: Sequence[float],
    path: Sequence[str] | None,
    time: float = math.nan,
) -> SpecError:
    """The error for a measure's term that has no finite value in a reached state."""
    try:
        in_state(constants, state, time)(term)
    except MissingValue as error:
        return error
    except SpecError as error:
        return with_state(error, instance, state, path)
    return with_state(SpecError.at(term.span, "this is infinite"), instance, state, path)


def bad_count(
    instance: Instance, queue: Queue, state: Sequence[float], path: Sequence[str] | None
) -> SpecError:
    """The error for a state in which the queue's count is undefined, not whole or negative."""
    try:
        with _inside_queue(queue):
            count = _whole(queue.count, "its count", queue.span, in_state(instance.constants, state))
            raise SpecError.at(queue.span, f"its count is negative ({count})")
    except SpecError as error:
        return with_state(error, instance, state, path)


def bad_places(
    instance: Instance,
    queue: Queue,
    event: int,
    change: int,
    state: Sequence[float],
    path: Sequence[str] | None,
) -> SpecError:
    """The error for the clause of an event whose firing in this state changes the count by `change`."""
    value = in_state(instance.constants, state)
    label = instance.flat.events[event].label
    try:
        with _inside_queue(queue):
            count = round(value(queue.count))
            if change > 0:
                raise _bad_joining(queue.joins[event], label, count, value)
            raise _bad_taking(queue.takes[event], label, count, -change, value)
    except SpecError as error:
        return with_state(error, instance, state, path)


def bad_copies(
    instance: Instance, queue: Queue, event: int, state: Sequence[float], path: Sequence[str] | None
) -> SpecError:
    """The error for a settled state in which the event's copies are not one for each job in its range."""
    value = in_state(instance.constants, state)
    label = instance.flat.events[event].label
    clause = queue.takes[event]
    try:
        with _inside_queue(queue):
            copies = round(value(enabled_copies(instance.flat.events[event])))
            first, last = _ends(clause, value)
            if last - first + 1 == copies:
                raise _bad_taking(clause, label, round(value(queue.count)), copies, value)
            places = _counted(max(last - first + 1, 0), "place")
            message = f"`{label}` has `copies` {copies}, but takes {first}..{last}, which is {places}"
            raise SpecError.at(clause.span, message, "each job in the range has one of the clocks")
    except SpecError as error:
        return with_state(error, instance, state, path)


def _bad_joining(clause: Joins, label: str, count: int, value: Evaluator) -> SpecError:
    place = _whole(clause.place, "a place", clause.span, value)
    message = f"`{label}` joins at {place}, but with {_counted(count, 'job')} there the places are"
    return SpecError.at(clause.span, f"{message} 1..{count + 1}")


def _bad_taking(clause: Takes, label: str, count: int, leavers: int, value: Evaluator) -> SpecError:
    first, last = _ends(clause, value)
    taking = f"`{label}` takes {first}..{last}"
    if first < 1:
        return SpecError.at(clause.span, f"{taking}, but places are counted from 1")
    if last > count:
        message = f"{taking}, but the queue holds {_counted(count, 'job')}"
        return SpecError.at(clause.span, message, "cap the range with `min(...)`")
    return SpecError.at(
        clause.span, f"{taking}, which is too few places for {_counted(leavers, 'job')} to leave"
    )


def _ends(clause: Takes, value: Evaluator) -> tuple[int, int]:
    first = _whole(clause.first, "a place", clause.span, value)
    return first, _whole(clause.last, "a place", clause.span, value)


def _whole(term: Term, what: str, span: Span, value: Evaluator) -> int:
    number = value(term)
    whole = value.or_nan(apply("whole", term))
    if not math.isfinite(whole):
        raise SpecError.at(span, f"{what} must be a whole number, but is {number_text(number)}")
    return int(whole)


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def _inside_queue(queue: Queue) -> contextlib.AbstractContextManager[None]:
    return _inside(f"queue `{queue.label}`")


def with_state(
    error: SpecError, instance: Instance, state: Sequence[float], path: Sequence[str] | None
) -> SpecError:
    """The error with notes that give the state and, if it is known, the path to it."""
    first = error.diagnostics[0]
    notes = [f"in the state {instance.state_text(state)}"]
    if path is not None:
        # The events that write a slot out have no label, and are none of the user's.
        path = list(filter(None, path))
        notes.append(f"which is reached by: {_path_text(path)}" if path else "which is the start")
    return SpecError(replace(first, notes=(*notes, *first.notes)))


def _path_text(path: Sequence[str]) -> str:
    runs = [(label, len(list(run))) for label, run in itertools.groupby(path)]
    steps = [label if count == 1 else f"{label} ({count} times)" for label, count in runs]
    if len(steps) > 2 * _SHOWN_STEPS:
        steps[_SHOWN_STEPS:-_SHOWN_STEPS] = [f"... ({len(path)} events in all)"]
    return ", ".join(steps)


@contextlib.contextmanager
def _inside(what: str) -> Iterator[None]:
    try:
        yield
    except SpecError as error:
        first = error.diagnostics[0]
        raise SpecError(replace(first, message=f"{what}: {first.message}")) from None


def _raise_fault(
    program: Program, instance: Instance, step: Step, kind: Fault, where: int, value: Evaluator
) -> None:
    events = instance.flat.events
    match kind:
        case Fault.POLICY:
            _check_policies(instance, value)
        case Fault.GUARD:
            for event in events:
                if event.rate is None:
                    with _inside_event(event):
                        value(event.guard)
        case Fault.RATE:
            with _inside_event(events[where]):
                _check_rate(events[where], value)
        case Fault.CHANCE:
            with _inside_event(events[where]):
                _check_chances(events[where], value)
        case Fault.UPDATE:
            with _inside_event(events[program.event_of[where]]):
                _check_updates(program, instance, step, where, value)
        case Fault.ENDLESS:
            with _inside_event(events[where]):
                message = "instant events fire in an endless loop, so the state never settles"
                raise SpecError.at(events[where].span, message)
        case _:
            assert_never(kind)


def _inside_event(event: Event) -> contextlib.AbstractContextManager[None]:
    return _inside(f"event `{event.label}`") if event.label else contextlib.nullcontext()


def _check_policies(instance: Instance, value: Evaluator) -> None:
    switching = []
    for policy in instance.flat.policies:
        variable = instance.flat.variables[policy.variable]
        with _inside(f"policy `{variable.label}`"):
            if value(policy.on) + value(policy.off) == 2:
                raise SpecError.at(variable.span, "its `on` and `off` conditions both hold")
        if value(policy.off if value(Term("var", value=policy.variable)) else policy.on):
            switching.append(variable)
    if switching:
        raise SpecError.at(switching[0].span, f"policy `{switching[0].label}` switches in an endless loop")


def _check_rate(event: Event, value: Evaluator) -> None:
    copies = value(enabled_copies(event))
    rate = value(enabled_rate(event))
    if copies < 0:
        raise SpecError.at(event.span, f"`copies` is negative ({number_text(copies)})")
    if not 0 <= rate < math.inf:
        word = "speed" if event.clock and not event.clock.is_implied else "rate"
        # A bare name, or a definition from further up, has its span elsewhere than in the event.
        written = event.rate.span if event.rate and event.rate.op not in ("param", "var") else None
        span = written if written and written.start > event.span.start else event.span
        raise SpecError.at(
            span, f"the {word} is {'negative' if rate < 0 else 'not finite'} ({number_text(rate)})"
        )


def _check_chances(event: Event, value: Evaluator) -> None:
    chances = [value(outcome.chance) for outcome in event.outcomes]
    for outcome, chance in zip(event.outcomes, chances, strict=True):
        if chance < 0 and outcome.chance.op == "rest":
            raise SpecError.at(
                outcome.span, f"the chances before `otherwise` sum to {number_text(1 - chance)}, more than 1"
            )
        if chance < 0:
            raise SpecError.at(outcome.span, f"a chance is negative ({number_text(chance)})")
    if abs(sum(chances) - 1) > CHANCE_SLACK:
        raise SpecError.at(event.span, f"the chances sum to {number_text(sum(chances))}, not 1")


def _check_updates(
    program: Program, instance: Instance, step: Step, position: int, before: Evaluator
) -> None:
    outcome = program.outcomes[position]
    sizes = dict(zip(outcome.draws, step.drawn[program.tables.first_draw[position] :].tolist(), strict=False))

    def leaf(term: Term) -> float:
        if not isinstance(term.value, Draw):
            return before(term)
        draw = term.value
        if math.isnan(sizes[draw]):
            given = ", ".join(number_text(before(arg)) for arg in draw.args)
            raise SpecError.at(draw.span, f"`{draw.law.name}` needs {draw.law.needs}, but got {given}")
        return float(sizes[draw])

    value = before.given(leaf)
    for check in outcome.checks:
        value(check)
    for update in outcome.updates:
        i = update.variable
        new = value(apply("whole", update.value, span=update.span))
        if not instance.low[i] <= new <= instance.high[i]:
            label = instance.flat.variables[i].label
            fix = "cap the size with `min(...)`" if outcome.draws else "stop the event there with `when`"
            message = f"`{label}` would become {number_text(new)}, outside its range {instance.range_text(i)}"
            raise SpecError.at(update.span, message, f"{fix}, or widen the range")
