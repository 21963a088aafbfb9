"""The driver for values that come from Python. All runs share the workers."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from arq2_jax.compile.programs import compiled, default_device
from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers import memory
from arq2_jax.drivers.base import Control, Driver
from arq2_jax.host.auxiliary import AuxCaller, StoredAux
from arq2_jax.host.batches import finished
from arq2_jax.host.caller import CallResult
from arq2_jax.host.discrete import SharedValues
from arq2_jax.host.recorder import Recorder
from arq2_jax.host.scheduler import Scheduler, Stages
from arq2_jax.host.session import Backlog, HostState, Session
from arq2_jax.host.stepper import Stepper, resized, settled
from arq2_jax.host.stored_terms import StoredTerms
from arq2_jax.notices import warn
from arq2_jax.operators.terms import Terms
from arq2_jax.run import noise, steps
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Snapshot


class HostDriver(Driver):
    """Drives runs with at least one host function. The other functions may be traced."""

    def __init__(self, job: Job, scorer: Scorer, keys: np.ndarray, known: Any = None) -> None:
        """`known` are the points whose values are in `f0`."""
        memory.runs_at_once(job, scorer, len(keys), default_device())
        super().__init__(job, keys)
        self._stages = Stages(scorer)
        shares = job.without_repeats and len(keys) > 1
        shares &= job.sizes.residuals is None and job.sizes.objectives is None
        self._shared = SharedValues(job) if shares else None
        self._aux = [StoredAux({}) for _ in keys if isinstance(scorer.value, AuxCaller)]
        self._seen: dict[str, int] = {}  # the numbers of terms, as the first outputs show them
        self._terms = [StoredTerms(self._seen) for _ in keys]
        self.recorder = Recorder(
            self._stages.callers, self._aux, self._terms, maximized=job.maximized
        )
        self._backlogs = [Backlog.at_start(job, known)] * len(keys)
        self._sessions: list[Session] = []
        self._stopped: set[int] = set()  # the runs that the callback has ended
        self._timed, self._compiling = False, 0.0  # seconds, which the clock leaves out

    def prepare(self, *, fully: bool) -> None:
        self._timed, self._compiling = fully, 0.0
        self._compile_steps()

    def _compile_steps(self) -> None:
        """Compile lazily, unless a worker or a time limit would then wait for the compiler."""
        self._stepper = Stepper(self.job, self.runs[0])
        if (self._stages.asynchronous or self._timed) and self.running:
            self._stepper.compile_all(self.job, self.runs[0])

    def advance(self, control: Control) -> None:
        if not self.running:  # Sessions still count what a finished run's file has left over.
            self._compile_steps()
        self._sessions = [
            Session(self.job, *own, stepper=self._stepper, eager=self._stages.asynchronous)
            for own in itertools.zip_longest(self.runs, self._backlogs, self._terms, self._aux)
        ]
        self._share_finished()
        scheduler = Scheduler(
            self,
            self._sessions,
            self._stages,
            self.recorder,
            self._shared,
            lambda: self.resize(self._seen.copy()),
            timed=self._timed,
        )
        self._stopped = scheduler.stopped
        with contextlib.ExitStack() as ending:
            ending.callback(self._take_runs)
            ending.enter_context(self.recorder.listening())
            ending.callback(self._end_calls)
            scheduler.work(self._clock(scheduler, control.deadline), control)

    def snapshot(self) -> Snapshot:
        host = HostState(self._present_backlogs(), self._terms, self._aux, self._shared)
        return Snapshot(self.gathered(), host)

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._backlogs = snapshot.host.backlogs

    def hurry(self) -> None:
        """End the search, and drop the points whose calls have not begun."""
        super().hurry()
        self.recorder.journal = None
        for index in range(self.count):
            if self.unfinished(index) and self.started(index):
                self.runs[index] = settled(self.job, self.runs[index])
        backlogs = self._present_backlogs()
        self._backlogs = [Backlog(b.first + len(b.entries), b.entries[:0]) for b in backlogs]

    def resize(self, sizes: dict[str, int]) -> None:
        if not sizes or (wanted := self.job.sizes._replace(**sizes)) == self.job.sizes:
            return
        started, job = time.monotonic(), self.job.with_sizes(wanted)
        self.job, self.runs = job, [resized(job, run) for run in self.runs]
        self._report = compiled(steps.report, job, self.runs[0])
        self._compile_steps()
        for session in self._sessions:
            session.resize(job, self._stepper)
        self._compiling += time.monotonic() - started

    def uncounted(self) -> int:
        return sum(len(finished(backlog.entries)) for backlog in self._present_backlogs())

    def count_all(self) -> None:
        for index, session in enumerate(self._sessions):
            run, status = session.so_far(), self.runs[index].status
            self.runs[index] = run._replace(status=status) if index in self._stopped else run

    def close(self) -> None:
        self._stages.close()

    def _present_backlogs(self) -> list[Backlog]:
        return [session.backlog() for session in self._sessions] or self._backlogs

    def _take_runs(self) -> None:
        """Copy the sessions' runs: Ctrl-C may have come between a step and the scheduler's copy."""
        for index, session in enumerate(self._sessions):
            if index not in self._stopped:
                self.runs[index] = session.run

    def _end_calls(self) -> None:
        """End the calls before the last save, so that it has those that finish meanwhile."""
        if any(session.pending for session in self._sessions):
            self._stages.close()

    def _share_finished(self) -> None:
        """Share the values that a journal holds for one run with the other runs."""
        if self._shared is None or self._aux:
            return
        for session in self._sessions:
            for entry in finished(session.backlog().entries):
                value = float(-entry["value"] if self.job.maximized else entry["value"])
                error = RuntimeError() if entry["failed"] and math.isnan(value) else None
                self._shared.learn(session.point(entry["row"])[None], CallResult([value], error, 0))

    def _clock(self, scheduler: Scheduler, deadline: float) -> Callable[[], bool]:
        """A test of whether a call may still start. It leaves time for the closing measurements."""

        def now() -> float:
            return time.monotonic() - self._compiling

        if not self.job.closes or self.job.hurried or deadline == math.inf:
            return lambda: now() < deadline
        earlier = sum(int(run.state.nfev) for run in self.runs) + self.uncounted()
        began, entrants = now(), len(self.runs[0].state.population.points)

        def in_time() -> bool:
            each = (earlier + scheduler.evaluated) // self.count
            errors = 2 * steps.detailed_rows(self.job, steps.ERRORS)  # with time to spare
            closing = noise.hurried_closing(each, entrants) if self.job.noisy else min(errors, each)
            seconds = (now() - began) / max(scheduler.evaluated, 1)
            return now() + self.count * closing * seconds < deadline

        return in_time

    def aux(self) -> list[Any]:
        """The aux of each run's best point."""
        return [own.of_best(run) for own, run in zip(self._aux, self.runs, strict=True)]

    def terms(self) -> Terms:
        """The terms of each run's best point."""
        job = self.job.with_sizes(self.job.sizes._replace(**self._seen))
        found = (own.at_best(job, run) for own, run in zip(self._terms, self.runs, strict=True))
        joined: Terms = jax.tree.map(lambda *rows: np.concatenate(rows), *found)
        return joined

    def warn_of_failures(self) -> None:
        firsts = (caller.first_failure for caller in reversed(self._stages.callers))
        if first := next(filter(None, firsts), None):
            count = self.gathered(lambda run: run.failures).sum()
            warn(
                f"{count:,} evaluations failed and count as NaN; the first with {first}",
                RuntimeWarning,
            )
