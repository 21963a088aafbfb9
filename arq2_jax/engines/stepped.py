"""The engine for a small job on a CPU: Python drives steps that are compiled once for a shape."""

import threading
from typing import Any

import jax
import numpy as np

from arq2_jax.engines import groups, memory
from arq2_jax.engines.cores import core_count
from arq2_jax.engines.lanes import Lanes, Stacked
from arq2_jax.engines.packing import Packed, pack
from arq2_jax.engines.programs import Program, compiled, default_device, passes_for
from arq2_jax.objective.tracing import Scorer
from arq2_jax.run import steps
from arq2_jax.run.job import Job, Status
from arq2_jax.run.options import jax_settings
from arq2_jax.run.steps import Kind, Report

# Up to these, a run's calls from Python cost far less than compiling a loop around the objective.
LARGEST_BUDGET, LARGEST_POPULATION = 20_000, 20_000  # evaluations; numbers
_GROUP_BYTES, _WIDEST = 2**18, 16  # Every step copies its group.
_BYTES_PER_TERM = 256  # of a residual or a constraint, in the tables of a batch
_CHEAP = 2_000  # operations in an evaluation, below which a second thread only waits for Python


def is_small(job: Job) -> bool:
    """It must not depend on the seeds: this engine rounds otherwise than the compiled loop."""
    dim = len(job.lower)
    fits = job.method._size(dim) * dim <= LARGEST_POPULATION
    fits &= sum(size or 0 for size in job.sizes) <= LARGEST_POPULATION
    fits &= max(int(job.budget), len(job.marks)) <= LARGEST_BUDGET
    return fits and not job.polish and default_device().platform == "cpu"


class SteppedLanes(Stacked, Lanes):
    """Groups of runs, kept in NumPy between two segments."""

    def __init__(self, job: Job, scorer: Scorer, keys: np.ndarray) -> None:
        self._device, self._compiling = default_device(), threading.Lock()
        cores = min(core_count(), memory.runs_at_once(job, scorer, len(keys), self._device))
        super().__init__(job, keys)
        self.scorer = jax.device_put(scorer)
        self._report = compiled(steps.report, self.job, self.runs[0])
        runs = Lanes._join(self, self.runs)
        state_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(runs.state)) // self.count
        state_bytes += _BYTES_PER_TERM * sum(size or 0 for size in job.sizes)
        self.width = int(np.clip(_GROUP_BYTES // state_bytes, 1, _WIDEST))
        costly = any(each.has_loop or each.operations > _CHEAP for each in scorer.formulas)
        lanes = max(-(-self.count // self.width), cores * costly)
        self.filled, self.threads = -(-self.count // lanes), min(lanes, cores)
        self.runs = self._split(runs)
        self._kinds = steps.kinds(job, finely=True)
        self._programs: dict[int, tuple[Program, ...]] = {}
        self._last: dict[int, tuple[Any, Any]] = {}  # each group, and its packed form
        self._pack_job()
        self._shapes = pack(self.runs[0]), np.zeros(self.width, np.int32)
        self._wanted = compiled(groups.wanted, self._jobs, *self._shapes)

    def prepare(self, *, fully: bool = False) -> None:
        """Python traces one kind of step while others compile. Unlikely ones wait for a run."""
        if fully:
            kinds = self._kinds
        elif self.job.method._takes_all_phases(int(self.job.budget), len(self.job.lower)):
            kinds = steps.kinds(self.job.trimmed(), finely=True)
        else:
            kinds = self._kinds[:2]
        for programs in [self._programs_for(self._kinds.index(kind)) for kind in kinds]:
            for program in programs:
                program.wait()

    def advance(self, lane: int, evaluations: int) -> None:
        nfev = self.runs[lane].state.nfev
        limit = nfev + np.minimum(evaluations, np.asarray(self.job.budget) - nfev)
        limit[self._real(lane) :] = 0
        unpacked, runs = self._last.get(lane, (None, None))
        runs = runs if unpacked is self.runs[lane] else pack(self.runs[lane])
        jobs, limit = self._jobs, jax.device_put(limit)
        wanted = self._wanted(jobs, runs, limit)
        while wants := [kind for kind in np.asarray(wanted).tolist() if kind != groups.NOTHING]:
            # Serving the longest queue herds the runs together.
            ask, evaluate, tell = self._programs_for(max(set(wants), key=wants.count))
            batches, work = ask(jobs, runs, wanted)
            found = evaluate(jobs, self.scorer, work)
            runs, wanted = tell(jobs, runs, wanted, limit, batches, found)
        self.runs[lane] = jax.tree.map(np.asarray, runs).unpacked()
        self._last[lane] = self.runs[lane], runs

    def unfinished(self, lane: int) -> bool:
        return Status.RUNNING in self.runs[lane].status[: self._real(lane)].tolist()

    def hurry(self) -> None:
        super().hurry()
        self._pack_job()

    def report(self) -> Report:
        return Lanes._join(
            self, [self._report(self.job, run) for run in Lanes._split(self, self.gathered())]
        )

    def _real(self, lane: int) -> int:
        """The runs of a group that are not copies."""
        return min(self.filled, self.count - lane * self.filled)

    def _pack_job(self) -> None:
        self._jobs: Packed = jax.device_put(
            pack(jax.tree.map(lambda x: np.asarray(x)[None], self.job))
        )

    def _programs_for(self, number: int) -> tuple[Program, ...]:
        if number not in self._programs:
            # A thread of the lanes has none of the caller's settings.
            settings = jax_settings(self.job.lower.dtype)
            with self._compiling, settings, jax.default_device(self._device):
                self._programs[number] = self._compiled(self._kinds[number])
        return self._programs[number]

    def _compiled(self, kind: Kind) -> tuple[Program, ...]:
        jobs, (runs, numbers) = self._jobs, self._shapes
        ask = compiled(groups.ask, jobs, runs, numbers, kind=kind)
        batches, work = ask.outputs
        keep, detailed = passes_for(self.scorer.formulas), steps.detailed_rows(self.job, kind)
        evaluate = compiled(groups.evaluate, jobs, self.scorer, work, keep=keep, detailed=detailed)
        given = jobs, runs, numbers, numbers, batches, evaluate.outputs
        return ask, evaluate, compiled(groups.tell, *given, kind=kind)
