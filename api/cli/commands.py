"""The commands. Each reads its arguments, calls one task and prints."""

import os
from pathlib import Path
from typing import Any

import click

from sojourn import _tasks
from sojourn._interrupts import INTERRUPTED
from sojourn._loading import load_checked, locate
from sojourn.cli import terminal, wildcards
from sojourn.cli.shared import Call, complete_spec, measure_option, shared_options, show_option, vary_option
from sojourn.grammar.base.diagnostics import SojournError, SpecError
from sojourn.grammar.base.files import write_files
from sojourn.grammar.base.version import VERSION
from sojourn.grammar.spec import syntax as s
from sojourn.report.blocks import Cell, Table
from sojourn.report.render import formats
from sojourn.report.sections import remarks, tables
from sojourn.runtime.planner.solver import Solver
from sojourn.runtime.results import jsonable
from sojourn.runtime.studies.distribution.table import failures
from sojourn.runtime.studies.optimum.best import Infeasible
from sojourn.runtime.studies.sweep import Interrupted
from sojourn.specs import STARTER, bundled

_spec = click.argument("spec", shell_complete=complete_spec)


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  sojourn {line}" for line in lines)


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_examples("list", "solve standby_reliability --set S=6", "new shop.sj", "report shop.sj"),
)
@click.version_option(VERSION, message="sojourn %(version)s")
def commands() -> None:
    """Compile, solve and report on stochastic models. SPEC is a file or the name of a bundled spec."""


@commands.command("list", epilog=_examples("list"))
@click.option(
    "--format",
    type=click.Choice(terminal.FORMATS),
    default="table",
    help="How to print the list.",
)
def list_specs(format: terminal.Format) -> None:
    """List the bundled specs."""
    titles = {name: load_checked(path).title for name, path in bundled().items()}
    rows: list[list[Cell]] = [[name, title] for name, title in titles.items()]
    terminal.show(
        format,
        Table(["name", "title"], rows),
        [{"name": name, "title": title} for name, title in titles.items()],
    )


@commands.command(epilog=_examples("new shop.sj", "new calls.sj --from erlang_c"))
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--from",
    "origin",
    metavar="NAME",
    default=STARTER,
    show_default=True,
    shell_complete=complete_spec,
    help="The spec to start from.",
)
def new(file: Path, origin: str) -> None:
    """Start a spec as a copy of a bundled one."""
    from sojourn.runtime.studies.published import published_path

    model = load_checked(origin)
    files = {file: locate(origin).read_bytes()}
    files |= {
        file.parent / study.file: published_path(model, study).read_bytes()
        for study in model.declarations(s.Published)
    }
    for path, data in files.items():
        if os.path.lexists(path) and (path == file or not path.is_file() or path.read_bytes() != data):
            raise SpecError.at(None, f"{path} already exists", "choose another name, or remove it first")
    write_files(files)
    click.echo(f"wrote {file}; next: sojourn solve {file}")


@commands.command(epilog=_examples("check shop.sj", "check shop.sj --set M=50"))
@click.argument("specs", metavar="SPEC...", nargs=-1, required=True, shell_complete=complete_spec)
@shared_options
def check(call: Call, specs: tuple[str, ...]) -> int:
    """Find errors and warnings, without solving."""
    statuses = []
    for spec in specs:
        try:
            warnings = _tasks.check(*call.load(spec), call.options)
            terminal.tell(warnings)
            noun = "warning" if len(warnings) == 1 else "warnings"
            click.echo(f"{spec}: ok, with {len(warnings)} {noun}" if warnings else f"{spec}: ok")
        except SojournError as error:
            statuses.append(terminal.complain(error))
    return min(statuses, default=0)


@commands.command(
    "compile",
    epilog=_examples(
        "compile ggr_diffusion", "compile shop.sj -o shop.npz", "compile tandem.prism -o tandem.sj"
    ),
)
@_spec
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write .npz, .mtx, .dot, .prism or .sj.",
)
@shared_options
def compile_spec(call: Call, spec: str, output: Path | None) -> None:
    """Print states and transitions, or drift and variance; or export."""
    from sojourn.compiler.formats.exports import export_files
    from sojourn.report import listing

    model, overrides = call.load(spec)
    if output:
        files = export_files(model, overrides, output, call.options.max_states)
        for path in files:
            if any(given and path.exists() and path.samefile(given) for given in (locate(spec), call.props)):
                raise SpecError.at(None, f"writing {path} would overwrite an input", "choose another name")
        write_files(files)
        click.echo("\n".join(f"wrote {path}" for path in files))
        return
    instance = model.bind(overrides)
    if Solver(model, None, call.options).method_for(instance) == "diffusion":
        text, table, data = listing.diffusion_listing(instance)
    else:
        text, table, data = listing.chain_listing(instance, call.options.max_states, call.format == "table")
    if call.format == "table":
        click.echo(f"{model.name}: {text}", nl=False)
    else:
        terminal.show(call.format, table, {"model": model.name} | data)


