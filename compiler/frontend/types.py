"""The types of expressions, and the typing rules.

Each rule is a function that raises a located error if it is broken. Lowering applies the rules to the values
that it builds, and `inference.py` to the text alone, so the two say the same of the same fault.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

from sojourn.compiler.frontend.context import quoted
from sojourn.compiler.ir.model import Row, Value
from sojourn.compiler.ir.terms import DURATION, PLACE, STATE, TIME, Kind
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.source import Span
from sojourn.grammar.spec import syntax as s
from sojourn.grammar.spec.printer import expression

Sort = Literal["number", "bool", "name", "any"]
"""`any` breaks no rule. It stands for what is not known, such as a function's argument, and for what is
undefined, such as a member past the end of a list. Whether a number is whole is a matter of its value."""

SORTS: dict[Kind, Sort] = {"int": "number", "real": "number", "bool": "bool", "name": "name"}


class Type(NamedTuple):
    """What is certain of a value: it is `rank` levels of list around scalars of one `sort`."""

    sort: Sort
    rank: int = 0
    """With the sort `any` there may be more levels."""
    uses: int = 0
    """What the value is sure to depend on, as in `Term.uses`."""
    each_uses: int = 0
    """What every one of a list's members is sure to depend on."""
    symbols: frozenset[str] = frozenset()
    """The names that it may stand for."""
    literal: float | None = None
    """Its value, if it is a literal."""

    @property
    def is_scalar(self) -> bool:
        """Whether it is sure not to be a list."""
        return self.rank == 0 and self.sort != "any"


ANY = Type("any")
RUNNING_TIME = Type("number", uses=TIME)
JOB_PLACE = Type("number", uses=PLACE)
_ANY_LIST = Type("any", rank=1)


def type_of(value: Value) -> Type:
    """The type of a lowered value. Of a list it says only that it is one."""
    if isinstance(value, Row):
        return _ANY_LIST
    if value.op == "fault":
        return ANY
    return _scalar(value.kind, value.uses, value.symbols, value.value if value.op == "const" else None)


@functools.lru_cache(maxsize=1024)
def _scalar(kind: Kind, uses: int, symbols: frozenset[str], literal: float | None) -> Type:
    """Lowering asks for the type of every operand, and finding one again is quicker than making it."""
    return Type(SORTS[kind], uses=uses, symbols=symbols, literal=literal)


def uses_of(parts: Sequence[Type]) -> int:
    """What a value that is computed from all the parts is sure to depend on."""
    return functools.reduce(operator.or_, [part.uses for part in parts], 0)


def member_uses(found: Type) -> int:
    """What each scalar in a value of this type is sure to depend on."""
    return found.each_uses if found.rank else found.uses


def one_of(options: Sequence[Type]) -> Type:
    """What is true of every one of the options."""
    shapes = {(option.sort, option.rank) for option in options}
    return Type(
        options[0].sort if len(shapes) == 1 else "any",
        min(option.rank for option in options),
        functools.reduce(operator.and_, [option.uses for option in options]),
        functools.reduce(operator.and_, map(member_uses, options)),
        frozenset().union(*[option.symbols for option in options]),
    )


def list_of(members: Sequence[Type], levels: int = 1) -> Type:
    """The type of a list with these members, or of a family with so many levels of index."""
    member = one_of(members or [ANY])
    return member._replace(rank=member.rank + levels, uses=uses_of(members))


Rule = Callable[[Type, s.Expr], None]
"""Raises an error if an expression of this type cannot stand where it is written."""


def need_scalar(found: Type, written: s.Expr) -> None:
    """One value, and not a list."""
    if found.rank:
        message = f"{quoted(written)} is a list or family"
        raise SpecError.at(written.span, message, "pick one member with `[...]`")


def need_number(found: Type, written: s.Expr) -> None:
    """A number, or a condition, which counts as 0 or 1."""
    need_scalar(found, written)
    if found.sort == "name":
        raise SpecError.at(written.span, f"{quoted(written)} is a name, not a number", "compare it with `==`")


def need_condition(found: Type, written: s.Expr) -> None:
    """A condition. A number does not count as one."""
    need_scalar(found, written)
    if found.sort not in ("bool", "any"):
        message = f"{quoted(written)} is not a condition"
        raise SpecError.at(written.span, message, _as_condition(found, written))


def _as_condition(found: Type, written: s.Expr) -> str:
    """A note on how to make a condition of a value."""
    if found.sort == "name" and found.uses:
        return f"compare it with one of {', '.join(sorted(found.symbols))}, using `==`"
    if found.sort == "name":
        return f"compare a state with it, as in `... == {written.span.text}`"
    if found.literal is not None:
        return "write `true` or `false`" if found.literal in (0, 1) else ""
    if isinstance(written, s.Name):
        return f"compare it, as in `{written.name} > 0`"
    return "compare it with a value"


def numbers_rule(rank: int) -> Rule:
    """The rule for a number (rank 0), a list of numbers (1) or a list of such lists (2)."""

    def need_numbers(found: Type, written: s.Expr) -> None:
        may_be_deeper = found.sort == "any" and found.rank < rank
        if found.sort == "name" or not (found.rank == rank or may_be_deeper):
            raise not_numbers(written, rank)

    return need_numbers if rank else need_number


