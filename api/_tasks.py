"""What the command line and the Python API both do, from text that users give either."""

import contextlib
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sojourn.compiler.frontend.checked import CheckedModel
from sojourn.compiler.frontend.overrides import declared_parameter, split_overrides
from sojourn.compiler.ir.evaluation import MissingValue
from sojourn.compiler.ir.measures import Query
from sojourn.compiler.lint.warnings import static_warnings
from sojourn.grammar.base import limits
from sojourn.grammar.base.diagnostics import Diagnostic, SpecError, raise_all, warning
from sojourn.grammar.spec import syntax as s
from sojourn.grammar.spec.lexer import normal_name
from sojourn.grammar.spec.parser import parse_expressions, parse_measure, parse_ranges
from sojourn.runtime.measures.combine import written_queries
from sojourn.runtime.options import Options
from sojourn.runtime.planner.solver import Solver
from sojourn.runtime.studies import ranges
from sojourn.runtime.studies.distribution.table import Distribution
from sojourn.runtime.studies.optimum.best import Optimum
from sojourn.runtime.studies.ranges import Point
from sojourn.runtime.studies.sweep import Sweep, showing, sweep

Texts = str | Iterable[str] | None
Vary = str | Iterable[str] | Mapping[str, Iterable[Any]] | None


def listed(texts: Texts) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts or ())


def asking(model: CheckedModel, show: Texts, measures: Texts) -> tuple[CheckedModel, list[str] | None]:
    """The model with any further measures, and the names to show; None shows all."""
    added = [parse_measure(text, "--measure") for text in listed(measures)]
    model, names = model.extended(added), []
    for text in listed(show):
        parts = [part.strip() for part in text.split(",")]
        # An imported property's name need not be an identifier.
        if all(part in model.names.measures or part in model.refused for part in parts):
            names += parts
        else:
            model, more = showing(model, parse_expressions(text, "--show"))
            names += more
    return model, list(dict.fromkeys([*names, *(each.name for each in added)])) if names else None


def ranges_of(vary: Vary) -> tuple[s.Range, ...]:
    if not isinstance(vary, Mapping):
        return tuple(each for text in listed(vary) for each in parse_ranges(text, "--vary"))
    found = []
    for name, values in vary.items():
        (written,) = parse_ranges("p in []", "vary")
        if not isinstance(values, Iterable) or isinstance(values, str):
            raise SpecError.at(None, f"the values of `{name}` must be a list, not {values!r}")
        found.append(replace(written, name=normal_name(name), first=s.Given(written.span, tuple(values))))
    return tuple(found)


def run_sweep(
    model: CheckedModel, vary: Vary, cases: Any, overrides: Point, show: list[str] | None, options: Options
) -> Sweep:
    """`cases` is a CSV file or a list of dictionaries; each case is taken with every point of the ranges."""
    written = ranges_of(vary)
    if not written and cases is None:
        raise SpecError.at(
            None, "a sweep needs something to vary", "add --vary 'p in 1..5' or --cases FILE.csv"
        )
    names: list[str] = []
    rows: list[Point] = [{}]
    if isinstance(cases, str | Path):
        from sojourn.runtime.studies.published import read_cases

        names, rows = read_cases(model, Path(cases))
    elif cases is not None:
        rows = [{normal_name(name): value for name, value in case.items()} for case in cases]
        names = list({name: None for row in rows for name in row})
    for name in names:
        declared_parameter(model.names, name)
    split_overrides(model.names, overrides)
    points: list[Point] = []
    for row in rows:
        points += [overrides | row | point for point in ranges.product(model, written, overrides | row)]
        if len(points) > limits.SWEEP_POINTS:
            raise ranges.too_many_points(None)
    return sweep(
        model, points, tuple(dict.fromkeys([*names, *(each.name for each in written)])), show, options
    )


