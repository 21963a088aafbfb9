"""The compiled loop of a stack of runs under `vmap`, for the lockstep driver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers import fused_loop
from arq2_jax.drivers.packing import Packed, pack
from arq2_jax.operators.ranking import count_true
from arq2_jax.run import evaluation, steps
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Report, Run, StepKind

# Iterations between two tests of whether to go on. On an accelerator each test is a round trip to
# the host, and a loop of fixed length needs none.
STRIDE = 8

Iteration = Callable[[Any], Any]


def begin(keys: Array, job: Job) -> Run:
    return jax.vmap(partial(steps.begin, job))(keys)


def report(runs: Run, job: Job) -> Report:
    return jax.vmap(partial(steps.report, job))(runs)


def advance(runs: Run, job: Job, scorer: Scorer, evaluations: Array, *, every_batch: bool) -> Run:
    """Take steps until each run has spent `evaluations` more, or has ended.

    An iteration computes one kind of step, and changes only the runs that want it. The others
    wait, so what a run does depends on no other.
    """
    limit = fused_loop.limit_after(job, runs, evaluations)
    _, *later = steps.kinds(job, finely=True)

    def masked(kind: StepKind, run: Run, limit: Array) -> Run:
        after = fused_loop.take_step(job, scorer, evaluation.all_rows, kind, run)
        due = steps.wants(job, run, kind) & (run.state.nfev < limit)
        return jax.tree.map(
            lambda new, old: old if new is old else jnp.where(due, new, old),
            after,
            run,
        )

    def waiting(kind: StepKind, runs: Run) -> Array:
        wanted = jax.vmap(lambda run: steps.wants(job, run, kind))(runs)
        return count_true(wanted & (runs.state.nfev < limit))

    @jax.jit
    def queues(runs: Run) -> Array:
        return jnp.stack([waiting(kind, runs) for kind in later])

    def iteration(kind: StepKind) -> Callable[[Run], Run]:
        return jax.jit(lambda runs: jax.vmap(partial(masked, kind))(runs, limit))

    runs = lax.cond(waiting(steps.FIRST, runs) > 0, iteration(steps.FIRST), lambda runs: runs, runs)
    iterations = list(map(iteration, later))
    plainly = partial(_serve, queues, iterations)
    if every_batch:
        return plainly(runs)
    return lax.platform_dependent(
        runs, cpu=plainly, default=partial(in_strides, queues, iterations)
    )


def _serve(queues: Callable[[Any], Array], iterations: list[Iteration], runs: Any) -> Any:
    """Take the kind of step that most runs want, which keeps them in step with each other."""

    def is_in_demand(kind: int, runs: Any) -> Array:
        lengths = queues(runs)
        return lengths[kind] >= jnp.maximum(lengths.max(), 1)

    def each_kind(runs: Any) -> Any:
        for kind, iteration in enumerate(iterations):
            runs = lax.while_loop(partial(is_in_demand, kind), iteration, runs)
        return runs

    if len(iterations) == 1:
        return each_kind(runs)
    return lax.while_loop(lambda runs: queues(runs).max() > 0, each_kind, runs)


def in_strides(queues: Callable[[Any], Array], iterations: list[Iteration], runs: Run) -> Run:
    """`_serve` for an accelerator."""
    packed, unpacked = jax.jit(pack), jax.jit(Packed.unpacked)

    def stride(iteration: Iteration, runs: Packed) -> Packed:
        return lax.fori_loop(0, STRIDE, lambda _, runs: packed(iteration(unpacked(runs))), runs)

    strides: list[Iteration] = [partial(stride, iteration) for iteration in iterations]
    return unpacked(_serve(lambda runs: queues(unpacked(runs)), strides, packed(runs)))


def sharded(stack: Any, *shared: Any, step: Callable[..., Any], mesh: Mesh, **static: Any) -> Any:
    """`step(stack, *shared)` with each device on its part of the stack. They never communicate."""
    if mesh.size == 1:
        return step(stack, *shared, **static)
    by_run = PartitionSpec(mesh.axis_names)
    in_specs = (by_run, *[PartitionSpec()] * len(shared))
    return jax.shard_map(
        partial(step, **static), mesh=mesh, in_specs=in_specs, out_specs=by_run, check_vma=False
    )(stack, *shared)
