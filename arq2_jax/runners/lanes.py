"""The runs of a call, in lanes that advance independently: one run each, or one stack each."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from arq2_jax.runners import loop, search
from arq2_jax.runners.job import Job, Status
from arq2_jax.runners.programs import PAIRWISE_SUMS, SPLIT_OVER_CORES, compiled
from arq2_jax.runners.search import Report, Run
from arq2_jax.runners.tracing import Objective


class Lanes(abc.ABC):
    """Lanes of one run each.

    A lane is replaced, never changed, so it can be read at any time while others advance.
    """

    threads = 1
    slice_seconds = 0.2  # how long a lane should advance at a time

    def __init__(self, job: Job, keys: np.ndarray) -> None:
        job, self.count = jax.device_put(job), len(keys)
        begin = compiled(search.begin, job, keys[0])
        self.runs: list[Run] = [begin(job, key) for key in keys]
        self.job = job.once_begun()

    def prepare(self) -> None:  # noqa: B027
        """Compile what `advance` needs."""

    @abc.abstractmethod
    def advance(self, lane: int, evaluations: int) -> None:
        """Take whole steps, until the lane's runs have spent that many more evaluations."""

    def salvage(self) -> None:  # noqa: B027
        """After an error, count what the failed step had finished. Do not save the runs after."""

    def warn_of_failures(self) -> None:  # noqa: B027
        """Report the evaluations that failed without ending the call."""

    def unfinished(self, lane: int) -> bool:
        return bool((np.asarray(self.runs[lane].status) == Status.RUNNING).any())

    def started(self, lane: int) -> bool:
        return bool(np.asarray(self.runs[lane].state.nfev).any())

    def gathered(self, part: Callable[[Run], Any] = lambda run: run) -> Any:
        """A part of every run, in NumPy arrays with the runs on the first axis."""
        return self._join([part(run) for run in self.runs])

    def restore(self, runs: Run) -> None:
        self.runs = self._split(runs)

    def halt(self, status: Status, chosen: Any = True) -> None:
        """End those of the chosen runs that are still going."""
        old = self.gathered(lambda run: run.status)
        new = np.where((old == Status.RUNNING) & chosen, np.int32(status), old)
        statuses = zip(self.runs, self._split(new), strict=True)
        self.runs = [run._replace(status=status) for run, status in statuses]

    def hurry(self) -> None:
        self.job = dataclasses.replace(self.job, hurried=jax.device_put(np.True_))

    def report(self) -> Report:
        report = compiled(search.report, self.job, self.runs[0])
        return self._join([report(self.job, run) for run in self.runs])

    def _join(self, parts: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.stack([np.asarray(x) for x in leaves]), *parts)

    def _split(self, whole: Any) -> list[Any]:
        return [jax.tree.map(lambda x, run=run: x[run], whole) for run in range(self.count)]


class CoreLanes(Lanes):
    """One run at a time on each core. Threads suffice: a compiled call releases the GIL."""

    def __init__(self, job: Job, objective: Objective, keys: np.ndarray, threads: int) -> None:
        self.objective, self.threads = jax.device_put(objective), min(threads, len(keys))
        # All four programs are asked for before any is used, so that they compile side by side.
        # The longest comes as early as it can.
        run = compiled(search.begin, job, keys[0]).outputs
        given, keep = (job.once_begun(), self.objective, run), _passes_for(objective)
        self._advance = compiled(loop.advance_one, *given, np.int32(0), keep=keep)
        self._start = compiled(loop.start_one, *given, keep=keep)
        compiled(search.report, job.once_begun(), run)
        super().__init__(job, keys)

    def prepare(self) -> None:
        self._start.wait()
        self._advance.wait()

    def advance(self, lane: int, evaluations: int) -> None:
        given = self.job, self.objective, self.runs[lane]
        run = (
            self._advance(*given, np.int32(evaluations))
            if self.started(lane)
            else self._start(*given)
        )
        self.runs[lane] = jax.block_until_ready(run)


class StackLanes(Lanes):
    """Stacks of `width` runs under `vmap`, each spread over the devices of a flat mesh.

    There is more than one stack only if memory is short. They then wait their turn on the host.
    """

    def __init__(
        self, job: Job, objective: Objective, keys: np.ndarray, mesh: Mesh, width: int, stride: int
    ) -> None:
        self.mesh, self.width, self.stride = mesh, width, stride
        self._everywhere = NamedSharding(mesh, PartitionSpec())
        self._by_run = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        self.count = len(keys)
        self.job, self.objective = jax.device_put((job, objective), self._everywhere)
        self.runs = [self._parked(self._on_stack(begin_stack, part)) for part in self._split(keys)]
        self.job = self.job.once_begun()

    def prepare(self) -> None:
        self._advance = compiled(
            sharded,
            jax.device_put(self.runs[0], self._by_run),
            self.job,
            self.objective,
            np.int32(0),
            keep=(SPLIT_OVER_CORES, *_passes_for(self.objective)),
            step=advance_stack,
            mesh=self.mesh,
            stride=self.stride,
        )
        self._advance.wait()

    def advance(self, lane: int, evaluations: int) -> None:
        runs = jax.device_put(self.runs[lane], self._by_run)
        runs = self._advance(runs, self.job, self.objective, np.int32(evaluations))
        self.runs[lane] = self._parked(jax.block_until_ready(runs))

    def hurry(self) -> None:
        super().hurry()
        self.job = jax.device_put(self.job, self._everywhere)

    def report(self) -> Report:
        return self._join([self._parked(self._on_stack(report_stack, runs)) for runs in self.runs])

    def _on_stack(self, step: Callable[..., Any], stack: Any) -> Any:
        stack = jax.device_put(stack, self._by_run)
        return compiled(sharded, stack, self.job, step=step, mesh=self.mesh)(stack, self.job)

    def _parked(self, stack: Any) -> Any:
        return stack if self.count <= self.width else jax.device_get(stack)

    def _join(self, parts: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.count], *parts)

    def _split(self, whole: Any) -> list[Any]:
        """The last stack is filled up with copies of the last run."""
        starts = range(0, self.count, self.width)
        chosen = (np.minimum(start + np.arange(self.width), self.count - 1) for start in starts)
        return [jax.tree.map(lambda x, runs=runs: x[runs], whole) for runs in chosen]


def _passes_for(objective: Objective) -> tuple[str, ...]:
    return (PAIRWISE_SUMS,) if any(each.has_long_sum for each in objective.formulas) else ()


def begin_stack(keys: Array, job: Job) -> Run:
    return jax.vmap(partial(search.begin, job))(keys)


def advance_stack(
    runs: Run, job: Job, objective: Objective, evaluations: Array, stride: int
) -> Run:
    return loop.advance_stack(job, objective, runs, evaluations, stride=stride)


def report_stack(runs: Run, job: Job) -> Report:
    return jax.vmap(partial(search.report, job))(runs)


def sharded(stack: Any, *shared: Any, step: Callable[..., Any], mesh: Mesh, **static: Any) -> Any:
    """`step(stack, *shared)` with each device on its part of the stack. They never communicate."""
    if mesh.size == 1:
        return step(stack, *shared, **static)
    by_run = PartitionSpec(mesh.axis_names)
    in_specs = (by_run, *[PartitionSpec()] * len(shared))
    return jax.shard_map(
        partial(step, **static), mesh=mesh, in_specs=in_specs, out_specs=by_run, check_vma=False
    )(stack, *shared)
