"""Whole runs of the fused or the lockstep loop, as a part of a caller's `jit` or `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh

from arq2_jax.compile import jax_internals
from arq2_jax.compile.platforms import by_platform
from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers import fused_loop, lockstep_loop
from arq2_jax.run import steps
from arq2_jax.run.job import Job
from arq2_jax.run.options import jax_settings
from arq2_jax.run.steps import Report


def search(job: Job, scorer: Scorer, keys: Array, way: Mesh | str) -> Report:
    """The reports of all runs. The search is never differentiated: see run/derivatives.py.

    `way` is as `parallel`, with "auto" left to the platform that the program is compiled for.
    """
    return _program(way, *scorer.formulas)(*lax.stop_gradient((job, scorer)), keys)


@jax_internals.cache_of_traces(16)
def _program(way: Mesh | str, *formulas: Any) -> Callable[..., Report]:
    """A `jit` for each formula, so that JAX forgets its traces when this cache does."""
    if isinstance(way, Mesh):
        return jax.jit(partial(_on_mesh, way))
    serial, together = (jax.jit(partial(_settled, each)) for each in (_one_by_one, _in_lockstep))
    if way == "auto":
        return jax.jit(partial(by_platform, cpu=serial, default=together))
    return together if way == "vmap" else serial


def _settled(runs: Callable[..., Report], job: Job, scorer: Scorer, keys: Array) -> Report:
    """It may be traced after the call has returned."""
    with jax_settings(job.lower.dtype):
        return runs(job, scorer, keys)


def _one_by_one(job: Job, scorer: Scorer, keys: Array) -> Report:
    # Under a caller's `vmap` too, which would turn every `cond` into both of its branches.
    @sequential_vmap
    def whole_run(job: Job, scorer: Scorer, key: Array) -> Report:
        run = steps.begin(job, key)
        run = lax.cond(run.running, partial(fused_loop.start, job, scorer), lambda run: run, run)
        return steps.report(job, fused_loop.advance(job, scorer, run, job.budget))

    return lax.map(partial(whole_run, job, scorer), keys)


def _in_lockstep(job: Job, scorer: Scorer, keys: Array) -> Report:
    runs = lockstep_loop.advance(
        lockstep_loop.begin(keys, job), job, scorer, job.budget, every_batch=False
    )
    return lockstep_loop.report(runs, job)


def _on_mesh(mesh: Mesh, job: Job, scorer: Scorer, keys: Array) -> Report:
    padded = jnp.pad(keys, ((0, -len(keys) % mesh.size), (0, 0)), mode="edge")
    report = lockstep_loop.sharded(
        padded, job, scorer, step=lambda k, j, s: _in_lockstep(j, s, k), mesh=mesh
    )
    return jax.tree.map(lambda field: field[: len(keys)], report)
