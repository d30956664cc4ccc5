"""The public `Model`."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _tasks
from sojourn._loading import PathLike, load_checked
from sojourn._tasks import Texts, Vary
from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.compiler.ir.instance import Instance
from sojourn.compiler.markov.generator import Generator, generator_of
from sojourn.grammar.base.array_types import Floats
from sojourn.grammar.base.diagnostics import SpecError
from sojourn.grammar.base.machine import memory_capped, parse_size
from sojourn.grammar.base.reading import source_of
from sojourn.grammar.spec.lexer import normal_name
from sojourn.grammar.spec.parser import parse_spec
from sojourn.runtime.options import Options
from sojourn.runtime.planner.solver import Solver
from sojourn.runtime.results import Measure, Result
from sojourn.runtime.studies.distribution.table import Distribution
from sojourn.runtime.studies.optimum.best import Optimum
from sojourn.runtime.studies.sweep import Sweep

Parameters = Mapping[str, Any] | None
_OPTIONS = frozenset(field.name for field in dataclasses.fields(Options))
_YIELDING_OPTIONS = frozenset({"max_memory"})
"""Programs may already pass a parameter of such a name as a keyword, so the spec's own name comes first."""


def load(spec: PathLike, props: PathLike | None = None) -> "Model":
    """Load a spec or a PRISM model from a file, or a bundled spec by name. `props` holds PRISM properties."""
    return Model(load_checked(spec, props))


def loads(text: str, name: str = "spec") -> "Model":
    """Load a spec from its text."""
    return Model(CheckedModel(parse_spec(source_of(text, f"<{name}>")), name))