def run_optimum(
    model: CheckedModel,
    minimize: str | None,
    maximize: str | None,
    vary: Vary,
    subject_to: Texts,
    overrides: Point,
    show: list[str] | None,
    options: Options,
) -> Optimum:
    """Unless both an objective and ranges are given, the first `optimum` fills in the rest."""
    from sojourn.runtime.studies.optimum.driver import optimum

    if minimize and maximize:
        raise SpecError.at(None, "give --minimize or --maximize, not both")
    goal = (
        parse_expressions(minimize or maximize or "", "--minimize" if minimize else "--maximize")
        if minimize or maximize
        else ()
    )
    written = ranges_of(vary)
    constraints = tuple(
        each for text in listed(subject_to) for each in parse_expressions(text, "--subject-to")
    )
    if len(goal) > 1:
        raise SpecError.at(goal[1].span, "there can be only one objective")
    if goal and written:
        study = s.Optimum(goal[0].span, "", (), bool(maximize), goal[0], written, constraints)
    elif declared := model.declarations(s.Optimum):
        first = declared[0]
        kept = tuple(setting for setting in first.settings if setting.name not in overrides)
        study = replace(
            first, settings=kept, ranges=written or first.ranges, constraints=constraints or first.constraints
        )
        study = replace(study, objective=goal[0], maximize=bool(maximize)) if goal else study
    else:
        raise SpecError.at(None, "the spec has no `optimum`", "give --minimize or --maximize, and --vary")
    return optimum(model, study, overrides, options, show)


def run_distribution(
    model: CheckedModel, of: str, at: float | str | None, overrides: Point, options: Options
) -> Distribution:
    """`at` is a number, or an expression over parameters."""
    from sojourn.runtime.studies.distribution.tabulation import distribution

    if isinstance(at, numbers.Real) and not isinstance(at, bool):
        at = repr(float(at))
    time = None if at is None else _one_expression(at, "--at")
    x = _one_expression(of, "X")
    study = s.Distribution(x.span, "", (), x, time)
    # As a declaration, it counts as a use of the parameters in it.
    return distribution(model.extended([study]), study, overrides, options)


def _one_expression(text: object, name: str) -> s.Expr:
    if not isinstance(text, str):
        raise SpecError.at(None, f"{name} takes an expression as text, not {text!r}")
    first, *others = parse_expressions(text, name)
    if others:
        raise SpecError.at(others[0].span, f"{name} takes only one expression")
    return first


def check(model: CheckedModel, overrides: Point, options: Options) -> list[Diagnostic]:
    """The warnings; errors are raised together."""
    from sojourn.compiler.lint import checking

    errors: list[Diagnostic] = []
    warnings = list(static_warnings(model))
    try:
        instance = model.bind(overrides)
        if (
            not instance.parameters.keys() >= {each.name for each in model.declarations(s.Param)}
            and not model.is_imported
        ):
            warnings.append(
                warning(None, "some parameters have no value, and measures that use them cannot be solved")
            )
        queries = [query for term in instance.flat.measures.values() for query in written_queries(term)]
        queries += _subject_queries(model, overrides)
        if Solver(model, None, options).method_for(instance) == "diffusion":
            warnings += checking.check_diffusion(instance, queries)
        else:
            warnings += checking.check_events(instance, queries, options.max_states)
    except MissingValue as error:
        warnings.append(
            replace(
                error.diagnostics[0],
                severity="warning",
                message=f"{error.diagnostics[0].message}, so the states were not checked",
            )
        )
    except SpecError as error:
        errors += error.diagnostics
    for study in model.declarations(s.Study):
        try:
            _check_study(model, study, overrides)
        except SpecError as error:
            errors += error.diagnostics
    raise_all(errors)
    return warnings + [replace(each, severity="warning") for each in model.refused.values()]


def _subject_queries(model: CheckedModel, overrides: Point) -> Iterator[Query]:
    """A query for each `distribution` that is of the model as it stands, to be tried in its states."""
    from sojourn.runtime.studies.distribution.tabulation import subject_of

    for study in model.declarations(s.Distribution):
        if not study.settings:
            # A fault in the study's own text is reported with those of the other studies.
            with contextlib.suppress(SpecError):
                yield from written_queries(subject_of(model, study, overrides).mean())


def _check_study(model: CheckedModel, study: s.Study, overrides: Point) -> None:
    from sojourn.runtime.studies.distribution.tabulation import subject_of
    from sojourn.runtime.studies.optimum.designs import Problem
    from sojourn.runtime.studies.published import published_sheet

    base = ranges.Settings(model, overrides, study.settings).base
    if isinstance(study, s.Published):
        published_sheet(model, study)
    elif isinstance(study, s.Sweep):
        showing(model, study.show)
        ranges.product(model, study.ranges, base)
    elif isinstance(study, s.Optimum):
        Problem(model, study, overrides, Options())
        for each in study.ranges:
            ranges.values_of(model, each, base)
    elif isinstance(study, s.Distribution):
        subject_of(model, study, overrides)
