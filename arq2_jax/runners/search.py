"""One run as pure steps, with its stopping rules and options. Every runner takes these steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import Batch, State
from arq2_jax.operators.order import Score
from arq2_jax.operators.ranking import indices
from arq2_jax.runners import history, noise, polish
from arq2_jax.runners.job import Job, Status


class Run(NamedTuple):
    """All that changes in a run, and so all that a checkpoint holds."""

    state: State
    status: Array
    converged: Array  # once true, it stays so while a polish or an estimate is finished
    history: history.History | None
    noise: noise.Noise | None
    descent: polish.Descent | None
    failures: Array | None  # calls of a host function that raised, and count as NaN

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value


class Report(NamedTuple):
    """A `Result` with flat points."""

    x: Array
    fun: Array
    nfev: Array
    nit: Array
    status: Array
    success: Array
    history: Array
    history_nfev: Array
    population: Array
    population_fun: Array
    violation: Array | None
    stderr: Array | None
    info: dict[str, Any]


def begin(job: Job, key: Array) -> Run:
    """A run with nothing evaluated."""
    budget = noise.search_budget(job.budget) if job.noisy else job.budget
    state = job.method._start(key, job.search_box(), budget, constrained=job.constrained, x0=job.x0)
    run = Run(
        state=state,
        status=jnp.where(job.valid, Status.RUNNING, Status.INVALID_INPUT).astype(jnp.int32),
        converged=jnp.asarray(False),
        history=None,
        noise=noise.begin(job, state) if job.noisy else None,
        descent=polish.begin(state) if job.polish else None,
        failures=jnp.int32(0) if job.counts_failures else None,
    )
    return run._replace(history=history.empty(job, state, _info(job, run)))


def ask(job: Job, run: Run) -> Batch:
    """Any batch but the first."""
    if (tracked := run.noise) is None:
        return job.method._next_batch(run.state)
    return lax.cond(
        noise.has_the_turn(tracked),
        lambda: noise.ask(job, run.state, tracked),
        lambda: job.method._next_batch(run.state),
    )


def tell_first(job: Job, run: Run, batch: Batch, score: Score) -> Run:
    return _settle(job, run._replace(state=job.method._first_step(run.state, batch, score)))


def tell(job: Job, run: Run, batch: Batch, score: Score) -> Run:
    if (tracked := run.noise) is None:
        return _settle(job, run._replace(state=job.method._next_step(run.state, batch, score)))
    state, updated = lax.cond(
        noise.has_the_turn(tracked),
        lambda: noise.tell(job, run.state, tracked, batch, score),
        lambda: (job.method._next_step(run.state, batch, score), tracked),
    )
    return _settle(job, run._replace(state=state, noise=updated))


def descend(job: Job, run: Run, differentiate: polish.Differentiate) -> tuple[Run, Score]:
    """One gradient step, and its scores as those of a batch of `GRADIENT_COST` rows."""
    assert run.descent is not None
    state, descent, score = polish.step(job, run.state, run.descent, differentiate)
    last = indices(polish.GRADIENT_COST) == polish.GRADIENT_COST - 1
    return _settle(job, run._replace(state=state, descent=descent)), score.worst_unless(last)


def record(
    job: Job, log: history.History, before: Run, after: Run, score: Score
) -> history.History:
    """The history after the step from `before` to `after`, whose evaluations were `score`."""
    best = before.state.best.score.feasible_value
    step = history.Step(before.state.nfev, best, score.feasible_value)
    return history.record(job, log, step, after.state, _info(job, after))


def _info(job: Job, run: Run) -> history.Info:
    info = job.method._info(run.state)
    if run.descent is not None:
        info = info | {"descents": run.descent.finished, "gradients": run.descent.gradients}
    return info if run.failures is None else info | {"failures": run.failures}


def _settle(job: Job, run: Run) -> Run:
    """Decide what the run does next."""
    state, descent, tracked = run.state, run.descent, run.noise
    settled = converged = run.converged | _has_converged(job, state)
    if descent is not None:
        descent = polish.schedule(job, state, descent, converged)
        settled &= ~descent.active
    reached = jnp.asarray(False)
    if job.target is not None:
        reached = (state.best.score.feasible_value <= job.target) & _has_value(state)
    spent = state.nfev >= job.budget
    stopping = reached | spent | settled
    reason = jnp.where(converged, Status.CONVERGED, Status.BUDGET_USED)
    if tracked is not None:
        tracked, stopping = noise.schedule(job, state, tracked, settled, reached)
        reason = jnp.where(job.hurried & ~spent, Status.OUT_OF_TIME, reason)
        if descent is not None:
            descent = descent._replace(active=descent.active & ~noise.is_closing(tracked))
    reason = jnp.where(reached, Status.TARGET_REACHED, reason)
    status = jnp.where(stopping, reason, Status.RUNNING).astype(jnp.int32)
    return run._replace(status=status, converged=converged, noise=tracked, descent=descent)


def _has_value(state: State) -> Array:
    return state.best.score.feasible_value < jnp.inf


def _has_converged(job: Job, state: State) -> Array:
    if job.tol is None:
        return jnp.asarray(False)
    values = state.population.score.feasible_value
    live = indices(len(values)) < job.method._live_size(state)
    spread = jnp.where(live, values, -jnp.inf).max() - jnp.where(live, values, jnp.inf).min()
    return spread <= job.tol


def report(job: Job, run: Run) -> Report:
    state = run.state
    best = state.best.score
    failure = jnp.where(best.value == jnp.inf, Status.NO_FINITE_VALUE, run.status)
    if best.violation is not None:
        failure = jnp.where(best.violation > 0, Status.NO_FEASIBLE_POINT, failure)
    status = jnp.where(state.nfev > 0, failure, run.status).astype(jnp.int32)
    success = _has_value(state)
    if job.target is not None:
        success &= best.value <= job.target
    values, info = history.read(job, run.history, state, _info(job, run))
    return Report(
        x=job.snap(state.best.points),
        fun=best.value,
        nfev=state.nfev,
        nit=state.nit,
        status=status,
        success=success,
        history=values,
        history_nfev=job.marks,
        population=job.snap(state.population.points),
        population_fun=state.population.score.value,
        violation=best.violation,
        stderr=None if run.noise is None else noise.standard_error(run.noise),
        info=info,
    )
