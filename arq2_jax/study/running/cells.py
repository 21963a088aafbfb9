"""Run methods × problems × seeds, a cell at a time."""

import contextlib
import math
import os
import sys
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import arq2_jax as aj
from arq2_jax.machine import usable_cores
from arq2_jax.result import points_as_numbers
from arq2_jax.run.options import CallOptions
from arq2_jax.storage.checkpoint import AnotherCallError
from arq2_jax.study import store
from arq2_jax.study.results import Cell, Protocol, Setup, Study
from arq2_jax.study.running import scheduling, setups
from arq2_jax.study.running.objectives import Objective, as_objective
from arq2_jax.study.running.protocol import checked_protocol
from arq2_jax.study.running.variants import as_list, labelled_methods

_COMPILERS = 4  # More threads would only wait for the interpreter, which does the tracing.


def run(
    methods: Any,
    problems: Any,
    *,
    folder: str | os.PathLike[str] | None = None,
    seeds: int | Iterable[int] = 30,
    budget: int = 150_000,
    batch: int | None = None,
    history: int = 100,
    time_limit: float | None = None,
    progress: bool = False,
) -> Study:
    """Run every method on every problem, in float64.

    Args:
        methods: Names, names with settings (`"arq2:bootstrap=3"`) or method objects; or a mapping
            from labels to these. The statistics test the first against the others.
        problems: Names from `problems_jax` (`"levy"`, or `"levy@50"` in 50 dimensions), its
            `Problem` objects, or `Objective` objects.
        folder: Where each cell is stored as it finishes. The cells already there are kept, so a
            call resumes or extends a study. Other settings than theirs are refused. Processes
            that share a folder share its cells.
        seeds: A count n, for the seeds 0 to n − 1, or the seeds themselves.
        budget: Evaluations for each run.
        batch: The points in every step, as in `minimize`. It is stored with these methods' labels.
        history: How many points of each run's convergence to keep.
        time_limit: Start no further cell after this many seconds; the rest stay `pending`.
        progress: Write a line to stderr for each cell, with the time left.

    Returns:
        The whole study. A cell that raises is listed in `failures` and does not stop the others.
    """
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must be a number of seconds, not {time_limit}")
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    protocol = checked_protocol(seeds, budget, history)
    solvers, objectives = labelled_methods(methods), _labelled_objectives(problems)
    if (batch := CallOptions(batch=batch).batch) is not None:
        for method in solvers.values():
            method.with_batch(batch)  # It raises if the method cannot take it.
    method_setups = {label: setups.of_method(method, batch) for label, method in solvers.items()}
    options = {label: _options(method, protocol, batch) for label, method in solvers.items()}
    problem_setups = {label: setups.of_objective(each) for label, each in objectives.items()}

    root = None if folder is None else Path(folder)
    study = Study(protocol) if root is None else store.create_or_load(root, protocol)
    for kind, described in (("method", method_setups), ("problem", problem_setups)):
        for label, setup in described.items():
            study.check(kind, label, setup)
    for label, setup in problem_setups.items():
        setups.refuse_edited(objectives[label], setup, study.cells_of(label))
        for doubt in study.doubts(label, setup):
            warnings.warn(f"keeping the results for {label!r}; {doubt}", aj.ResumeNotice, 2)
    study.plan(list(solvers), list(objectives))
    if root is not None:
        store.save_plan(root, list(solvers), list(objectives))

    def finish(method: str, problem: str) -> str:
        if root is not None and store.has_cell(root, method, problem):
            cell = store.read_cell(root, method, problem, protocol)
        else:
            setup = {"method": method_setups[method], "problem": problem_setups[problem]}
            try:
                cell = _run_cell(
                    method, options[method], objectives[problem], protocol, setup, root
                )
            except Exception as error:
                cause = study.failures[method, problem] = _one_line(error)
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
    lines = _Progress(len(wanted) - len(remaining), len(wanted), progress)
    turns = scheduling.turns(
        remaining,
        root=root,
        deadline=deadline,
        width=min(usable_cores(), _COMPILERS),
        program=lambda key: (jax.tree.structure(solvers[key[0]]), id(objectives[key[1]].fun)),
        compile_cell=lambda key: objectives[key[1]].compile(**options[key[0]]),
    )
    with contextlib.closing(turns):
        for key in turns:
            lines.step(finish(*key))
    return study


def compare(problem: Any, *, methods: Any = None, **options: Any) -> Study:
    """Run `methods`, by default all, on one problem. The `options` are those of `run`.

    `ranking(study)` then gives the ranked table, and `figures.convergence(study)` the plot.
    """
    return run(list(aj.METHODS) if methods is None else methods, [problem], **options)


def final_values(result: aj.Result) -> np.ndarray:
    """Each run's value to minimize, or +inf if it has none that is finite and feasible."""
    values = np.asarray(result.fun, float) * (-1 if result.maximized else 1)
    violation = 0.0 if result.violation is None else np.asarray(result.violation)
    return np.where(np.isnan(values) | (violation > 0), np.inf, values)


def _one_line(error: BaseException) -> str:
    """An error's type and the first line of its message."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])


def _options(method: Any, protocol: Protocol, batch: int | None) -> dict[str, Any]:
    return {
        "method": method,
        "seed": list(protocol.seeds),
        "history": protocol.history,
        "budget": protocol.budget,
        "batch": batch,
    }


def _run_cell(
    label: str,
    options: dict[str, Any],
    objective: Objective,
    protocol: Protocol,
    setup: dict[str, Setup],
    root: Path | None,
) -> Cell:
    traced = objective.compile(**options)
    in_process = traced and jax.default_backend() == "cpu"
    files: Any = (
        [None] if traced or root is None else store.checkpoints(root, label, objective.name)
    )
    started, cpu_started = time.perf_counter(), time.process_time()
    for checkpoint in files:
        try:
            result = jax.block_until_ready(objective.minimize(**options, checkpoint=checkpoint))
            break
        except AnotherCallError as error:  # The problem has changed since that attempt.
            if error.path != checkpoint:  # It came from a search inside the objective.
                raise
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    return Cell(
        method=label,
        problem=objective.name,
        values=final_values(result),
        x=points_as_numbers(result),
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


class _Progress:
    """Progress as one line for each cell, which suits both a job's log and a terminal."""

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
