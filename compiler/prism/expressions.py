"""Terms as PRISM expressions."""

import math
import re
import unicodedata

from sojourn.compiler.instance import Instance
from sojourn.compiler.terms import Term, walk

_KEYWORDS = frozenset(
    """A bool C ceil clock const ctmc ctmdp deadlock double dtmc E endinit endinvariant endmodule
    endobservables endrewards endsystem F false filter floor formula func G global I init int
    invariant label log ma max mdp min mod module nondeterministic observable observables of P Pmax
    Pmin pomdp popta pow prob probabilistic pta R rate rewards Rmax Rmin round S smg stochastic
    system T true U W X player endplayer LRA multi quantile""".split()
)
_INFIX = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "lt": "<",
    "le": "<=",
    "eq": "=",
    "ne": "!=",
    "and": "&",
    "or": "|",
}
_FORMS = {
    "neg": "(-{0})", "abs": "max({0}, -{0})", "div": "(1.0 * {0} / {1})", "pow": "pow(1.0 * {0}, 1.0 * {1})",
    "mod": "({0} - {1} * floor(1.0 * {0} / {1}))", "floor": "floor({0})", "ceil": "ceil({0})",
    "rest": "max(0, 1 - {0})", "sqrt": "pow(1.0 * {0}, 0.5)", "exp": f"pow({math.e!r}, 1.0 * {{0}})",
    "whole": "floor({0} + 0.5)",
}  # fmt: skip
_LONGEST = 100_000


class NotExpressible(Exception):
    """PRISM has no way to write a term, so the chain must be listed state by state."""


class Expressions:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._names: dict[tuple[str, str], str] = {}
        self.constants: dict[str, str] = {}
        """The declarations of the parameters and named values that have been used."""

    def name(self, label: str, kind: str = "value") -> str:
        """A legal identifier, always the same for one label of one kind."""
        if (kind, label) not in self._names:
            spelled = "".join(
                c if c.isascii() else (unicodedata.name(c, "x").split()[-1].lower()) for c in label
            )
            name = re.sub(r"\W+", "_", spelled.rstrip("]")) or "x"
            name = "_" * name[0].isdigit() + name
            while name in _KEYWORDS or name in (used for (of, _), used in self._names.items() if of == kind):
                name += "_"
            self._names[kind, label] = name
        return self._names[kind, label]

    def variable(self, position: int) -> str:
        return self.name(self._instance.flat.variables[position].label)

    def literal(self, value: float, kind: str) -> str:
        if kind == "bool":
            return "true" if value == 1 else "false"
        if kind == "name":
            name = self.name(self._instance.flat.symbols[int(value)])
            self.constants[name] = f"const int {name} = {int(value)};"
            return name
        # What is undefined here is never needed, and what is infinite only has to exceed the rest.
        value = 0.0 if math.isnan(value) else max(-1e300, min(value, 1e300))
        text = str(int(value)) if value.is_integer() and abs(value) < 2**31 else repr(value)
        return f"({text})" if value < 0 else text

    def text(self, term: Term, as_number: bool = False, variables: dict[int, str] | None = None) -> str:
        """`variables` replaces the text of some variables."""
        texts: dict[Term, str] = {}

        def number(part: Term) -> str:
            return f"({texts[part]} ? 1 : 0)" if part.kind == "bool" else texts[part]

        for part in walk([term], self._is_leaf):
            if part.op == "var":
                texts[part] = (variables or {}).get(part.value) or self.variable(part.value)
            elif self._is_leaf(part):
                texts[part] = self._leaf(part)
            else:
                plain = (
                    part.kind == "bool"
                    and all(
                        arg.kind == "bool" or arg.op == "fault" for arg in part.args[part.op == "select" :]
                    )
                    and part.op not in ("lt", "le")
                )
                args = [
                    ("false" if arg.op == "fault" else texts[arg])
                    if plain or (part.op == "if" and i == 0)
                    else number(arg)
                    for i, arg in enumerate(part.args)
                ]
                texts[part] = _operation(part, args)
            if len(texts[part]) > _LONGEST:
                raise NotExpressible
        return number(term) if as_number else texts[term]

    def _is_leaf(self, term: Term) -> bool:
        if not term.is_constant:
            return False
        return term.op not in (*_INFIX, *_FORMS, "min", "max", "if", "not") or not math.isfinite(
            self._instance.constants.or_nan(term)
        )

    def _leaf(self, term: Term) -> str:
        value = self._instance.constants.or_nan(term)
        if term.op != "param" or math.isnan(value):
            return self.literal(value, term.kind)
        name, type = self.name(term.value), "double" if term.kind == "real" else term.kind
        self.constants[name] = f"const {type} {name} = {self.literal(value, term.kind)};"
        return name


def _operation(term: Term, args: list[str]) -> str:
    if term.op in _INFIX:
        return "(" + f" {_INFIX[term.op]} ".join(args) + ")"
    if term.op in ("min", "max"):
        return f"{term.op}({', '.join(args)})"
    if term.op == "not":
        return f"(!{args[0]})"
    if term.op == "if":
        return "({} ? {} : {})".format(*args)
    if term.op == "select":
        cases = "".join(f"({args[0]} = {k} ? {item} : " for k, item in enumerate(args[1:-1], term.value))
        return cases + args[-1] + ")" * (len(args) - 2)
    if term.op == "whole" and term.args[0].kind == "int":
        return args[0]
    if term.op not in _FORMS:
        raise NotExpressible
    return _FORMS[term.op].format(*args)
