"""A run's steps as small compiled programs without the objective, for loops that Python drives.

They are compiled once for a shape, and each kind of step only when a run first wants it.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from arq2_jax.compile.programs import Program, compiled, default_device
from arq2_jax.host.stored_terms import StoredTerms
from arq2_jax.methods.base import Batch
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.terms import Evaluation, Terms
from arq2_jax.run import late_results, steps
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Run, StepKind


def on_cpu() -> contextlib.AbstractContextManager[Any]:
    """Keep the state off an accelerator, where a first array takes most of the memory."""
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
        if default_device() != (cpu := jax.local_devices(backend="cpu")[0]):
            return jax.default_device(cpu)
    return contextlib.nullcontext()


class Asked(NamedTuple):
    """A run with its next batch. One that has ended has neither a kind nor a batch."""

    run: Run
    kind: StepKind | None
    batch: Any
    points: Any  # the batch's rows as the objective sees them


def _ask(job: Job, run: Run, *, kind: StepKind) -> tuple[Batch, Array]:
    batch = steps.ask(job, run, kind)
    return batch, job.snap(batch.rows)


def _tell(
    job: Job, run: Run, batch: Batch, found: Evaluation, *, kind: StepKind
) -> tuple[Run, Array]:
    after = steps.tell(job, run, batch, found._replace(score=Score.of(*found.score)), kind)
    return after, steps.next_kind(job, after)


class Stepper:
    """Ask and tell for the runs of one job."""

    def __init__(self, job: Job, run: Run) -> None:
        self._kinds = [*steps.kinds(job, finely=True), None]
        self._programs: dict[StepKind, tuple[Program, Program]] = {}
        self._wanted = compiled(steps.next_kind, job, run)

    def programs(self, job: Job, run: Run, kind: StepKind) -> tuple[Program, Program]:
        if kind not in self._programs:
            ask = compiled(_ask, job, run, quickly=job.is_tiny, kind=kind)
            batch, _ = ask.outputs
            blank = _evaluation(job, kind, batch, [], [], StoredTerms({}))
            tell = compiled(_tell, job, run, batch, blank, quickly=job.is_tiny, kind=kind)
            self._programs[kind] = ask, tell
        return self._programs[kind]

    def compile_all(self, job: Job, run: Run) -> None:
        """Compile every kind of step now, so that none has to wait for the compiler."""
        for pair in [self.programs(job, run, kind) for kind in self._kinds if kind is not None]:
            for program in pair:
                program.wait()

    def ask(self, job: Job, run: Run, wanted: Any = None) -> Asked:
        kind = self._kinds[int(self._wanted(job, run) if wanted is None else wanted)]
        if kind is None:
            return Asked(run, None, None, np.zeros((0, len(job.lower)), job.lower.dtype))
        return Asked(run, kind, *self.programs(job, run, kind)[0](job, run))

    def tell(
        self, job: Job, asked: Asked, values: Any, violation: Any, stored_terms: StoredTerms
    ) -> Asked:
        """Tell the first `len(values)` rows, which are all of them unless the run is cut short."""
        if asked.kind is None or not len(values):
            return asked
        batch = asked.batch._replace(count=np.int32(len(values)))
        found = _evaluation(job, asked.kind, batch, values, violation, stored_terms)
        tell = self.programs(job, asked.run, asked.kind)[1]
        return self.ask(job, *tell(job, asked.run, batch, found))


def _evaluation(
    job: Job, kind: StepKind, batch: Batch, values: Any, violation: Any, stored_terms: StoredTerms
) -> Evaluation:
    """The evaluation of the first rows of a batch, padded to all of them."""
    size = batch.rows.shape[0]

    def padded(numbers: Any) -> Any:
        column = np.zeros(size, job.lower.dtype)
        with np.errstate(over="ignore"):
            column[: len(numbers)] = numbers
        return column

    score = Score(padded(values), padded(violation) if job.constrained else None)
    if not (detailed := steps.detailed_rows(job, kind)):
        return Evaluation(score)
    rows: Any = np.asarray(batch.rows)[: len(values)] if len(values) else []
    terms = stored_terms.terms(job, rows, Terms(min(detailed, size), size, size, size))
    return Evaluation(score, terms, job.equality_tol)


def real_points(asked: Asked) -> np.ndarray:
    count = 0 if asked.batch is None else int(asked.batch.count)
    return np.asarray(asked.points)[:count]


def call_compiled(function: Any, *given: Any) -> Any:
    return compiled(function, *given)(*given)


def resized(job: Job, run: Run) -> Run:
    after: Run = call_compiled(steps.resized, job, run)
    return after


def settled(job: Job, run: Run) -> Run:
    after: Run = call_compiled(steps.settle, job, run)
    return after


def with_members(job: Job, run: Run, candidates: Population) -> Run:
    """The run with these in its population, where they are better than its members."""
    if not (live := int(call_compiled(late_results.live_size, job, run.state))):
        return run
    population = late_results.admitted(run.state.population, live, candidates)
    return run._replace(state=run.state._replace(population=population))
