"""Run methods × problems × seeds, a cell at a time."""

import contextlib
import math
import operator
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import arq2_jax as aj
from arq2_jax.runners.placement import core_count
from arq2_jax.study import scheduling, setups, store
from arq2_jax.study.objectives import Objective, as_objective
from arq2_jax.study.results import Cell, Protocol, Setup, Study
from arq2_jax.study.variants import as_list, labelled_methods

_COMPILERS = 4  # More threads would only wait for the interpreter, which does the tracing.


def run(
    methods: Any,
    problems: Any,
    *,
    folder: str | os.PathLike[str] | None = None,
    seeds: int | Iterable[int] = 30,
    budget: int = 150_000,
    history: int = 100,
    time_limit: float | None = None,
    progress: bool = False,
) -> Study:
    """Run every method on every problem, in float64.

    Args:
        methods: Names, names with settings (`"arq2:bootstrap=3"`) or method objects; or a mapping
            from labels to these. The statistics test the first against the others.
        problems: Names from `problems_jax` (`"levy"`, or `"levy@50"` in 50 dimensions), its
            `Problem`s, or `Objective`s.
        folder: Where each cell is stored as it finishes. The cells already there are kept, so a
            call resumes or extends a study. Other settings than theirs are refused. Processes
            that share a folder share its cells.
        seeds: A count n, for the seeds 0 to n − 1, or the seeds themselves.
        budget: Evaluations for each run.
        history: How many points of each run's convergence to keep.
        time_limit: Start no further cell after this many seconds; the rest stay `pending`.
        progress: Write a line to stderr for each cell, with the time left.

    Returns:
        The whole study. A cell that raises is listed in `failures` and does not stop the others.
    """
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must be a number of seconds, not {time_limit}")
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    protocol = Protocol(_seeds(seeds), _count("budget", budget), _count("history", history))
    solvers, objectives = labelled_methods(methods), _labelled_objectives(problems)
    method_setups = {label: setups.of_method(method) for label, method in solvers.items()}
    problem_setups = {label: setups.of_objective(each) for label, each in objectives.items()}

    root = None if folder is None else Path(folder)
    study = Study(protocol) if root is None else store.create_or_load(root, protocol)
    for kind, described in (("method", method_setups), ("problem", problem_setups)):
        for label, setup in described.items():
            study.check(kind, label, setup)
    study.plan(list(solvers), list(objectives))
    if root is not None:
        store.save_plan(root, list(solvers), list(objectives))

    def finish(method: str, problem: str) -> str:
        if root is not None and store.has_cell(root, method, problem):
            cell = store.read_cell(root, method, problem, protocol)
        else:
            setup = {"method": method_setups[method], "problem": problem_setups[problem]}
            try:
                cell = _run_cell(method, solvers[method], objectives[problem], protocol, setup)
            except Exception as error:
                cause = study.failures[method, problem] = one_line(error)
                if root is not None:
                    store.save_failure(root, method, problem, cause)
                return f"{method} on {problem} failed: {cause}"
            if root is not None:
                store.save_cell(root, cell, protocol)
        study.add(cell)
        return f"{method} on {problem}: mean {cell.summary.mean:.10g}"

    wanted = study.requested = [(method, problem) for problem in objectives for method in solvers]
    remaining = [key for key in wanted if key not in study.cells]
    for key in remaining:
        study.failures.pop(key, None)  # It is tried again.
    meter = _Meter(len(wanted) - len(remaining), len(wanted), progress)
    turns = scheduling.turns(
        remaining,
        root=root,
        deadline=deadline,
        width=min(core_count(), _COMPILERS),
        program=lambda key: (jax.tree.structure(solvers[key[0]]), id(objectives[key[1]].fun)),
        compile_cell=lambda key: objectives[key[1]].compile(**_options(solvers[key[0]], protocol)),
    )
    with contextlib.closing(turns):
        for key in turns:
            meter.step(finish(*key))
    return study


def final_values(result: aj.Result) -> np.ndarray:
    """Each run's value, or +inf if it has none that is finite and feasible."""
    values = np.asarray(result.fun, float)
    violation = 0.0 if result.violation is None else np.asarray(result.violation)
    return np.where(np.isnan(values) | (violation > 0), np.inf, values)


def one_line(error: BaseException) -> str:
    """An error's type and the first line of its message."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])


def _options(method: Any, protocol: Protocol) -> dict[str, Any]:
    return {"method": method, "seed": list(protocol.seeds), "history": protocol.history}


def _run_cell(
    label: str, method: Any, objective: Objective, protocol: Protocol, setup: dict[str, Setup]
) -> Cell:
    options = _options(method, protocol)
    in_process = objective.compile(**options) and jax.default_backend() == "cpu"
    started, cpu_started = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(objective.minimize(budget=protocol.budget, **options))
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    runs = len(protocol.seeds)
    return Cell(
        method=label,
        problem=objective.name,
        values=final_values(result),
        x=np.hstack([np.reshape(leaf, (runs, -1)) for leaf in jax.tree.leaves(result.x)]),
        nfev=np.asarray(result.nfev),
        history=np.asarray(result.history),
        history_nfev=np.reshape(result.history_nfev, (-1, protocol.history))[0],
        info={name: np.asarray(values) for name, values in result.info.items()},
        seconds=seconds,
        cpu_seconds=cpu_seconds if in_process else None,
        setup=setup,
        versions=setups.versions(),
    )


def _labelled_objectives(problems: Any) -> dict[str, Objective]:
    labelled: dict[str, Objective] = {}
    for objective in map(as_objective, as_list(problems)):
        if objective.name in labelled:
            raise ValueError(f"two problems are named {objective.name!r}; each needs its own name")
        labelled[objective.name] = objective
    if not labelled:
        raise ValueError("problems is empty; name at least one")
    return labelled


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


def _seeds(seeds: Any) -> tuple[int, ...]:
    if not isinstance(seeds, Iterable):
        return tuple(range(_count("seeds", seeds)))
    try:
        listed = tuple(map(operator.index, seeds))
    except TypeError:
        raise TypeError(f"seeds must be a count or whole numbers, not {seeds!r}") from None
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("seeds must hold at least one seed, and none twice")
    return listed


class _Meter:
    """A line for each cell, which reads as well in a job's log as on a terminal."""

    def __init__(self, done: int, total: int, shown: bool) -> None:
        self.resumed, self.done, self.total, self.shown = done, done, total, shown
        self.started = time.monotonic()
        self._say(f"{total - done} of {total} cells to run")

    def step(self, outcome: str) -> None:
        self.done += 1
        pace = (time.monotonic() - self.started) / (self.done - self.resumed)
        left = pace * (self.total - self.done)
        duration = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
        ending = f" (about {duration} left)" if self.done < self.total else ""
        self._say(f"[{self.done}/{self.total}] {outcome}{ending}")

    def _say(self, line: str) -> None:
        if self.shown:
            print(line, file=sys.stderr, flush=True)
