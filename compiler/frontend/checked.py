"""The checked, frozen model, and the binding of its parameters to values."""

import contextlib
import threading
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from sojourn.compiler.frontend.context import restricted
from sojourn.compiler.frontend.declarations import Flattener
from sojourn.compiler.frontend.expressions import Scope, ValueFault
from sojourn.compiler.frontend.measures import lower_subject
from sojourn.compiler.frontend.names import free_names, resolve_names, unknown
from sojourn.compiler.frontend.overrides import (
    Overrides,
    check_types,
    declared_parameter,
    shape_of,
    split_overrides,
)
from sojourn.compiler.frontend.type_checking import type_warnings
from sojourn.compiler.ir.evaluation import Evaluator
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.ir.measures import OfDuration
from sojourn.compiler.ir.model import Value
from sojourn.compiler.ir.parameters import python_value
from sojourn.compiler.ir.terms import PARAM, Term
from sojourn.grammar.base.diagnostics import Diagnostic, SpecError, raise_all
from sojourn.grammar.spec import syntax as s

_D = TypeVar("_D", bound=s.Described)
_KEPT_SHAPES = 16
"""A sweep over a family's size comes back to the same few flat models, so this many are kept."""


class CheckedModel:
    """A spec whose names and types have been checked. It can be bound to many parameter values."""

    def __init__(
        self,
        spec: s.Spec,
        name: str,
        folder: Path | None = None,
        refused: dict[str, Diagnostic] | None = None,
    ) -> None:
        self.spec = spec
        self.name = name
        self.folder = folder
        """Where the files that the spec names are looked for."""
        self.refused = refused or {}
        """Measures that an imported model asks for and that Sojourn cannot express, with the reason."""
        self.names = resolve_names(spec.declarations)
        self._check_studies()
        self._shapes: list[tuple[Any, Flattener]] = []
        self._lock = threading.RLock()
        # Defaults that break a requirement are no fault yet: the caller may override them.
        with contextlib.suppress(ValueFault):
            self._flattened({}, Evaluator({}))

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedModel, (self.spec, self.name, self.folder, self.refused)

    def _check_studies(self) -> None:
        errors: list[Diagnostic] = []
        for study in self.declarations(s.Study):
            changed: list[s.Setting | s.Range] = list(study.settings)
            if isinstance(study, s.Sweep | s.Optimum):
                changed += study.ranges
            for each in changed:
                try:
                    declared_parameter(self.names, each.name, each.span)
                except SpecError as error:
                    errors += error.diagnostics
        raise_all(errors)

    @cached_property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Type faults in the parts of the spec that nothing uses. An imported model has no such parts."""
        return () if self.is_imported else type_warnings(self.spec.declarations, self.names)

    def declarations(self, kind: type[_D]) -> list[_D]:
        """The declarations of one kind, in the order of the text."""
        return [each for each in self.spec.declarations if isinstance(each, kind)]

    @property
    def title(self) -> str:
        """The title on the `model` line, or else the model's name."""
        return next((each.title for each in self.declarations(s.Title)), self.name)

    @property
    def description(self) -> str:
        """The description on the `model` line, if any."""
        return next((each.description for each in self.declarations(s.Title)), "")

    @property
    def is_imported(self) -> bool:
        """Whether it was read from a PRISM file."""
        return self.spec.language == "prism"

    @property
    def method(self) -> str:
        """The method that the spec asks for, or `auto`."""
        return next((each.name for each in self.declarations(s.Method)), "auto")

    def extended(self, declarations: Iterable[s.Declaration]) -> "CheckedModel":
        """A model with further declarations, such as measures given on the command line."""
        added = tuple(declarations)
        spec = replace(self.spec, declarations=self.spec.declarations + added)
        return CheckedModel(spec, self.name, self.folder, self.refused) if added else self

    def bind(self, overrides: Overrides, like: Instance | None = None) -> Instance:
        """The model with these parameter values, and the defaults for the rest.

        `like` is another point, whose constants are reused where they must be the same.
        """
        inputs, lists = split_overrides(self.names, overrides)
        constants = like.constants.varied(inputs) if like else Evaluator(inputs)
        flat = self._flattened(lists, constants).flat
        check_types(flat, overrides, inputs)
        return Instance(flat, constants)

    def constant(self, expr: s.Expr, overrides: Overrides) -> Any:
        """The Python value of an expression over parameters."""
        value = restricted(self.lower(expr, overrides), expr, PARAM, "this value")
        return python_value(value, Evaluator(split_overrides(self.names, overrides)[0]))

    def parameter_values(self, overrides: Overrides) -> dict[str, Any]:
        """The parameters as far as they have values, even where the model cannot be bound to them."""
        values = {}
        for declared in self.declarations(s.Param):
            with contextlib.suppress(SpecError):
                values[declared.name] = self.constant(s.Name(declared.span, declared.name), overrides)
        return values | {
            name: value for name, value in overrides.items() if name not in values and "[" not in name
        }

    def settings(self, settings: Iterable[s.Setting], overrides: Overrides) -> dict[str, Any]:
        """The overrides with `p = e, ...` added; each `e` sees those before it."""
        result = dict(overrides)
        for setting in settings:
            declared_parameter(self.names, setting.name, setting.span)
            result[setting.name] = self.constant(setting.value, result)
            try:
                split_overrides(self.names, result)
            except SpecError as error:
                raise SpecError.at(setting.value.span, error.reason) from None
        return result

    def lower(self, expr: s.Expr, overrides: Overrides) -> Value:
        """The meaning of an expression that stands outside the spec."""
        self._need_declared(expr)
        inputs, lists = split_overrides(self.names, overrides)
        return Flattener(self.names, Evaluator(inputs), lists).lowering.value(expr, Scope(in_measure=True))

    def subject(self, expr: s.Expr, overrides: Overrides) -> Term | OfDuration:
        """An expression of the state or of one duration, with positions as in the flat model of `bind`.

        A name means what it does inside `mean(...)`. The value may be a condition or a named state's.
        """
        self._need_declared(expr)
        inputs, lists = split_overrides(self.names, overrides)
        flattener = Flattener(self.names, Evaluator(inputs), lists)
        flattener.run(self.spec.declarations)
        return lower_subject(flattener.lowering, expr)

    def _need_declared(self, expr: s.Expr) -> None:
        undeclared = [use for use in free_names(expr) if not self.names.knows(use)]
        raise_all(each for use in undeclared for each in unknown(use, expr, self.names).diagnostics)

    def _flattened(self, lists: dict[str, list[Any]], constants: Evaluator) -> Flattener:
        """A flat model for these values: a kept one, if it rests on no decision that they would change."""
        shapes = {name: shape_of(value) for name, value in lists.items()}
        with self._lock:
            for known, flattener in self._shapes:
                decisions = flattener.lowering.decisions
                if known == shapes and all(
                    constants.or_nan(term) == value for term, value in decisions.items()
                ):
                    return flattener
            flattener = Flattener(self.names, constants, lists)
            flattener.run(self.spec.declarations)
            self._shapes = [(shapes, flattener), *self._shapes[:_KEPT_SHAPES]]
            return flattener
