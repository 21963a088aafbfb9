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
from arq2_jax.operators.control import chosen
from arq2_jax.operators.ranking import count_true
from arq2_jax.run import evaluation, steps
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Report, Run, StepKind
from arq2_jax.space.trees import is_traced

# A stride is the iterations between two tests of whether to go on. On an accelerator each test is a
# round trip to the host, and a loop of fixed length needs none.
_SHORT_STRIDE, _LONG_STRIDE = 8, 64

Iteration = Callable[[Any], Any]


def begin(keys: Array, job: Job) -> Run:
    return jax.vmap(partial(steps.begin, job))(keys)


def report(runs: Run, job: Job) -> Report:
    return jax.vmap(partial(steps.report, job))(runs)


def stride_for(job: Job) -> int:
    """A long stride pays if the runs change their kind of step seldom, and all at once.

    Its last iterations may then be idle, so it is a small part of the run, or divides it evenly.
    """
    if not _are_in_step(job) or is_traced(job.budget):
        return _SHORT_STRIDE
    count = max((int(job.budget) - 1) // job.method.size(len(job.lower)), 1)
    if len(steps.kinds(job.trimmed(), finely=True)) == 2 and count <= _LONG_STRIDE:
        return count
    return min(max(1 << (count // 32).bit_length(), _SHORT_STRIDE), _LONG_STRIDE)


def _are_in_step(job: Job) -> bool:
    return job.method.fills_batches and (job.method.recommends or not job.noisy)


def advance(runs: Run, job: Job, scorer: Scorer, evaluations: Array, *, stride: int) -> Run:
    """Take steps until each run has spent `evaluations` more, or has ended.

    An iteration computes one kind of step, and changes only the runs that want it. The others
    wait, so what a run does depends on no other. An accelerator finishes the stride that it has
    begun, unless `stride` is 0.
    """
    limit = fused_loop.limit_after(job, runs, evaluations)
    _, *later = steps.kinds(job, finely=True)

    def masked(kind: StepKind, run: Run, limit: Array) -> Run:
        after = fused_loop.take_step(job, scorer, evaluation.all_rows, kind, run)
        return chosen(steps.wants(job, run, kind) & (run.state.nfev < limit), after, run)

    def waiting(kind: StepKind, runs: Run, limit: Array) -> Array:
        wanted = jax.vmap(lambda run: steps.wants(job, run, kind))(runs)
        return count_true(wanted & (runs.state.nfev < limit))

    def iteration(kind: StepKind) -> Callable[[Array, Run], Run]:
        return jax.jit(lambda limit, runs: jax.vmap(partial(masked, kind))(runs, limit))

    @jax.jit
    def queues(limit: Array, runs: Run) -> Array:
        return jnp.stack([waiting(kind, runs, limit) for kind in later])

    iterations = list(map(iteration, later))

    def plainly(runs: Run) -> Run:
        return _serve(partial(queues, limit), [partial(each, limit) for each in iterations], runs)

    def in_strides(runs: Run) -> Run:
        packed, unpacked = jax.jit(pack), jax.jit(Packed.unpacked)
        end = jnp.full_like(limit, job.budget)

        def on_packed(iteration: Callable[[Array, Run], Run]) -> Iteration:
            return lambda runs: packed(iteration(end, unpacked(runs)))

        def lengths(limit: Array, runs: Packed) -> Array:
            return queues(limit, unpacked(runs))

        bodies = list(map(on_packed, iterations))
        due: Callable[[Packed], Array] = partial(lengths, limit)
        if len(bodies) > 1 and not _are_in_step(job):
            bodies = [partial(_sweep, partial(lengths, end), bodies)]
            due = lambda runs: lengths(limit, runs).max(keepdims=True)  # noqa: E731
        strides: list[Iteration] = [partial(_repeated, stride, body) for body in bodies]
        return unpacked(_serve(due, strides, packed(runs)))

    begins = waiting(steps.FIRST, runs, limit) > 0
    runs = lax.cond(begins, partial(iteration(steps.FIRST), limit), lambda runs: runs, runs)
    return (
        lax.platform_dependent(runs, cpu=plainly, default=in_strides) if stride else plainly(runs)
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


def _sweep(queues: Callable[[Any], Array], iterations: list[Iteration], runs: Any) -> Any:
    """Each kind of step in turn, for runs that change their kind after almost every step."""
    for kind, iteration in enumerate(iterations):
        runs = lax.cond(queues(runs)[kind] > 0, iteration, lambda runs: runs, runs)
    return runs


def _repeated(times: int, iteration: Iteration, runs: Any) -> Any:
    return lax.fori_loop(0, times, lambda _, runs: iteration(runs), runs)


def sharded(stack: Any, *shared: Any, step: Callable[..., Any], mesh: Mesh, **static: Any) -> Any:
    """`step(stack, *shared)` with each device on its part of the stack. They never communicate."""
    if mesh.size == 1:
        return step(stack, *shared, **static)
    by_run = PartitionSpec(mesh.axis_names)
    in_specs = (by_run, *[PartitionSpec()] * len(shared))
    return jax.shard_map(
        partial(step, **static), mesh=mesh, in_specs=in_specs, out_specs=by_run, check_vma=False
    )(stack, *shared)
