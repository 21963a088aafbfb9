"""Results for points that a run did not ask for. Like those of `f0`, they are not charged."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from arq2_jax.compile.programs import compiled
from arq2_jax.host.batches import FINISHED, as_population, entry_type
from arq2_jax.host.session import Backlog
from arq2_jax.host.stepper import call_compiled, with_members
from arq2_jax.run.job import Job
from arq2_jax.run.late_results import counted
from arq2_jax.run.steps import Run
from arq2_jax.space.lattice import Lattice


def _coordinates(job: Job, points: jax.Array) -> jax.Array:
    return job.region.coordinates(points)


def _each(function: Callable[..., jax.Array], job: Job, rows: np.ndarray) -> np.ndarray:
    """Apply a function row by row, so that one program serves any number of them."""
    program = compiled(function, job, job.lower)
    return np.array([program(job, np.array(row)) for row in rows], rows.dtype).reshape(rows.shape)


def as_entries(
    job: Job, points: np.ndarray, values: np.ndarray, violation: np.ndarray
) -> np.ndarray:
    entries = np.zeros(len(points), entry_type(job))
    entries["stage"], entries["value"], entries["violation"] = FINISHED, values, violation
    entries["row"] = _each(_coordinates, job, points)
    return entries


def with_results(job: Job, run: Run, entries: np.ndarray) -> Run:
    """The run with these in its best point and its population, where they are good enough."""
    if not len(entries):
        return run
    results = as_population(job, entries)
    best = np.lexsort(jax.tree.leaves(results.score))[:1]
    run = call_compiled(counted, job, run, as_population(job, entries[best]), np.int32(0))
    return with_members(job, run, results)


def as_tried(job: Job, run: Run, backlog: Backlog, entries: np.ndarray) -> tuple[Job, Run, Backlog]:
    """In a discrete space these are not asked for again, so fewer points may be left to try."""
    if backlog.tried is None:
        return job, run, backlog
    lattice = Lattice(job.region)
    new, out = (
        lattice.sites(_each(Job.snap, job, some["row"])) for some in (entries, backlog.entries)
    )
    tried = dict.fromkeys([*map(tuple, backlog.tried.tolist()), *new])
    most = int(run.state.nfev) + len(out) + lattice.count - len({*tried, *out})
    if most <= int(job.budget):
        job = dataclasses.replace(job, budget=jax.device_put(np.int32(most)), exhaustive=True)
        budget = jax.device_put(np.minimum(np.asarray(run.state.budget), np.int32(most)))
        run = run._replace(state=run.state._replace(budget=budget))
    return job, run, backlog._replace(tried=np.array(list(tried), np.int64))
