"""Every kernel in the source is within the subset, even one that the other tests only interpret."""

import ast
import importlib
from types import FunctionType

import llvmlite.binding
import pytest
from support import ROOT, solve

from sojourn.compiler.ir.terms import OPERATORS
from sojourn.compiler.jit import kernels
from sojourn.compiler.jit.translate import translate
from sojourn.compiler.jit.types import StaticType, flattened, signature_of

MODEL = """
    state n: 0..4
    state up: bool = true
    policy working: on when n >= 2, off when n == 0
    event arrive rate 0.9 -> n = min(4, n + geometric(0.6))
    event serve when working and up after constant(0.7)
      -> n -= 1 chance 0.8
      -> up = false otherwise
    event mend when not up instant -> up = true
    measure L = mean(n)
"""


def _resolved(node, names):
    if isinstance(node, ast.Attribute):
        return getattr(_resolved(node.value, names), node.attr, None)
    return names.get(node.id) if isinstance(node, ast.Name) else None


def _kernels_of(definition, names):
    """What a function passes to `kernel`. For a variable, that is any function that it names uncalled."""
    calls = [node for node in ast.walk(definition) if isinstance(node, ast.Call)]
    passed = [
        _resolved(call.args[0], names) for call in calls if _resolved(call.func, names) is kernels.kernel
    ]
    if None in passed:
        called = {call.func for call in calls}
        passed += [_resolved(node, names) for node in ast.walk(definition) if node not in called]
    return {each for each in passed if isinstance(each, FunctionType)}


def _kernels_in_source():
    found = set()
    for file in (file for layer in ("compiler", "runtime") for file in (ROOT / layer).rglob("*.py")):
        text = file.read_text(encoding="utf-8")
        if "jit.kernels import" in text:
            module = importlib.import_module(
                ".".join(("sojourn", *file.relative_to(ROOT).with_suffix("").parts))
            )
            for node in ast.walk(ast.parse(text)):
                if isinstance(node, ast.FunctionDef):
                    found |= _kernels_of(node, vars(module))
    return found


def _protocols(function):
    types = [type for _, type in flattened(signature_of(function).parameters)]
    return [type.protocol for type in types if isinstance(type, StaticType)]


@pytest.fixture
def generated(monkeypatch):
    """By protocol: the module that is generated for a model with every kind of event."""
    modules = {}
    builds_of = kernels._builds_of

    def recording(function, statics):
        modules.update(zip(_protocols(function), statics, strict=True))
        return builds_of(function, statics)

    monkeypatch.setattr(kernels, "_builds_of", recording)
    solve(MODEL + "measure early = total(n * time, by = 1)", method="simulate", tolerance=0.2)
    solve(MODEL, method="exact")
    solve(MODEL, method="simulate", tolerance=0.2)
    return modules


def test_every_kernel_translates(generated):
    functions = _kernels_in_source()
    assert len(functions) > 20
    operators = {row.function for row in OPERATORS.values() if isinstance(row.function, FunctionType)}
    for function in functions | operators:
        statics = tuple(generated[protocol] for protocol in _protocols(function))
        for checked in (False, True):
            llvmlite.binding.parse_assembly(translate(function, statics, checked).text).verify()
