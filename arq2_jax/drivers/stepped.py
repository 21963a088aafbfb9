"""The stepped driver, for a small job on a CPU: Python calls steps that are compiled on their own.

Only the evaluation depends on the objective, so a new function compiles one small program.
"""

import threading
from typing import Any

import jax
import numpy as np

from arq2_jax.compile.programs import (
    Program,
    compiled,
    default_device,
    on_default_device,
    passes_for,
)
from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers import memory, stepped_programs
from arq2_jax.drivers.base import Driver
from arq2_jax.drivers.packing import Packed, pack
from arq2_jax.drivers.segments import StackDriver
from arq2_jax.machine import usable_cores
from arq2_jax.run import steps
from arq2_jax.run.job import Job, Status
from arq2_jax.run.options import jax_settings
from arq2_jax.run.steps import Report, StepKind

_GROUP_BYTES, _WIDEST = 2**18, 16  # Every step copies its group.
_BYTES_PER_TERM = 256  # of a residual or a constraint, in the tables of a batch
_CHEAP = 2_000  # operations in an evaluation, below which it takes less than a call from Python
_TRIVIAL = 2_000_000  # operations in a run, up to which the objective is compiled quickly
_FEW_ROWS = 4  # A costly objective evaluates a batch of so few point by point.


class SteppedDriver(StackDriver):
    """Advances groups of up to 16 runs with each call. They are kept in NumPy between segments."""

    def __init__(self, job: Job, scorer: Scorer, keys: np.ndarray) -> None:
        self._device, self._compiling = default_device(), threading.Lock()
        cores = min(usable_cores(), memory.runs_at_once(job, scorer, len(keys), self._device))
        super().__init__(job, keys)
        self.scorer = on_default_device(scorer)
        runs = Driver._join(self, self.runs)
        state_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(runs.state)) // self.count
        state_bytes += _BYTES_PER_TERM * sum(size or 0 for size in job.sizes)
        self.width = int(np.clip(_GROUP_BYTES // state_bytes, 1, _WIDEST))
        self._costly = any(each.has_loop or each.operations > _CHEAP for each in scorer.formulas)
        operations = int(job.budget) * sum(each.operations for each in scorer.formulas)
        self._trivial = not self._costly and operations <= _TRIVIAL
        count = max(-(-self.count // self.width), cores * self._costly)
        self.filled, self.threads = -(-self.count // count), min(count, cores)
        self.runs = self._split(runs)
        self._kinds = steps.kinds(job, finely=True)
        self._programs: dict[int, tuple[Program, ...]] = {}
        self._last: dict[int, tuple[Any, Any]] = {}  # each group, and its packed form
        self._pack_job()
        self._shapes = pack(self.runs[0]), np.zeros(self.width, np.int32)
        self._wanted = compiled(stepped_programs.wanted, self._jobs, *self._shapes, quickly=True)

    def prepare(self, *, fully: bool) -> None:
        """Python traces one kind of step while others compile. Unlikely ones wait for a run."""
        if fully:
            kinds = self._kinds
        elif self.job.method.takes_all_phases(int(self.job.budget), len(self.job.lower)):
            kinds = steps.kinds(self.job.trimmed(), finely=True)
        else:
            kinds = self._kinds[:2]
        for programs in [self._programs_for(self._kinds.index(kind)) for kind in kinds]:
            for program in programs:
                program.wait()

    def _segment(self, group: int, evaluations: int) -> None:
        nfev = self.runs[group].state.nfev
        limit = nfev + np.minimum(evaluations, np.asarray(self.job.budget) - nfev)
        limit[self._real(group) :] = 0
        unpacked, runs = self._last.get(group, (None, None))
        runs = runs if unpacked is self.runs[group] else pack(self.runs[group])
        jobs, limit = self._jobs, jax.device_put(limit)
        wanted = self._wanted(jobs, runs, limit)
        while wants := [
            kind for kind in np.asarray(wanted).tolist() if kind != stepped_programs.NOTHING
        ]:
            # Taking the kind that most runs want keeps them in step with each other.
            ask, evaluate, tell = self._programs_for(max(set(wants), key=wants.count))
            batches, work = ask(jobs, runs, wanted)
            found = evaluate(jobs, self.scorer, work)
            runs, wanted = tell(jobs, runs, wanted, limit, batches, found)
        self.runs[group] = jax.tree.map(np.asarray, runs).unpacked()
        self._last[group] = self.runs[group], runs

    def unfinished(self, group: int) -> bool:
        return Status.RUNNING in self.runs[group].status[: self._real(group)].tolist()

    def hurry(self) -> None:
        super().hurry()
        self._pack_job()

    def report(self) -> Report:
        return Driver._join(
            self, [self._report(self.job, run) for run in Driver._split(self, self.gathered())]
        )

    def _real(self, group: int) -> int:
        """The runs of a group that are not copies."""
        return min(self.filled, self.count - group * self.filled)

    def _pack_job(self) -> None:
        self._jobs: Packed = jax.device_put(
            pack(jax.tree.map(lambda x: np.asarray(x)[None], self.job))
        )

    def _programs_for(self, number: int) -> tuple[Program, ...]:
        if number not in self._programs:
            # A thread of ours has none of the caller's settings.
            settings = jax_settings(self.job.lower.dtype)
            with self._compiling, settings, jax.default_device(self._device):
                self._programs[number] = self._compiled(self._kinds[number])
        return self._programs[number]

    def _compiled(self, kind: StepKind) -> tuple[Program, ...]:
        jobs, (runs, numbers) = self._jobs, self._shapes
        quickly = self.job.is_tiny
        ask = compiled(stepped_programs.ask, jobs, runs, numbers, quickly=quickly, kind=kind)
        batches, work = ask.outputs
        keep, detailed = passes_for(self.scorer.formulas), steps.detailed_rows(self.job, kind)
        singly = self._costly and stepped_programs.rows_of(batches) <= _FEW_ROWS
        evaluate = compiled(
            stepped_programs.evaluate,
            jobs,
            self.scorer,
            work,
            keep=keep,
            quickly=quickly and self._trivial,
            detailed=detailed,
            singly=singly,
        )
        given = jobs, runs, numbers, numbers, batches, evaluate.outputs
        return ask, evaluate, compiled(stepped_programs.tell, *given, quickly=quickly, kind=kind)