@dataclass(frozen=True, repr=False)
class Model:
    """A checked model. Every method takes parameter values as a dictionary, as keywords, or both.

    The keywords `method`, `tolerance`, `max_states`, `max_events`, `seed`, `jobs` and `scheduler` are
    options, as on the command line. A parameter with such a name goes in the dictionary. `max_memory` is an
    option too, unless the spec declares that name.
    """

    _checked: CheckedModel

    @property
    def name(self) -> str:
        return self._checked.name

    @property
    def title(self) -> str:
        return self._checked.title

    @property
    def parameters(self) -> dict[str, Any]:
        """The defaults."""
        return self._checked.parameter_values({})

    @property
    def measures(self) -> tuple[str, ...]:
        return tuple(self._checked.names.measures)

    def solve(
        self, parameters: Parameters = None, /, *, show: Texts = None, measures: Texts = None, **keywords: Any
    ) -> Result:
        """The measures: all, or those in `show`. `measures` adds more, each as `"name = expression"`."""
        overrides, options = self._split(parameters, keywords)
        return Solver(*_tasks.asking(self._checked, show, measures), options).solve(overrides)

    def simulate(self, parameters: Parameters = None, /, **keywords: Any) -> Result:
        """`solve` with the method `simulate`."""
        return self.solve(parameters, **keywords | {"method": "simulate"})

    def sweep(
        self, vary: Vary = None, parameters: Parameters = None, *,
        cases: PathLike | Iterable[Mapping[str, Any]] | None = None, show: Texts = None,
        measures: Texts = None, **keywords: Any,
    ) -> Sweep:  # fmt: skip
        """Solve over ranges and cases.

        A range is `"N in 1..4"` or `{"N": [1, 2, 3]}`; `cases` is a CSV file or a list of dictionaries.
        """
        overrides, options = self._split(parameters, keywords)
        model, names = _tasks.asking(self._checked, show, measures)
        return _tasks.run_sweep(model, vary, cases, overrides, names, options)

    def optimize(
        self, parameters: Parameters = None, /, *, minimize: str | None = None, maximize: str | None = None,
        vary: Vary = None, subject_to: Texts = None, **keywords: Any,
    ) -> Optimum:  # fmt: skip
        """The best design; without arguments, of the spec's first `optimum`.

        Raises `Infeasible` if there is none.
        """
        overrides, options = self._split(parameters, keywords)
        return _tasks.run_optimum(
            self._checked, minimize, maximize, vary, subject_to, overrides, None, options
        )

    def sensitivity(
        self, measure: str, parameters: Parameters = None, /, **keywords: Any
    ) -> dict[str, Measure]:
        """The measure's elasticity by each real parameter, the largest first."""
        from sojourn.runtime.studies.sensitivity import sensitivities

        return {
            row.parameter: row.elasticity
            for row in sensitivities(self._checked, measure, *self._split(parameters, keywords)).rows
        }

    def distribution(
        self, of: str, parameters: Parameters = None, /, *, at: float | str | None = None, **keywords: Any
    ) -> Distribution:
        """The law of an expression of the state, in the long run or at the time `at`; or of a duration."""
        overrides, options = self._split(parameters, keywords)
        return _tasks.run_distribution(self._checked, of, at, overrides, options)

    def generator(self, parameters: Parameters = None, /, **keywords: Any) -> Generator:
        """The generator matrix of a finite Markov model."""
        overrides, options = self._split(parameters, keywords)
        with memory_capped(options.max_memory):
            return generator_of(self._checked.bind(overrides), options.max_states)

    def diffusion(self, parameters: Parameters = None, /, **keywords: Any) -> "Diffusion":
        """The drift, variance and stationary density of a model with one state variable."""
        return Diffusion(self._checked.bind(self._split(parameters, keywords)[0]))

    def report(
        self,
        path: PathLike,
        parameters: Parameters = None,
        /,
        *,
        templates: PathLike | None = None,
        **keywords: Any,
    ) -> Path:
        """Write the report, as HTML, Markdown or LaTeX by the path's extension."""
        from sojourn.report.writing import write_report

        overrides, options = self._split(parameters, keywords)
        folder = Path(templates) if templates else None
        return write_report(self._checked, overrides, Path(path), folder, options)

    def _split(self, parameters: Parameters, keywords: dict[str, Any]) -> tuple[dict[str, Any], Options]:
        """The parameters' values, and the options."""
        if not isinstance(parameters, Mapping | None):
            raise SpecError.at(None, f"parameters go in a dictionary, not {parameters!r}")
        option_names = _OPTIONS - (_YIELDING_OPTIONS & self._checked.names.values.keys())
        chosen = {name: value for name, value in keywords.items() if name in option_names}
        if isinstance(chosen.get("max_memory"), str):
            chosen["max_memory"] = parse_size(chosen["max_memory"])
        values = {**(parameters or {}), **{k: v for k, v in keywords.items() if k not in option_names}}
        return {normal_name(str(name)): value for name, value in values.items()}, Options(**chosen)

    def __repr__(self) -> str:
        return f"<sojourn.Model {self.name}: {', '.join(self.measures) or 'no measures'}>"


class Diffusion:
    """Functions of the real state x, on arrays."""

    def __init__(self, instance: Instance) -> None:
        from sojourn.compiler.diffusion.coefficients import coefficients_of

        self._model = coefficients_of(instance)

    @property
    def breakpoints(self) -> list[float]:
        """Where the drift or the variance changes its form."""
        return [low for low, *_ in self._model.pieces()[1:]]

    def drift(self, x: ArrayLike) -> Floats:
        return self._model.at(self._model.drift, np.array(x, float))

    def variance(self, x: ArrayLike) -> Floats:
        return self._model.at(self._model.variance, np.array(x, float))

    def density(self, x: ArrayLike) -> Floats:
        """The stationary density; 0 outside the range."""
        from sojourn.runtime.diffusion.solver import stationary_density

        points, instance = np.array(x, float), self._model.instance
        reach = np.abs(points[np.isfinite(points)] - instance.initial[0]).max(initial=0) + 1
        return (
            stationary_density(self._model, min(float(reach), 1e5)).at(points.ravel()).reshape(points.shape)
        )