def need_list(found: Type, written: s.Expr, otherwise: str) -> None:
    """A list or a family. `otherwise` says what follows if it is not one, as in "it takes no index"."""
    if found.is_scalar:
        raise not_a_list(written, otherwise)


def not_a_list(written: s.Expr, otherwise: str) -> SpecError:
    """The error of `need_list`."""
    return SpecError.at(written.span, f"{quoted(written)} is not a list or family, so {otherwise}")


def need_comparable(op: str, left: Type, right: Type, span: Span) -> None:
    """Numbers and conditions compare freely. A name can only be tested for equality with another."""
    sorts = (left.sort, right.sort)
    if "name" not in sorts or "any" in sorts:
        return
    if op not in ("==", "!="):
        raise SpecError.at(span, "names have no order", "compare them with `==` or `!=`")
    # Two names written out may differ: that is how a function tells its arguments apart.
    are_written_out = left.sort == right.sort and not left.uses and not right.uses
    if left.symbols.isdisjoint(right.symbols) and not are_written_out:
        choices = ", ".join(sorted((left if left.uses else right).symbols))
        fix = f"the names here are {choices}" if choices else "one is a name, the other a number"
        raise SpecError.at(span, "these two can never be equal", fix)


def need_alike(options: Sequence[Type], span: Span) -> None:
    """The branches of an `if`, and the members that an index chooses among, are all names or all numbers."""
    known = [option for option in options if option.sort != "any"]
    deepest = max(option.rank for option in options)
    if any(option.rank < deepest for option in known):
        raise unlike_shapes(span)
    if len({option.sort == "name" for option in known}) > 1:
        raise SpecError.at(span, "the alternatives here mix names and numbers")


def unlike_shapes(span: Span) -> SpecError:
    """The error for a choice between a number and a list, or between lists of two lengths."""
    return SpecError.at(span, "the alternatives here must be all numbers or all lists of one length")


def need_foldable(call: s.Call, sorts: Iterable[Sort], of_conditions: bool) -> None:
    """`any` and `all` take conditions, and the other folds take numbers."""
    allowed = {"bool", "any"} if of_conditions else {"bool", "number", "any"}
    if not allowed.issuperset(sorts):
        raise SpecError.at(call.span, f"`{call.name}` needs {'conditions' if of_conditions else 'numbers'}")


def too_few_values(call: s.Call) -> SpecError:
    """The error for a fold such as `min(a)`, which has neither a list nor several arguments."""
    forms = f"`{call.name}(a, b)`, `{call.name}(list)` or `{call.name}(k in 1..K: ...)`"
    return SpecError.at(call.span, f"`{call.name}` needs several values", f"write {forms}")


def not_numbers(written: s.Expr, rank: int) -> SpecError:
    """The error for an argument that is not a list of numbers (rank 1), or a list of such lists (2)."""
    wanted = "numbers" if rank == 1 else "lists of numbers"
    return SpecError.at(written.span, f"{quoted(written)} must be a list of {wanted}")


def not_a_value(use: s.Name, function: s.Let) -> SpecError:
    """The error for a function that is named without being called."""
    fix = f"write `{use.name}({', '.join(function.arguments)})`"
    return SpecError.at(use.span, f"`{use.name}` is a function", fix)


def event_as_value(use: s.Name, in_measure: bool) -> SpecError:
    """The error for an event that stands where a value should."""
    fix = f"for its frequency write `freq({use.name})`" if in_measure else ""
    return SpecError.at(use.span, f"`{use.name}` is an event, not a value", fix)


def queue_as_value(use: s.Name, queue: s.Queue) -> SpecError:
    """The error for a queue that stands where a value should."""
    fix = f"its length is `{expression(queue.count)}`, and a job's time in it is `stay({use.name})`"
    return SpecError.at(use.span, f"`{use.name}` is a queue, not a value", fix)


def need_one_subject(uses: int, span: Span) -> None:
    """What is measured is an expression of the state or of a duration, and not of both."""
    if uses & DURATION and uses & STATE:
        raise SpecError.at(
            span,
            "a duration cannot be mixed with the state, which changes while it lasts",
            "to keep only some durations, give them `begun_by = e` or `ended_by = e`",
        )
    if uses & DURATION and uses & TIME:
        raise SpecError.at(span, "a duration cannot be mixed with `time`, which changes while it lasts")


def not_callable(call: s.Call, meaning: Type) -> SpecError:
    """The error for a call of a name that is not a function, and that has this type as a value."""
    fix = ""
    if call.arguments and not call.named:
        if meaning.rank:
            fix = f"for a member, write `{call.name}[...]`"
        elif meaning.sort == "number" and len(call.arguments) == 1:
            fix = f"to multiply, write `{call.name} * (...)`"
    return SpecError.at(call.span, f"`{call.name}` is not a function", fix)


def misplaced_time(call: s.Call) -> SpecError:
    """The error for a distribution that stands where a value should."""
    return SpecError.at(call.span, f"`{call.name}` is a time, which can only follow `after`")


def not_held(label: str, symbols: frozenset[str], written: s.Expr) -> SpecError:
    """The error for giving a named state a value that is not one of its names."""
    names = ", ".join(sorted(symbols))
    message = f"`{label}` holds one of {names}, and {quoted(written)} may be something else"
    return SpecError.at(written.span, message)
