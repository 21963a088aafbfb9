"""Every command but `run`. Each prints its results and returns its exit status."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import arq2_jax as aj
import problems_jax
from arq2_jax import plotting, study
from arq2_jax.cli import output
from arq2_jax.cli.output import FAILED, OK, UNFINISHED, note, print_json
from arq2_jax.study.analysis import summaries
from arq2_jax.study.running import objectives, variants
from arq2_jax.study.store import file_name


def list_command(options: Namespace) -> int:
    problems = study.Table(
        "Problems",
        ["name", "dim", "best_known", "description"],
        [
            [problem.name, problem.dim, problem.best_known, problem.description]
            for problem in map(problems_jax.get, problems_jax.NAMES)
        ],
    )
    methods = study.Table(
        "Methods",
        ["name", "description"],
        [[name, (kind.__doc__ or "").partition("\n")[0]] for name, kind in aj.METHODS.items()],
    )
    if options.json:
        described = [
            entry | {"settings": variants.as_method(entry["name"]).settings()}
            for entry in methods.records()
        ]
        print_json({"problems": problems.records(), "methods": described})
    else:
        print(problems, methods, sep="\n\n")
    return OK


def compare_command(options: Namespace) -> int:
    if options.plot:
        output.check_plot(options.plot)
    with output.users_prints_to_stderr():
        objective = _objective(options.problem, options)
        results = study.compare(
            objective, methods=options.methods, folder=options.folder, **_effort(options)
        )
    if not results.cells_of(objective.name):
        return _exit_status([results])
    table = study.ranking(results, objective.name)
    if options.json:
        ranking = [
            {name.replace(" %", "_rate"): value for name, value in row.items()}
            | {"values": results[str(row["method"]), objective.name].values}
            for row in table.records()
        ]
        failures = {
            key[0]: results.failures[key] for key in results.requested if key in results.failures
        }
        print_json({"problem": objective.name, "ranking": ranking, "failures": failures})
    else:
        print(table)
    if not options.no_plot and plotting.available():
        figure = study.figures.convergence(results, problems=[objective.name])
        output.save_plot(figure, options.plot or f"compare-{file_name(objective.name)}.png")
    elif not options.no_plot:
        note(f"note: {plotting.MISSING}")
    return _exit_status([results])


def study_command(options: Namespace) -> int:
    # If a problem is a file, the flags give its box, and the catalogue's problems keep their own.
    has_files = any(map(objectives.names_a_file, options.problems))
    with output.users_prints_to_stderr():
        problems = [
            text if has_files and not objectives.names_a_file(text) else _objective(text, options)
            for text in options.problems
        ]
        results = study.run(
            options.methods or "arq2",
            problems,
            folder=options.folder,
            time_limit=options.time_limit,
            **_effort(options),
        )
    if results.cells:
        print(summaries.summary(results))
    return _report_and_status(options, [results])


def reproduce_command(options: Namespace) -> int:
    options.folder = options.folder or ("arq2-paper-quick" if options.quick else "arq2-paper")
    studies = study.reproduce(
        options.folder,
        experiments=options.experiments,
        methods=options.methods,
        problems=options.problems,
        quick=options.quick,
        time_limit=options.time_limit,
        **_effort(options),
    )
    if "tables" in studies:
        tables = study.tables(studies["tables"])
        for name in ("table-3", "agreement", "table-8"):
            if name in tables:
                print(tables[name], end="\n\n")
    return _report_and_status(options, studies.values())


def report_command(options: Namespace) -> int:
    _write_report(options.folder, options.output)
    return OK


def _objective(text: str, options: Namespace) -> study.Objective:
    flags = {name: getattr(options, name) for name in ("dim", "lower", "upper")}
    return objectives.find(text, hosting=options.workers and {"workers": options.workers}, **flags)


def _effort(options: Namespace) -> dict[str, Any]:
    return {"seeds": options.seeds, "budget": options.budget, "progress": not options.quiet}


def _write_report(folder: str, into: str | None = None) -> None:
    print(study.report(folder, output=into))
    if not plotting.available():
        note(f"note: {plotting.MISSING}")


def _report_and_status(options: Namespace, studies: Iterable[study.Study]) -> int:
    if not options.no_report:
        _write_report(options.folder)
    return _exit_status(list(studies))


def _exit_status(studies: list[study.Study]) -> int:
    """The status for the cells that this command asked for; others may share the folder."""
    failed = pending = 0
    for results in studies:
        for method, problem in results.requested:
            if cause := results.failures.get((method, problem)):
                note(f"error: {method} on {problem} failed: {cause}")
                failed += 1
            elif (method, problem) not in results.cells:
                pending += 1
    if pending:
        note(f"the time limit left {pending} cells; the same command resumes")
        return UNFINISHED
    return FAILED if failed else OK
