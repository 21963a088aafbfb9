"""What each command prints. A command returns its exit status."""

import contextlib
import sys
import time
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import arq2_jax as aj
import problems_jax
from arq2_jax import plotting, study
from arq2_jax.cli.output import FAILED, INTERRUPTED, OK, UNFINISHED, note, print_json
from arq2_jax.study import objectives, summaries, variants
from arq2_jax.study.running import final_values
from arq2_jax.study.store import file_name

_PLOT_POINTS = 100


def run_command(options: Namespace) -> int:
    method = variants.as_method(options.method)
    if options.plot:
        _check_plot(options.plot)
    interrupted, progress = False, sys.stderr.isatty() and not options.quiet
    with _users_prints_to_stderr():
        objective = _objective(options.problem, options)
        started = time.perf_counter()
        if progress:
            print("compiling...", end="\r", file=sys.stderr, flush=True)  # The bar overwrites it.
        try:
            result = objective.minimize(
                method=method,
                seed=range(options.seeds),
                budget=options.budget,
                target=options.target,
                tol=options.tol,
                max_time=options.max_time,
                history=_PLOT_POINTS if options.plot else 0,
                progress=progress,
            )
        except KeyboardInterrupt as interrupt:
            if getattr(interrupt, "result", None) is None:
                raise
            result, interrupted = interrupt.result, True  # type: ignore[attr-defined]
    values = final_values(result)
    record = {
        "problem": objective.name,
        "dim": np.size(objective.lower),
        "method": variants.label_of(method),
        "seeds": options.seeds,
        "budget": options.budget,
        **study.statistics.summarize(values)._asdict(),
        "best_known": objective.best_known,
        "values": values,
        "x": result.x[np.argmin(values)],
        "nfev": result.nfev,
        "status": [aj.Status(code).name.lower() for code in result.status],
        "seconds": time.perf_counter() - started,
        "interrupted": interrupted,
    }
    if options.json:
        print_json(record)
    else:
        _print_run(result, record)
    if options.plot:
        figure, (ax,) = plotting.panels(1)
        plotting.plot_result(result, ax).set_title(plotting.literal(objective.name))
        _save_plot(figure, options.plot)
    if interrupted:
        note("interrupted; these are the results so far")
        return INTERRUPTED
    if record["best"] == np.inf:
        note("error: no run found a finite value")
        return FAILED
    return OK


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
        _check_plot(options.plot)
    with _users_prints_to_stderr():
        objective = _objective(options.problem, options)
        results = study.compare(
            objective, methods=options.methods, folder=options.folder, **_effort(options)
        )
    if not results.cells_of(objective.name):
        return _outcome([results])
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
        _save_plot(figure, options.plot or f"compare-{file_name(objective.name)}.png")
    elif not options.no_plot:
        note(f"note: {plotting.MISSING}")
    return _outcome([results])


def study_command(options: Namespace) -> int:
    # Beside a file, which needs the flags for its box, the catalogue's problems keep their own.
    has_files = any(map(objectives.names_a_file, options.problems))
    with _users_prints_to_stderr():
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
    return _report_and_outcome(options, [results])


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
    return _report_and_outcome(options, studies.values())


def report_command(options: Namespace) -> int:
    _write_report(options.folder, options.output)
    return OK


def _users_prints_to_stderr() -> contextlib.AbstractContextManager[Any]:
    """Whatever an objective prints must not end up in the JSON."""
    return contextlib.redirect_stdout(sys.stderr)


def _objective(text: str, options: Namespace) -> study.Objective:
    flags = {name: getattr(options, name) for name in ("dim", "lower", "upper", "workers")}
    return objectives.find(text, **flags)


def _effort(options: Namespace) -> dict[str, Any]:
    return {"seeds": options.seeds, "budget": options.budget, "progress": not options.quiet}


def _print_run(result: aj.Result, record: dict[str, Any]) -> None:
    runs = f"{record['seeds']} run{'s' * (record['seeds'] > 1)}"
    print(f"{record['method']} on {record['problem']} (D = {record['dim']}), {runs}")
    print(result.summary().partition("\n")[2])
    if record["best_known"] is not None:
        print(f"  best known   {record['best_known']:.10g}")
    print(f"  time         {record['seconds']:.1f} s, with compilation")


def _check_plot(name: str) -> None:
    """Fail before the runs rather than after them."""
    plotting.require()
    path = Path(name)
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot must end in .png, .svg or .pdf, not {name!r}")
    if not path.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {path.parent}")


def _save_plot(figure: Any, name: str) -> None:
    figure.savefig(name, dpi=130)
    note(f"wrote {name}")


def _write_report(folder: str, output: str | None = None) -> None:
    print(study.report(folder, output=output))
    if not plotting.available():
        note(f"note: {plotting.MISSING}")


def _report_and_outcome(options: Namespace, studies: Iterable[study.Study]) -> int:
    if not options.no_report:
        _write_report(options.folder)
    return _outcome(list(studies))


def _outcome(studies: list[study.Study]) -> int:
    """Judge the cells that this command asked for; other commands may share the folder."""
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
