"""The runs of a call, in lanes that advance independently: one run each, or one stack each."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from arq2_jax.engines import loop
from arq2_jax.engines.programs import compiled
from arq2_jax.run import steps
from arq2_jax.run.job import Job, Status
from arq2_jax.run.steps import Report, Run


class Lanes:
    """Lanes of one run each.

    A lane is replaced, never changed, so it can be read at any time while others advance.
    """

    threads = 1
    slice_seconds = 0.2  # how long a lane should advance at a time

    def __init__(self, job: Job, keys: np.ndarray) -> None:
        job, self.count = jax.device_put(job), len(keys)
        begin = compiled(steps.begin, job, keys[0])
        self.runs: list[Run] = [begin(job, key) for key in keys]
        self.job = job.once_begun()

    def prepare(self, *, fully: bool = False) -> None:
        """Compile what `advance` needs at first, or all that it may."""

    def advance(self, lane: int, evaluations: int) -> None:
        """Take whole steps, until the lane's runs have spent that many more evaluations."""
        raise NotImplementedError

    def uncounted(self) -> int:
        """How many evaluations have finished that are not yet in the runs."""
        return 0

    def warn_of_failures(self) -> None:
        """Report the evaluations that failed without ending the call."""

    def unfinished(self, lane: int) -> bool:
        return bool((np.asarray(self.runs[lane].status) == Status.RUNNING).any())

    def started(self, lane: int) -> bool:
        return bool(np.asarray(self.runs[lane].state.nfev).any())

    def gathered(self, part: Callable[[Run], Any] = lambda run: run) -> Any:
        """A part of every run, in NumPy arrays with the runs on the first axis."""
        return self._join([part(run) for run in self.runs])

    def glimpse(self, name: str) -> np.ndarray | None:
        """One field of `report`, if it can be had sooner alone."""
        if name not in loop.NOTED:
            return None
        field = self.gathered(loop.NOTED[name])
        return np.asarray(self.job.snap(field)) if name == "x" else field

    def foresee(self, name: str) -> np.ndarray:
        """The glimpses of the next batches, if those have been taken already."""
        return np.empty((0, self.count))

    def as_now(self) -> Self:
        """A copy to read from, which does not advance."""
        now = object.__new__(type(self))
        vars(now).update(vars(self))
        now.runs = self.runs.copy()
        return now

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
        report = compiled(steps.report, self.job, self.runs[0])
        return self._join([report(self.job, run) for run in self.runs])

    def _join(self, parts: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.stack([np.asarray(x) for x in leaves]), *parts)

    def _split(self, whole: Any) -> list[Any]:
        return [jax.tree.map(lambda x, run=run: x[run], whole) for run in range(self.count)]


class Stacked:
    """For lanes that each hold `filled` runs in `width` places. Copies take the other places."""

    count: int
    filled: int
    width: int

    def _join(self, parts: Sequence[Any]) -> Any:
        def joined(*leaves: Any) -> np.ndarray:
            return np.concatenate([np.asarray(x)[: self.filled] for x in leaves])[: self.count]

        return jax.tree.map(joined, *parts)

    def _split(self, whole: Any) -> list[Any]:
        starts = range(0, self.count, self.filled)
        chosen = (np.minimum(start + np.arange(self.width), self.count - 1) for start in starts)
        return [jax.tree.map(lambda x, runs=runs: x[runs], whole) for runs in chosen]
