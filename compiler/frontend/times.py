"""Matches the arguments of a time, which may have two sets of them."""

from sojourn.compiler.frontend.builtins import match_arguments
from sojourn.compiler.ir.distributions import BY_NAME, TIMES, Distribution
from sojourn.compiler.ir.draws import DRAWS
from sojourn.grammar.base.diagnostics import SpecError, suggestion
from sojourn.grammar.spec import syntax as s


def match_time(call: s.Call) -> tuple[Distribution, dict[str, s.Expr]]:
    """The form in which a call writes one of `TIMES`, and its arguments by name.

    Arguments in order always belong to the first form. A name that only the second has picks that one.
    """
    first = TIMES[call.name]
    second = BY_NAME.get(call.name)
    if second is None:
        return first, match_arguments(call, first)
    by_name = ", ".join(f"{name} = ..." for name in second.required)
    usage = f"write `{call.name}({', '.join(first.required)})` or `{call.name}({by_name})`"
    known = list(dict.fromkeys(first.required + second.required))
    for setting in call.named:
        if setting.name not in known:
            fix = suggestion(setting.name, known) or usage
            raise SpecError.at(setting.span, f"`{call.name}` has no argument `{setting.name}`", fix)
    telling = next((each for each in call.named if each.name not in first.required), None)
    if telling is None:
        return first, match_arguments(call, first)
    _check_unmixed(call, second, telling.name, usage)
    return second, match_arguments(call, second)


def geometric_chance(time: s.Expr) -> s.Expr | None:
    """The p of `geometric(p)`, which is a time where time is discrete. None for any other expression."""
    if not (isinstance(time, s.Call) and time.name == "geometric"):
        return None
    (chance,) = match_arguments(time, DRAWS[time.name].signature).values()
    return chance


def _check_unmixed(call: s.Call, form: Distribution, telling: str, usage: str) -> None:
    """The call must give all of this form's arguments by name and no others, since it gives `telling`."""
    if call.arguments:
        message = f"with `{telling}`, every argument of `{call.name}` needs its name"
        raise SpecError.at(call.arguments[0].span, message, usage)
    for setting in call.named:
        if setting.name not in form.required:
            message = f"`{call.name}` does not take `{setting.name}` together with `{telling}`"
            raise SpecError.at(setting.span, message, usage)
    given = {each.name for each in call.named}
    for name in form.required:
        if name not in given:
            raise SpecError.at(
                call.span, f"with `{telling}`, `{call.name}` needs the argument `{name}`", usage
            )
