"""The loop for values that come from Python: one compiled call between two batches."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.methods.base import Batch
from arq2_jax.operators.order import Score
from arq2_jax.operators.ranking import indices
from arq2_jax.runners import evaluation, loop, search
from arq2_jax.runners.host import Caller
from arq2_jax.runners.job import Job
from arq2_jax.runners.lanes import Lanes
from arq2_jax.runners.programs import PAIRWISE_SUMS, compiled
from arq2_jax.runners.search import Run
from arq2_jax.runners.tracing import Traced


class Asked(NamedTuple):
    """A run with its next batch."""

    run: Run
    batch: Batch
    points: Array  # the batch's rows as the objective sees them


def _turn(job: Job, run: Run, batch: Batch, score: Score) -> Asked:
    """Tell a batch, unless it is empty, and ask for the next."""
    score = Score.of(*score).worst_unless(batch.real)

    def told(tell: Callable[..., Run]) -> Run:
        return loop.with_history(job, run, tell(job, run, batch, score), score)

    kind = jnp.where(batch.count == 0, 0, jnp.where(run.state.nfev == 0, 1, 2))
    after = lax.switch(
        kind, [lambda: run, lambda: told(search.tell_first), lambda: told(search.tell)]
    )
    first = job.method._first_batch(after.state)
    asked = lax.cond(
        after.state.nfev == 0,
        lambda: job.method._padded_batch(after.state, first.rows, first.count),
        lambda: search.ask(job, after),
    )
    asked = asked._replace(count=jnp.where(after.running, asked.count, 0))
    return Asked(after, asked, job.snap(asked.rows))


def _blank_batch(job: Job, run: Run) -> Batch:
    return job.method._blank_batch(run.state)


class Stepper:
    """Ask and tell for the runs of one job, with NumPy on the outside."""

    def __init__(self, job: Job, run: Run) -> None:
        self._blank = compiled(_blank_batch, job, run)(job, run)
        self._turn = compiled(_turn, job, run, self._blank, self._score(job, [], []))
        self._turn.wait()

    def ask(self, job: Job, run: Run) -> Asked:
        asked: Asked = self._turn(job, run, self._blank, self._score(job, [], []))
        return asked

    def tell(self, job: Job, asked: Asked, values: Any, violation: Any) -> Asked:
        """Tell the first `len(values)` rows, which are all of them unless the run is cut short."""
        batch = asked.batch._replace(count=np.int32(len(values)))  # type: ignore[arg-type]
        following: Asked = self._turn(job, asked.run, batch, self._score(job, values, violation))
        return following

    def _score(self, job: Job, values: Any, violation: Any) -> Score:
        def padded(numbers: Any) -> Any:
            column = np.zeros(len(self._blank.rows), job.lower.dtype)
            with np.errstate(over="ignore"):
                column[: len(numbers)] = numbers
            return column

        return Score(padded(values), padded(violation) if job.constrained else None)


def real_points(asked: Asked) -> np.ndarray:
    return np.asarray(asked.points)[: int(asked.batch.count)]


def _traced_rows(job: Job, function: Traced, asked: Asked, *, keyed: bool) -> Array:
    def at_point(point: Array, row: Array) -> Array:
        state = asked.run.state
        key = evaluation.noise_key(state, "noise", state.nfev + row) if keyed else None
        return function(point, key)

    return jax.vmap(at_point)(asked.points, indices(len(asked.points)))


class HostLanes(Lanes):
    """Runs whose objective or constraints are Python's. The other of the two may be traced."""

    def __init__(
        self, job: Job, keys: np.ndarray, fun: Caller | Traced, constraints: Caller | Traced | None
    ) -> None:
        super().__init__(job, keys)
        self.fun, self.constraints = fun, constraints
        # A run with the finished rows of a batch that failed. It is reported, but never saved.
        self._cut_short: dict[int, Run] = {}

    def prepare(self) -> None:
        self._stepper = Stepper(self.job, self.runs[0])

    def advance(self, lane: int, evaluations: int) -> None:
        asked = self._stepper.ask(self.job, self.runs[lane])
        while evaluations > 0 and len(points := real_points(asked)):
            values: list[float] = []
            violation: list[float] = []
            failed = np.zeros(len(points), bool)
            try:
                if self.constraints is not None:
                    self._evaluate(self.constraints, asked, points, violation, failed, keyed=False)
                self._evaluate(self.fun, asked, points, values, failed, keyed=self.job.noisy)
            except BaseException:
                self._cut_short[lane] = self._tell(asked, values, violation, failed).run
                raise
            asked = self._tell(asked, values, violation, failed)
            self.runs[lane] = asked.run
            evaluations -= len(points)

    def _tell(self, asked: Asked, values: Any, violation: Any, failed: np.ndarray) -> Asked:
        if asked.run.failures is not None and failed.any():
            failures = np.int32(int(asked.run.failures) + failed.sum())
            asked = asked._replace(run=asked.run._replace(failures=jax.device_put(failures)))
        return self._stepper.tell(self.job, asked, values, violation)

    def _evaluate(
        self,
        function: Caller | Traced,
        asked: Asked,
        points: np.ndarray,
        numbers: list[float],
        failed: np.ndarray,
        *,
        keyed: bool,
    ) -> None:
        if isinstance(function, Caller):
            function(points, numbers, failed)
            return
        program = compiled(
            _traced_rows, self.job, function, asked, keep=(PAIRWISE_SUMS,), keyed=keyed
        )
        numbers.extend(np.asarray(program(self.job, function, asked))[: len(points)])

    def salvage(self) -> None:
        for lane, run in self._cut_short.items():
            self.runs[lane] = run

    def warn_of_failures(self) -> None:
        callers = (part for part in (self.fun, self.constraints) if isinstance(part, Caller))
        if first := next(filter(None, (caller.first_failure for caller in callers)), None):
            count = self.gathered(lambda run: run.failures).sum()
            warnings.warn(
                f"{count:,} evaluations failed and count as NaN; the first with {first}",
                RuntimeWarning,
                stacklevel=3,
            )