@commands.command(
    epilog=_examples(
        "solve two_mode_repair --set R=3,S=1 --show AV,cost",
        "solve shop.sj --measure 'full = prob(n == 5)'",
        "solve ggr_diffusion --compare",
    )
)
@_spec
@show_option
@measure_option
@click.option("--compare", is_flag=True, help="Use every method that applies, side by side.")
@shared_options
def solve(call: Call, spec: str, show: tuple[str, ...], measures: tuple[str, ...], compare: bool) -> int:
    """Compute the measures."""
    model, overrides = call.load(spec)
    model, names = _tasks.asking(model, show, measures)
    if not compare:
        result = Solver(model, names, call.options).solve(overrides)
        return terminal.show_result(
            call.format, model.title, result, result.to_dict(), below=remarks.notes_on([result])
        )
    from sojourn.runtime.studies.methods import compare_methods

    found = compare_methods(model, overrides, names, call.options)
    refusals = [f"{method} does not apply: {reason}" for method, reason in found.refusals.items()]
    disagreements = [*remarks.conflicts(found), *remarks.approximation_gaps(found)]
    terminal.tell(found.warnings)
    if call.format != "table":
        terminal.remark(disagreements)
    terminal.show(
        call.format,
        tables.methods_table(found),
        found.to_dict(),
        [model.title, *disagreements],
        [*remarks.notes_on(found.results.values()), *refusals],
    )
    return 0


@commands.command(
    epilog=_examples(
        "sweep standby_reliability --vary 't in 0..500' --vary 'S in [2, 4]' --show reliability",
        "sweep shop.sj --cases cases.csv --format csv",
    )
)
@_spec
@vary_option
@click.option("--cases", metavar="FILE.csv", help="One point for each row; the columns are parameters.")
@show_option
@measure_option
@shared_options
def sweep(
    call: Call,
    spec: str,
    vary: tuple[str, ...],
    cases: str | None,
    show: tuple[str, ...],
    measures: tuple[str, ...],
) -> int:
    """Compute the measures over ranges or listed cases."""
    model, overrides = call.load(spec)
    model, names = _tasks.asking(model, show, measures)
    try:
        found = _tasks.run_sweep(model, vary, cases, overrides, names, call.options)
        failed = [result.problem for result in found if result.problem]
        status, remark = 0, ""
        if failed:
            status = terminal.UNSOLVED
            remark = f"{len(failed)} of {len(found)} points have a problem; the first: {failed[0]}"
    except Interrupted as interruption:
        found, status = interruption.sweep, INTERRUPTED
        remark = f"interrupted; {len(found)} finished rows are printed"
    table = tables.columns_table(found) if call.format == "csv" else tables.sweep_table(found)
    terminal.show(
        call.format,
        table,
        [result.to_dict() for result in found] if call.format == "json" else None,
        below=remarks.sweep_notes(found),
    )
    # After the rows, since a long table would push them off the screen.
    terminal.tell(found.warnings)
    if remark:
        click.echo(f"sojourn: {remark}", err=True)
    return status


@commands.command(
    epilog=_examples(
        "optimize two_mode_repair",
        "optimize shop.sj --minimize cost --vary 'S in 0..8' --vary 'mu in 0.5..4' "
        "--subject-to 'availability >= 0.99'",
    )
)
@_spec
@click.option("--minimize", metavar="M", help="The measure to make least.")
@click.option("--maximize", metavar="M", help="The measure to make greatest.")
@vary_option
@click.option("--subject-to", multiple=True, metavar="CONDITION", help="A constraint.")
@show_option
@measure_option
@shared_options
def optimize(call: Call, spec: str, show: tuple[str, ...], measures: tuple[str, ...], **problem: Any) -> int:
    """Find the best design; without options, for the spec's first `optimum`."""
    from sojourn.report.sections import optima

    model, overrides = call.load(spec)
    model, names = _tasks.asking(model, show, measures)
    try:
        found = _tasks.run_optimum(model, overrides=overrides, show=names, options=call.options, **problem)
        status = 0
    except Infeasible as error:
        found, status = error.nearest, terminal.complain(error)
    ranking = optima.designs_table(found)
    verdict = [*optima.summary(found), *optima.open_questions(found), *optima.ruled_out(found)]
    if call.format in ("csv", "latex"):
        terminal.show(call.format, ranking, None, below=[*verdict, *optima.notes(found)])
        terminal.tell([*found.result.warnings, *found.warnings])
        return status
    if call.format == "json":
        terminal.remark(optima.open_questions(found))
    others = ["The best designs:", *formats.as_text(ranking).splitlines()] if found.runners_up else []
    failed = terminal.show_result(
        call.format, model.title, found.result, found.to_dict(), verdict, [*others, *optima.notes(found)]
    )
    terminal.tell(found.warnings)
    return failed or status


