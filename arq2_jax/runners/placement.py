"""Where the runs go: cores, one device, a mesh, or several processes."""

import os
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from arq2_jax.runners import lanes, loop, memory, search
from arq2_jax.runners.job import Job
from arq2_jax.runners.programs import default_device
from arq2_jax.runners.search import Report
from arq2_jax.runners.tracing import Objective

Parallel = str | Mesh


def resolve(parallel: Any) -> Parallel:
    if isinstance(parallel, Mesh):
        return Mesh(parallel.devices.ravel(), ("runs",))
    if not isinstance(parallel, str) or parallel not in ("auto", "map", "vmap"):
        error = ValueError if isinstance(parallel, str) else TypeError
        raise error(f'parallel must be "auto", "map", "vmap" or a Mesh, got {parallel!r}')
    if parallel == "auto":
        return "map" if default_device().platform == "cpu" else "vmap"
    return parallel


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def place(
    job: Job, objective: Objective, keys: np.ndarray, parallel: Parallel, *, every_batch: bool
) -> lanes.Lanes:
    """Lanes for this process's runs."""
    devices = parallel.local_devices if isinstance(parallel, Mesh) else [default_device()]
    at_once = memory.runs_at_once(job, objective, len(keys), devices[0])
    if parallel == "map":
        # XLA has a thread for each core. One that is idle takes single operations from a busy one,
        # which slows both down, so each must always have a second run waiting.
        cores = core_count() if devices[0].platform == "cpu" else 1
        threads = min(2 * cores, at_once) if cores > 1 else 1
        return lanes.CoreLanes(job, objective, keys, threads)
    if devices[0].platform != "cpu":  # CPU devices share one memory.
        at_once *= len(devices)
    turns = -(-len(keys) // at_once)
    width = -(-len(keys) // (turns * len(devices))) * len(devices)
    stride = stride_for(devices[0], every_batch)
    return lanes.StackLanes(job, objective, keys, Mesh(np.array(devices), ("runs",)), width, stride)


def stride_for(device: Any, every_batch: bool) -> int:
    return 1 if every_batch or device.platform == "cpu" else loop.STRIDE


def is_distributed(parallel: Parallel) -> bool:
    return isinstance(parallel, Mesh) and parallel.is_multi_process


def _owners(mesh: Mesh, count: int) -> np.ndarray:
    """The process of each run, with the count rounded up to a multiple of the devices."""
    owners = np.array([device.process_index for device in mesh.devices.flat])
    if len(set(owners)) < jax.process_count():
        raise ValueError("parallel: a Mesh over several processes must have a device of each")
    return np.repeat(owners, -(-count // mesh.size))


def own_share(keys: np.ndarray, mesh: Mesh) -> np.ndarray:
    mine = np.flatnonzero(_owners(mesh, len(keys)) == jax.process_index())
    return keys[np.minimum(mine, len(keys) - 1)]


def all_shares(report: Report, mesh: Mesh, count: int) -> Report:
    """Every process's runs, in the order of the seeds. This is their only communication."""
    from jax.experimental import multihost_utils

    owners = _owners(mesh, count)
    longest = np.bincount(owners).max()
    padded = jax.tree.map(lambda x: x[np.minimum(np.arange(longest), len(x) - 1)], report)
    place = np.zeros(len(owners), int)
    for process in set(owners):
        place[owners == process] = np.arange(np.sum(owners == process))
    gathered = multihost_utils.process_allgather(padded)
    return jax.tree.map(lambda x: np.asarray(x)[owners, place][:count], gathered)


@partial(jax.jit, static_argnames="parallel")
def inside_trace(job: Job, objective: Objective, keys: Array, parallel: Parallel) -> Report:
    """Whole runs, as a part of the caller's program."""
    if parallel == "map":

        def whole_run(key: Array) -> Report:
            run = search.begin(job, key)
            run = lax.cond(run.running, partial(loop.start_one, job, objective), lambda x: x, run)
            return search.report(job, loop.advance_one(job, objective, run, job.budget))

        return lax.map(whole_run, keys)
    if not isinstance(parallel, Mesh):
        return _whole_stack(keys, job, objective)
    count = len(keys)
    keys = jnp.pad(keys, ((0, -count % parallel.size), (0, 0)), mode="edge")
    report = lanes.sharded(keys, job, objective, step=_whole_stack, mesh=parallel)
    return jax.tree.map(lambda field: field[:count], report)


def _whole_stack(keys: Array, job: Job, objective: Objective) -> Report:
    runs = loop.advance_stack(job, objective, lanes.begin_stack(keys, job), job.budget)
    return lanes.report_stack(runs, job)
