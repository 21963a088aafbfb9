"""The fused driver, for a CPU: each run is a compiled loop around the objective, on one core."""

import numpy as np

from arq2_jax.compile.programs import (
    compiled,
    default_device,
    on_default_device,
    passes_for,
)
from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers import fused_loop, memory
from arq2_jax.drivers.segments import SegmentDriver
from arq2_jax.machine import usable_cores
from arq2_jax.run import steps
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Report


def thread_count(job: Job, scorer: Scorer, runs: int) -> int:
    """Two for each core, where the memory allows.

    An idle XLA thread takes single operations from a busy one, which slows both down. So each core
    must always have a second run waiting.
    """
    at_once = memory.runs_at_once(job, scorer, runs, default_device())
    cores = usable_cores() if default_device().platform == "cpu" else 1
    return min(2 * cores, at_once) if cores > 1 else 1


class FusedDriver(SegmentDriver):
    """Advances the runs on Python threads, which suffice since a compiled call releases the GIL."""

    def __init__(self, job: Job, scorer: Scorer, keys: np.ndarray) -> None:
        self.threads = thread_count(job, scorer, len(keys))
        self.scorer = scorer = on_default_device(scorer)
        # All four programs are asked for before any is used, so that they compile side by side.
        # The longest comes as early as it can.
        run = compiled(steps.begin, job, keys[0]).outputs
        given, keep = (job.once_begun(), self.scorer, run), passes_for(scorer.formulas)
        self._advance = compiled(fused_loop.advance, *given, np.int32(0), keep=keep)
        self._start = compiled(fused_loop.start, *given, keep=keep)
        compiled(steps.report, job.once_begun(), run)
        super().__init__(job, keys)

    def prepare(self, *, fully: bool) -> None:
        self._start.wait()
        self._advance.wait()

    def only_report(self) -> Report | None:
        return self._report(self.job, self.runs[0]) if self.count == 1 else None

    def _segment(self, group: int, evaluations: int) -> None:
        given = self.job, self.scorer, self.runs[group]
        if self.started(group):
            run = self._advance(*given, np.int32(evaluations))
        else:
            run = self._start(*given)
        run.status.block_until_ready()
        self.runs[group] = run
