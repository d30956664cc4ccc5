"""Terms: expressions with every name resolved and every family written out.

A term is a node of a shared graph and is compared by identity. Its `op` is of the closed type `Op`, and each
back end dispatches on it with a `match` that ends in `assert_never`. So after adding a name to `Operator`,
and its row to `OPERATORS`, mypy lists the back ends that have yet to learn it.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeGuard, assert_never, get_args

from sojourn.compiler.ir import operators
from sojourn.grammar.base import limits
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.source import Span

Kind = Literal["real", "int", "bool", "name"]
"""The type of a term's value. All are held as floats: a condition as 0 or 1, and a name as its position."""

Comparison = Literal["lt", "le", "eq", "ne"]
Operator = Literal[
    "add", "sub", "mul", "div", "mod", "pow", "neg", "abs", "min", "max",
    Comparison, "and", "or", "not", "if",
    "floor", "ceil", "sqrt", "exp", "log", "sin", "cos", "factorial", "choose", "whole", "rest",
]  # fmt: skip
"""A function of its arguments' values alone. `whole` is its argument, which must be a whole number, and
`rest` is the chance that the other outcomes leave for `otherwise`."""

Form = Literal[
    "const", "var", "param", "unless_set", "draw", "query", "duration", "place", "time", "select", "fault"
]
"""A term whose meaning also depends on its `value`:

- `const`: the number `value`
- `var`: the state variable with index `value`
- `param`: the parameter labelled `value`; its argument, if it has one, is the default
- `unless_set`: its argument, or 0 if the parameter `value` is overridden; the slope of a default
- `draw`: the random size `value`, a `Draw`
- `query`: the call of a measure function `value`, a `Query`
- `duration`: the length of the `Duration` that is its `value`
- `place`: the place in its queue of the job whose stay is measured
- `time`: the time since the start, or since the start of the present period
- `select`: argument `args[0] - value + 1`, so that `value` is the first valid index
- `fault`: undefined; `value` is the message to give if it is ever needed
"""

Op = Literal[Operator, Form]

PARAM, STATE, DRAW, QUERY, DURATION, PLACE, TIME = 1, 2, 4, 8, 16, 32, 64
"""The bits of `Term.uses`."""
_USES: dict[Op, int] = {
    "param": PARAM, "unless_set": PARAM, "var": STATE, "draw": DRAW, "query": QUERY,
    "duration": DURATION, "place": PLACE, "time": TIME,
}  # fmt: skip


class Definition(NamedTuple):
    """What an operator computes, and the kind of its result."""

    function: Callable[..., float]
    gives: Literal["bool", "int", "real", "int_from_ints", "like_branches"]
    is_variadic: bool = False
    """Whether it takes any number of arguments, which `function` combines from the left."""


OPERATORS: Mapping[Op, Definition] = {
    "add": Definition(operator.add, "int_from_ints", is_variadic=True),
    "sub": Definition(operator.sub, "int_from_ints"),
    "mul": Definition(operator.mul, "int_from_ints", is_variadic=True),
    "div": Definition(operators.divide, "real"),
    "mod": Definition(operators.modulo, "int_from_ints"),
    "pow": Definition(operators.power, "real"),
    "neg": Definition(operator.neg, "int_from_ints"),
    "abs": Definition(abs, "int_from_ints"),
    "min": Definition(operators.smaller, "int_from_ints", is_variadic=True),
    "max": Definition(operators.larger, "int_from_ints", is_variadic=True),
    "lt": Definition(operators.less, "bool"),
    "le": Definition(operators.at_most, "bool"),
    "eq": Definition(operators.equal, "bool"),
    "ne": Definition(operators.unequal, "bool"),
    "and": Definition(operators.both, "bool", is_variadic=True),
    "or": Definition(operators.either, "bool", is_variadic=True),
    "not": Definition(operators.negation, "bool"),
    "if": Definition(operators.choice, "like_branches"),
    "floor": Definition(operators.floor, "int"),
    "ceil": Definition(operators.ceil, "int"),
    "sqrt": Definition(operators.square_root, "real"),
    "exp": Definition(operators.exponential, "real"),
    "log": Definition(operators.logarithm, "real"),
    "sin": Definition(operators.sine, "real"),
    "cos": Definition(operators.cosine, "real"),
    "factorial": Definition(operators.factorial, "int"),
    "choose": Definition(operators.choose, "int"),
    "whole": Definition(operators.whole, "int"),
    "rest": Definition(operators.remainder, "real"),
}
"""A row for each `Operator`. The next two are views of it."""
VARIADIC: frozenset[Op] = frozenset(op for op, row in OPERATORS.items() if row.is_variadic)
COMPARISONS: frozenset[Op] = frozenset(get_args(Comparison))
WAVES: frozenset[Op] = frozenset({"sin", "cos"})
RESTLESS: frozenset[Op] = frozenset({"floor", "ceil", "mod", *WAVES})
"""Those that step or turn without end as their argument grows, so that no probe speaks for what follows."""


def is_operator(op: str) -> TypeGuard[Operator]:
    """Whether `apply` can build a term with this `op` from arguments alone."""
    return op in OPERATORS


