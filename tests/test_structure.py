"""The source is laid out as docs/architecture.md says, and the highlighters know the grammar's words."""

import ast
import functools
import graphlib
import json
import re
import tomllib

import pygments.lexers
import pytest
from pygments.token import Error, Keyword
from support import ROOT

from sojourn.grammar.spec.parser import keywords
from sojourn.specs import bundled

LAYERS = ["grammar", "compiler", "runtime", "report"]
STAGES = {
    "grammar": ["base", "spec", "prism editors"],
    "compiler": [
        "ir",
        "analysis",
        "frontend",
        "jit",
        "codegen",
        "markov",
        "diffusion slots varying",
        "views",
        "lint formats",
    ],
    "runtime": ["linear", "measures", "exact diffusion simulation", "planner", "studies"],
    "report": ["render", "sections"],
}
"""A folder imports only from those before it. Those in one string know nothing of each other."""


def module_name(file):
    parts = file.relative_to(ROOT).with_suffix("").parts
    return ".".join(["sojourn", *(part for part in parts if part not in ("api", "__init__"))])


FILES = {module_name(file): file for top in (*LAYERS, "api") for file in (ROOT / top).rglob("*.py")}


@functools.cache
def imports_of(module):
    """Late imports, and those for type checking alone, count too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            for each in node.names:
                submodule = f"{node.module}.{each.name}"
                found.add(submodule if submodule in FILES else node.module)
    return found


def test_no_import_cycles():
    graph = {module: imports_of(module) & FILES.keys() for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


@pytest.mark.parametrize("layer", LAYERS)
def test_layers_import_downwards(layer):
    allowed = {f"sojourn.{name}" for name in LAYERS[: LAYERS.index(layer) + 1]}
    if layer == "grammar":
        allowed.add("lark")
    for module in (each for each in FILES if each.startswith(f"sojourn.{layer}")):
        for imported in imports_of(module):
            parts = imported.split(".")
            if parts[0] in ("sojourn", "lark"):
                assert {parts[0], ".".join(parts[:2])} & allowed, f"{module} imports {imported}"


@pytest.mark.parametrize("layer", LAYERS)
def test_stages_import_one_way(layer):
    rank = {name: i for i, names in enumerate(STAGES[layer]) for name in names.split()}
    assert rank.keys() == {file.parent.name for file in (ROOT / layer).glob("*/__init__.py")}

    def stage(module):
        parts = module.split(".")
        return parts[2] if parts[:2] == ["sojourn", layer] and len(parts) > 2 and parts[2] in rank else None

    for module in filter(stage, FILES):
        for imported in filter(stage, imports_of(module)):
            ours, theirs = stage(module), stage(imported)
            assert ours == theirs or rank[theirs] < rank[ours], f"{module} imports {imported}"


def test_every_package_is_installed_and_says_what_it_does():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    packages = {module for module, file in FILES.items() if file.name == "__init__.py"}
    assert set(settings["tool"]["setuptools"]["packages"]) == packages | {"sojourn.specs"}
    assert all(ast.get_docstring(ast.parse(FILES[each].read_text(encoding="utf-8"))) for each in packages)


def test_the_paths_in_the_architecture_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`((?:grammar|compiler|runtime|report|api|tests)/[\w/.]*)`", text)
    assert len(paths) > 30
    assert [path for path in paths if not (ROOT / path).exists() and "NAME" not in path] == []


def test_no_code_knows_a_bundled_model():
    papers = [name for name, path in bundled().items() if path.parent.name == "papers"]
    assert not [
        file
        for layer in LAYERS
        for file in (ROOT / layer).rglob("*.py")
        if any(name in file.read_text() for name in papers)
    ]


def test_pygments_lexer():
    lexer = pygments.lexers.get_lexer_for_filename("model.sj")
    assert all(next(lexer.get_tokens(word))[0] in Keyword for word in keywords())
    assert not any(
        kind is Error for path in bundled().values() for kind, _ in lexer.get_tokens(path.read_text())
    )


def test_textmate_grammar():
    patterns = json.loads((ROOT / "grammar" / "editors" / "sojourn.tmLanguage.json").read_text())["patterns"]
    words = {
        word
        for each in patterns
        if each["name"].startswith(("keyword", "storage", "constant.language"))
        for word in re.findall(r"(?<=[(|])[a-z]+", each["match"])
    }
    assert words == keywords() | {"int", "bool", "skip"}
