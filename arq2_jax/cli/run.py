"""`arq2 run`: one problem, function or program, solved for one point or for a set."""

import itertools
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import arq2_jax as aj
from arq2_jax import plotting, study
from arq2_jax.cli import output
from arq2_jax.cli.output import FAILED, INTERRUPTED, OK, note
from arq2_jax.cli.space_file import read_space
from arq2_jax.sets import options_for
from arq2_jax.space.bounds import make_space
from arq2_jax.storage.checkpoint import stored_method
from arq2_jax.study.running import objectives, variants
from arq2_jax.study.running.cells import final_values

_PLOT_POINTS = 100


def run_command(options: Namespace) -> int:
    _check_files(options)
    if options.plot:
        output.check_plot(options.plot)
    return _run_for_set(options) if options.set else _run_for_point(options)


def _solved(
    objective: study.Objective, options: Namespace, **own: Any
) -> tuple[Any, BaseException | None]:
    """The result, and the error that cut it short if there was one."""
    shared = {
        name: getattr(options, name)
        for name in ("budget", "batch", "max_time", "checkpoint", "log")
    }
    progress = sys.stderr.isatty() and not options.quiet
    try:
        return objective.minimize(
            seed=range(options.seeds), progress=progress, **shared, **own
        ), None
    except (KeyboardInterrupt, Exception) as error:
        result = getattr(error, "result", None)
        if not isinstance(result, aj.Result | aj.SetResult):
            raise
        if isinstance(error, Exception) and not result.nfev.any():
            raise
        return result, error


def _run_for_set(options: Namespace) -> int:
    if options.csv and not (folder := Path(options.csv).parent).is_dir():
        raise ValueError(f"--csv: there is no folder {folder}")
    size = options.size or getattr(aj, options.set).__kwdefaults__["size"]
    with output.users_prints_to_stderr():
        result, ending = _solved(_objective(options), options, **options_for(options.set, size, {}))
    if options.json:
        fields = ("x", "fun", "names", "count", "nfev", "message")
        output.print_json({name: getattr(result, name) for name in fields})
    else:
        print(result.summary(), flush=True)
    names = (f"{options.set}{f'-{n}' * (n > 1)}.csv" for n in itertools.count(1))
    result.to_csv(path := options.csv or next(name for name in names if not Path(name).exists()))
    note(f"wrote {path}")
    if options.plot:
        figure, (ax,) = plotting.panels(1)
        result.plot(ax)
        output.save_plot(figure, options.plot)
    return _exit_status(ending, result, options)


def _run_for_point(options: Namespace) -> int:
    method = _method(options)
    with output.users_prints_to_stderr():
        objective = _objective(options)
        x0, f0 = (None, None)
        if options.start is not None:
            x0, f0 = aj.read_log(options.start, objective.lower, objective.upper)
        started = time.perf_counter()
        result, ending = _solved(
            objective,
            options,
            method=method,
            x0=x0,
            f0=f0,
            history=_PLOT_POINTS if options.plot else 0,
            target=options.target,
            tol=options.tol,
            maximize=bool(options.maximize),
        )
    report = {
        "problem": objective.name,
        "dim": len(
            make_space(objective.lower, objective.upper, None, None, np.dtype(float)).layout.columns
        ),
        "method": variants.label_of(method),
        "seeds": options.seeds,
        "budget": options.budget,
        **_statistics(result),
        "best_known": None if options.maximize else objective.best_known,
        "seconds": time.perf_counter() - started,
        "interrupted": isinstance(ending, KeyboardInterrupt),
    }
    if options.json:
        output.print_json(report)
    else:
        _print_summary(result, report)
    if options.plot:
        figure, (ax,) = plotting.panels(1)
        plotting.plot_result(result, ax).set_title(plotting.literal(objective.name))
        output.save_plot(figure, options.plot)
    return _exit_status(ending, result, options)


