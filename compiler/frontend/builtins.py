"""The language's built-in functions and the arguments that they take."""

from collections.abc import Callable, Mapping
from typing import Literal

from sojourn.compiler.ir.distributions import TIMES
from sojourn.compiler.ir.draws import DRAWS
from sojourn.compiler.ir.measures import MEASURE_TABLE
from sojourn.compiler.ir.signature import Signature, signatures
from sojourn.compiler.ir.terms import Operator
from sojourn.grammar.base.diagnostics import SpecError, suggestion
from sojourn.grammar.spec import syntax

METHODS = ("auto", "exact", "diffusion", "simulate")

MATH = signatures(
    abs="x", floor="x", ceil="x", sqrt="x", exp="x", log="x", sin="x", cos="x", factorial="n", choose="n k"
)
"""Each has the name of its operator."""
LENGTH = Signature(("list",))
FOLDS: Mapping[str, Operator] = {
    "sum": "add", "prod": "mul", "any": "or", "all": "and", "min": "min", "max": "max",
}  # fmt: skip
DURATIONS = signatures(
    passage="c | ended_by", spell="c | begun_by ended_by", stay="q | until begun_by ended_by"
)
"""Each has the name of its `DurationKind`."""
DURATION_ARGUMENTS: Mapping[str, Literal["condition", "events", "queues"]] = {
    "c": "condition", "q": "queues", "until": "condition", "begun_by": "events", "ended_by": "events",
}  # fmt: skip
"""What each of their arguments must be."""
PLACE_NAME = "place"
"""Where in its queue the job is whose stay is measured."""
TIME_NAME, PI_NAME = "time", "pi"

Family = Literal["math", "length", "fold", "draw", "time", "duration", "measure"]
"""The functions of one family are checked and lowered alike."""
FAMILIES: Mapping[str, Family] = {
    "length": "length",
    **dict.fromkeys(MATH, "math"),
    **dict.fromkeys(FOLDS, "fold"),
    **dict.fromkeys(TIMES, "time"),
    **dict.fromkeys(DRAWS, "draw"),  # `pick` is both, and is a time only straight after `after`.
    **dict.fromkeys(DURATIONS, "duration"),
    **dict.fromkeys(MEASURE_TABLE, "measure"),
}
"""Every built-in function."""


def fold_operator(fold: syntax.Fold) -> Operator:
    """The operator that combines a fold's values. The grammar takes any name there."""
    if fold.op not in FOLDS:
        raise SpecError.at(fold.span, f"`{fold.op}` does not run over a range", f"use {', '.join(FOLDS)}")
    return FOLDS[fold.op]


def match_arguments(
    call: syntax.Call, signature: Signature, is_state: Callable[[str], bool] = lambda name: False
) -> dict[str, syntax.Expr]:
    """A call's arguments by name. `is_state` is for calls that take a condition, such as `prob(n = 0)`."""
    required, in_order = signature.required, signature.in_order
    if len(call.arguments) > len(in_order):
        extra = call.arguments[len(in_order)]
        raise SpecError.at(extra.span, f"too many arguments for `{call.name}`", _usage(call, signature))
    matched = dict(zip(in_order, call.arguments, strict=False))
    for setting in call.named:
        if setting.name not in required + signature.optional:
            fix = _instead_of(setting, call, signature, is_state)
            raise SpecError.at(setting.span, f"`{call.name}` has no argument `{setting.name}`", fix)
        if setting.name in matched:
            raise SpecError.at(setting.span, f"`{setting.name}` is given twice")
        matched[setting.name] = setting.value
    for name in required:
        if name not in matched:
            raise SpecError.at(
                call.span, f"`{call.name}` needs the argument `{name}`", _usage(call, signature)
            )
    return matched


def duration_arguments(
    call: syntax.Call, is_state: Callable[[str], bool] = lambda name: False
) -> dict[str, syntax.Expr]:
    """`match_arguments` for a call of `passage`, `spell` or `stay`."""
    for setting in call.named:
        if (call.name, setting.name) == ("passage", "begun_by"):
            message = "a passage runs from the start, so no event begins it"
            raise SpecError.at(setting.span, message, "for a stretch that an event begins, use `spell`")
    return match_arguments(call, DURATIONS[call.name], is_state)


def _usage(call: syntax.Call, signature: Signature) -> str:
    usage = f"write `{call.name}({', '.join(signature.required)})`"
    if signature.optional:
        usage += "; options go by name: " + ", ".join(f"`{name} = ...`" for name in signature.optional)
    return usage


def _instead_of(
    setting: syntax.Setting, call: syntax.Call, signature: Signature, is_state: Callable[[str], bool]
) -> str:
    """A note on a named argument that the function does not have."""
    known = signature.required + signature.optional
    given = {*known[: len(call.arguments)], *(each.name for each in call.named)}
    if setting is call.named[0] and known[0] not in given and is_state(setting.name):
        return "to compare, write `==`"
    if duration := _meant_for(setting, call):
        return f"it belongs to the duration, inside `{duration}(...)`"
    free = [name for name in known if name not in given]
    return suggestion(setting.name, free) or f"it takes {', '.join(f'`{name}`' for name in known)}"


def _meant_for(setting: syntax.Setting, call: syntax.Call) -> str | None:
    """The kind of duration that is measured here, if the named argument is one of its options."""
    inner = call.arguments[0].walk() if call.arguments else ()
    kinds = (each.name for each in inner if isinstance(each, syntax.Call) and each.name in DURATIONS)
    return next((kind for kind in kinds if setting.name in DURATIONS[kind].optional), None)