@commands.command(epilog=_examples("sensitivity standby_reliability --show MTSF"))
@_spec
@click.option("--show", metavar="M", help="The measure; by default the first.")
@measure_option
@shared_options
def sensitivity(call: Call, spec: str, show: str | None, measures: tuple[str, ...]) -> int:
    """Rank the parameters by their effect on a measure."""
    from sojourn.runtime.studies.sensitivity import sensitivities

    model, overrides = call.load(spec)
    model, names = _tasks.asking(model, show, measures)
    names = names or list(model.bind(overrides).flat.measures)
    if not names:
        raise SpecError.at(None, "there is no measure to study")
    found = sensitivities(model, names[0], overrides, call.options)
    rows = [
        {
            "parameter": r.parameter,
            "value": jsonable(r.value),
            "slope": r.slope.to_dict(),
            "elasticity": r.elasticity.to_dict(),
        }
        for r in found.rows
    ]
    terminal.tell(found.result.warnings)
    terminal.show(
        call.format,
        tables.sensitivity_table(found),
        rows,
        [f"{model.title}: sensitivity of {found.measure}"],
        remarks.notes_on([found.result]),
    )
    return terminal.UNSOLVED if any(row.slope.failure for row in found.rows) else 0


@commands.command(
    epilog=_examples(
        "distribution erlang_c n",
        "distribution shop.sj 'n > 2' --at 10",
        "distribution shop.sj 'passage(n == 5)' --format csv",
    )
)
@_spec
@click.argument("x", cls=wildcards.Expression)
@click.option("--at", metavar="T", help="The time, for an expression of the state; by default the long run.")
@shared_options
def distribution(call: Call, spec: str, x: str, at: str | None) -> int:
    """Tabulate the law of X, an expression of the state or a duration."""
    from sojourn.report.sections import distributions

    model, overrides = call.load(spec)
    law = _tasks.run_distribution(model, x, at, overrides, call.options)
    table = tables.columns_table(law) if call.format == "csv" else distributions.rows_table(law)
    below = list(distributions.notes(law))
    if call.format == "table":
        summary = formats.as_text(tables.result_table(law.summary)).splitlines() if law.summary else []
        below = [distributions.legend(law, table), *below, *([""] if summary else []), *summary]
    heading = f"{model.title}: the distribution of {distributions.subject_text(law)}"
    terminal.show(call.format, table, law.to_dict(), [heading], below)
    terminal.tell(law.warnings)
    return terminal.tell_failures(failures(law))


@commands.command(
    epilog=_examples(
        "report standby_reliability",
        "report shop.sj -o shop.tex",
        "report shop.sj --watch",
        "report --all -o reports",
    )
)
@click.argument("specs", metavar="SPEC...", nargs=-1, shell_complete=complete_spec)
@click.option("-o", "--output", metavar="PATH", help="A .html, .md or .tex file; a folder for several specs.")
@click.option("--all", "everything", is_flag=True, help="Every bundled spec, with an index.")
@click.option("--watch", is_flag=True, help="Write the report again whenever the spec is saved.")
@click.option(
    "--templates",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Templates that replace or extend Sojourn's.",
)
@shared_options
def report(
    call: Call,
    specs: tuple[str, ...],
    output: str | None,
    everything: bool,
    watch: bool,
    templates: Path | None,
) -> None:
    """Write a report as HTML, Markdown or LaTeX."""
    from sojourn.report.writing import write_folder, write_report

    chosen = [*specs, *map(str, bundled().values() if everything else ())]
    if not chosen:
        raise SpecError.at(None, "name a spec, or give --all")
    as_folder = len(chosen) > 1 or bool(
        output and (os.path.isdir(output) or output.endswith(("/", os.sep)) or not Path(output).suffix)
    )
    path = Path(output or ("reports" if as_folder else f"{locate(chosen[0]).stem}.html"))
    inputs = [locate(spec) for spec in chosen]

    def write() -> None:
        cases = [call.load(spec) for spec in chosen]
        inputs[len(chosen) :] = [
            m.folder / each.file for m, _ in cases if m.folder for each in m.declarations(s.Published)
        ]
        if as_folder:
            written = write_folder(cases, path, templates, call.options)
        else:
            written = [write_report(*cases[0], path, templates, call.options)]
        click.echo("\n".join(f"wrote {page}" for page in written))

    if watch:
        from sojourn.cli.watching import keep_writing

        keep_writing(
            write,
            lambda: [
                *inputs,
                *([Path(call.props)] if call.props else []),
                *(templates.glob("*") if templates else ()),
            ],
        )
    write()