def _method(options: Namespace) -> Any:
    """The method named, else the checkpoint's, else arq2+ (arq2 for the paper's problems)."""
    if options.method is not None:
        return variants.as_method(options.method)
    users = options.program or objectives.names_a_file(options.problem)
    stored = stored_method(Path(options.checkpoint).expanduser() if options.checkpoint else None)
    return stored or variants.as_method("arq2+" if users else "arq2")


def _check_files(options: Namespace) -> None:
    flags = ("space", "start", "log", "checkpoint", "csv")
    paths = {flag: Path(path).resolve() for flag in flags if (path := getattr(options, flag))}
    for flag, path in paths.items():
        if flag in ("space", "start") and not path.is_file():
            raise ValueError(f"--{flag}: there is no file {getattr(options, flag)}")
    for written in ("log", "checkpoint", "csv"):
        for other, path in paths.items():
            goes_on = {written, other} == {"log", "start"} and not options.checkpoint
            if other != written and path == paths.get(written) and not goes_on:
                raise ValueError(
                    f"--{written} and --{other} name the same file, which would change under "
                    "the run; give each its own"
                )


def _objective(options: Namespace) -> study.Objective:
    on_error = options.on_error or ("nan" if options.timeout else None)
    hosting = {
        "workers": options.workers,
        "timeout": options.timeout,
        "on_error": on_error,
        "asynchronous": options.asynchronous,
    }
    hosting = {name: value for name, value in hosting.items() if value}
    space = None if options.space is None else read_space(Path(options.space))
    if options.program:
        if space is None and (options.lower is None or options.upper is None):
            raise ValueError("a program needs its variables: give --space, or --lower and --upper")
        box = (space, None) if space else objectives.box(options.lower, options.upper, options.dim)
        program = aj.command(options.program, pattern=options.pattern, **hosting)
        return study.Objective(Path(options.program[0]).name, program, *box)
    if options.log and not hosting:
        hosting = {"workers": 1}
    flags: dict[str, Any] = {name: getattr(options, name) for name in ("dim", "lower", "upper")}
    return objectives.find(options.problem, space=space, hosting=hosting, **flags)


def _statistics(result: aj.Result) -> dict[str, Any]:
    sign = -1 if result.maximized else 1
    losses = final_values(result)
    summary = study.statistics.summarize(losses)._asdict()
    summary |= {name: 0 + sign * summary[name] for name in ("best", "mean", "median", "worst")}
    return {
        **summary,
        "values": 0 + sign * losses,
        "x": result.best().x,
        "nfev": result.nfev,
        "status": [aj.Status(code).name.lower() for code in result.status],
    }


def _print_summary(result: aj.Result, report: dict[str, Any]) -> None:
    runs = f"{report['seeds']} run{'s' * (report['seeds'] > 1)}"
    print(f"{report['method']} on {report['problem']} (D = {report['dim']}), {runs}")
    print(result.summary().partition("\n")[2])
    if report["best_known"] is not None:
        print(f"  best known   {report['best_known']:.10g}")
    print(f"  time         {report['seconds']:.1f} s, with compilation", flush=True)


def _exit_status(ending: BaseException | None, result: aj.Result, options: Namespace) -> int:
    so_far = "these are the results so far" + ", and the same command resumes" * bool(
        options.checkpoint
    )
    if isinstance(ending, KeyboardInterrupt):
        note(f"interrupted; {so_far}")
        return INTERRUPTED
    if ending is not None:
        note(so_far + "; with --on-error nan, it goes on past a failure" * hasattr(ending, "x"))
        raise ending
    if np.any(result.success):
        return OK
    causes = "; ".join(dict.fromkeys(np.ravel(result.message).tolist()))
    if options.target is not None and np.isfinite(result.fun).any():
        note(f"no run reached the target: {causes}")
        return OK
    note(f"error: no run succeeded: {causes}")
    return FAILED
