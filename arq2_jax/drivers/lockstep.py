"""The lockstep driver, for an accelerator or a mesh: all runs take each step together."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from arq2_jax.compile.programs import (
    SPLIT_OVER_CORES,
    compiled,
    default_device,
    passes_for,
)
from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers import lockstep_loop, memory
from arq2_jax.drivers.segments import StackDriver
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Report


class LockstepDriver(StackDriver):
    """Stacks of `width` runs under `vmap`, each spread over the devices of a flat mesh.

    There is more than one stack only if memory is short. They then wait their turn on the host.
    """

    def __init__(
        self, job: Job, scorer: Scorer, keys: np.ndarray, parallel: Any, stride: int
    ) -> None:
        devices = parallel.local_devices if isinstance(parallel, Mesh) else [default_device()]
        at_once = memory.runs_at_once(job, scorer, len(keys), devices[0])
        if devices[0].platform != "cpu":  # CPU devices share one memory.
            at_once *= len(devices)
        turns = -(-len(keys) // at_once)
        self.width = self.filled = -(-len(keys) // (turns * len(devices))) * len(devices)
        self.stride = stride
        self.mesh = mesh = Mesh(np.array(devices), ("runs",))
        self._everywhere = NamedSharding(mesh, PartitionSpec())
        self._by_run = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        self.count = len(keys)
        self.job, self.scorer = jax.device_put((job, scorer), self._everywhere)
        self.runs = [
            self._parked(self._on_stack(lockstep_loop.begin, part)) for part in self._split(keys)
        ]
        self.job = self.job.once_begun()

    def prepare(self, *, fully: bool) -> None:
        self._advance = compiled(
            lockstep_loop.sharded,
            jax.device_put(self.runs[0], self._by_run),
            self.job,
            self.scorer,
            np.int32(0),
            keep=(SPLIT_OVER_CORES, *passes_for(self.scorer.formulas)),
            step=lockstep_loop.advance,
            mesh=self.mesh,
            stride=self.stride,
        )
        self._advance.wait()

    def _segment(self, group: int, evaluations: int) -> None:
        runs = jax.device_put(self.runs[group], self._by_run)
        runs = self._advance(runs, self.job, self.scorer, np.int32(evaluations))
        self.runs[group] = self._parked(jax.block_until_ready(runs))

    def hurry(self) -> None:
        super().hurry()
        self.job = jax.device_put(self.job, self._everywhere)

    def report(self) -> Report:
        return self._join(
            [self._parked(self._on_stack(lockstep_loop.report, runs)) for runs in self.runs]
        )

    def _on_stack(self, step: Callable[..., Any], stack: Any) -> Any:
        stack = jax.device_put(stack, self._by_run)
        return compiled(lockstep_loop.sharded, stack, self.job, step=step, mesh=self.mesh)(
            stack, self.job
        )

    def _parked(self, stack: Any) -> Any:
        return stack if self.count <= self.width else jax.device_get(stack)
