"""Whole runs of the fused or the lockstep loop, as a part of a caller's `jit` or `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh

from arq2_jax.compile import jax_internals
from arq2_jax.compile.platforms import by_platform
from arq2_jax.compile.programs import default_device
from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers import fused_loop, lockstep_loop
from arq2_jax.run import steps
from arq2_jax.run.job import Job
from arq2_jax.run.options import jax_settings
from arq2_jax.run.steps import Report


class Jobs(NamedTuple):
    """A call's job for each of the two loops. They differ if lockstep takes wide steps."""

    serial: Job
    lockstep: Job


def search(jobs: Jobs, scorer: Scorer, keys: Array, way: Mesh | str) -> Report:
    """The reports of all runs. The search is never differentiated: see run/derivatives.py.

    `way` is as `parallel`, with "auto" left to the platform that the program is compiled for.
    """
    on_cpu = default_device().platform == "cpu"
    likely = "serial" if way == "map" or (way == "auto" and on_cpu) else "lockstep"
    program = _program(way, likely, lockstep_loop.stride_for(jobs.lockstep), *scorer.formulas)
    return program(*lax.stop_gradient((Jobs(*map(Job.trimmed, jobs)), scorer)), keys)


@jax_internals.cache_of_traces(16)
def _program(way: Mesh | str, likely: str, stride: int, *formulas: Any) -> Callable[..., Report]:
    """A `jit` for each formula, so that JAX forgets its traces when this cache does."""
    if isinstance(way, Mesh):
        return jax.jit(lambda jobs, *rest: _on_mesh(way, stride, jobs.lockstep, *rest))

    def loop(runs: Callable[..., Report], name: str) -> Callable[..., Report]:
        @jax.jit
        def run(jobs: Jobs, scorer: Scorer, keys: Array) -> Report:
            job = getattr(jobs, name)
            with jax_settings(job.lower.dtype):  # It may be traced after the call has returned.
                report = runs(job, scorer, keys)
            return _with_population_of(getattr(jobs, likely), report)

        return run

    serial, together = loop(_one_by_one, "serial"), loop(partial(_in_lockstep, stride), "lockstep")
    if way == "auto":
        return jax.jit(partial(by_platform, cpu=serial, default=together))
    return together if way == "vmap" else serial


def _with_population_of(job: Job, report: Report) -> Report:
    """Both platforms' results must have one shape, so the population is cut, or repeated."""
    size, found = job.method.size(len(job.lower)), report.population.shape[1]
    if size == found or job.method.returns_set:
        return report
    rows = np.arange(size) % found
    return report._replace(
        population=report.population[:, rows], population_fun=report.population_fun[:, rows]
    )


def _one_by_one(job: Job, scorer: Scorer, keys: Array) -> Report:
    # Under a caller's `vmap` too, which would turn every `cond` into both of its branches.
    @sequential_vmap
    def whole_run(job: Job, scorer: Scorer, key: Array) -> Report:
        run = steps.begin(job, key)
        run = lax.cond(run.running, partial(fused_loop.start, job, scorer), lambda run: run, run)
        return steps.report(job, fused_loop.advance(job, scorer, run, job.budget))

    return lax.map(partial(whole_run, job, scorer), keys)


def _in_lockstep(stride: int, job: Job, scorer: Scorer, keys: Array) -> Report:
    runs = lockstep_loop.advance(
        lockstep_loop.begin(keys, job), job, scorer, job.budget, stride=stride
    )
    return lockstep_loop.report(runs, job)


def _on_mesh(mesh: Mesh, stride: int, job: Job, scorer: Scorer, keys: Array) -> Report:
    padded = jnp.pad(keys, ((0, -len(keys) % mesh.size), (0, 0)), mode="edge")
    report = lockstep_loop.sharded(
        padded, job, scorer, step=lambda k, j, s: _in_lockstep(stride, j, s, k), mesh=mesh
    )
    return jax.tree.map(lambda field: field[: len(keys)], report)