class Term:
    """One node: `op` applied to `args`. Build those of operators with `apply`, which works out the kind."""

    __slots__ = ("args", "depth", "kind", "op", "span", "symbols", "uses", "value")

    def __init__(
        self,
        op: Op,
        args: tuple["Term", ...] = (),
        kind: Kind = "real",
        span: Span | None = None,
        value: Any = None,
        symbols: frozenset[str] = frozenset(),
    ) -> None:
        self.op: Op = op
        self.args = args
        self.kind: Kind = kind
        self.span = span
        self.value = value
        """What a `Form` needs besides its arguments."""
        self.symbols = symbols
        """The names that a term of kind `name` may stand for."""
        uses = _USES.get(op, 0)
        deepest = 0
        for arg in args:
            uses |= arg.uses
            if arg.depth > deepest:
                deepest = arg.depth
        self.uses: int = uses
        """What the value depends on: a union of PARAM, STATE and the other bits."""
        self.depth: int = 1 + deepest
        if self.depth > limits.DEFINITION_DEPTH:
            raise too_deep(span)

    @property
    def is_constant(self) -> bool:
        """Whether the parameters alone fix the value."""
        return self.uses <= PARAM

    def __repr__(self) -> str:
        return f"<{self.op} {self.span.text if self.span else self.value!r}>"


def too_deep(span: Span | None) -> SpecError:
    """The refusal of an expression that is past `limits.DEFINITION_DEPTH`."""
    limit = limits.DEFINITION_DEPTH
    return SpecError.at(
        span, f"with its definitions put in, this is past the limit on nesting, {limit} levels"
    )


def constant(value: float | bool, span: Span | None = None) -> Term:
    """A literal, of the narrowest kind that holds it."""
    if isinstance(value, bool):
        return Term("const", (), "bool", span, float(value))
    return Term("const", (), "int" if float(value).is_integer() else "real", span, float(value))


ZERO, ONE, TRUE, FALSE = constant(0), constant(1), constant(True), constant(False)


def compute(op: Op, values: list[float]) -> float:
    """Apply an operator to numbers. An undefined result is NaN."""
    function, _, is_variadic = OPERATORS[op]
    return functools.reduce(function, values) if is_variadic else function(*values)


def apply(op: Operator, *args: Term, span: Span | None = None) -> Term:
    """The term for an operator, folded where literals decide it."""
    first = args[0]
    if op == "if" and first.op == "const":
        return args[1] if first.value else args[2]
    if op in ("and", "or") and first.op == "const" and bool(first.value) == (op == "or"):
        return first
    if op in VARIADIC and len(args) == 1:
        return first
    if op == "whole" and first.op == "var" and first.kind == "int":
        return first
    kind = _kind(op, args)
    # A folded sin(pi) would hide the rounding of its argument, which is all that there is of it.
    if first.op == "const" and op not in ("sin", "cos") and all(arg.op == "const" for arg in args):
        value = compute(op, [arg.value for arg in args])
        if math.isfinite(value):
            return Term("const", (), kind, span, value)
    symbols = args[1].symbols | args[2].symbols if kind == "name" else frozenset()
    return Term(op, args, kind, span, None, symbols)


def _kind(op: Op, args: tuple[Term, ...]) -> Kind:
    gives = OPERATORS[op].gives
    match gives:
        case "bool" | "int" | "real":
            return gives
        case "int_from_ints":
            return "real" if "real" in [arg.kind for arg in args] else "int"
        case "like_branches":
            return common_kind(args[1:])
        case _:
            assert_never(gives)


def common_kind(terms: Iterable[Term]) -> Kind:
    """The kind of a choice among the terms. A condition among numbers counts as 0 or 1."""
    kinds = {term.kind for term in terms if term.op != "fault"}
    if len(kinds) == 1:
        return kinds.pop()
    return "real" if "real" in kinds else "int"


def walk(roots: Iterable[Term], leaf: Callable[[Term], bool] = lambda term: False) -> list[Term]:
    """Every distinct term under the roots, arguments first. It does not look inside a `leaf`."""
    order: list[Term] = []
    seen: set[Term] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        term, expanded = pending.pop()
        if expanded:
            order.append(term)
        elif term not in seen:
            seen.add(term)
            pending.append((term, True))
            if not leaf(term):
                pending.extend((arg, False) for arg in reversed(term.args))
    return order


def constants_in(roots: Iterable[Term]) -> list[Term]:
    """The largest parts of the roots that depend on parameters and on nothing else."""
    return [term for term in walk(roots, lambda term: term.is_constant) if term.uses == PARAM]


def substituted(term: Term, op: Form, replacement: Term) -> Term:
    """A copy of the term with `replacement` for each leaf of this form, such as `place`."""
    bit = _USES[op]
    copies: dict[Term, Term] = {}
    for part in walk([term], lambda each: not each.uses & bit):
        if part.op == op:
            copies[part] = replacement
        elif part.uses & bit:
            args = tuple(copies[arg] for arg in part.args)
            copies[part] = Term(part.op, args, part.kind, part.span, part.value, part.symbols)
        else:
            copies[part] = part
    return copies[term]
