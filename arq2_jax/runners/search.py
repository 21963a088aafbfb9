"""One run as pure steps, with its stopping rules and options. Every runner takes these steps."""

from typing import NamedTuple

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
    info: dict[str, Array]


def begin(job: Job, key: Array) -> Run:
    """A run with nothing evaluated."""
    budget = noise.search_budget(job.budget) if job.noisy else job.budget
    state = job.method._start(key, job.search_box(), budget, constrained=job.constrained, x0=job.x0)
    return Run(
        state=state,
        status=jnp.where(job.valid, Status.RUNNING, Status.INVALID_INPUT).astype(jnp.int32),
        converged=jnp.asarray(False),
        history=history.empty(job, state),
        noise=noise.begin(job, state) if job.noisy else None,
        descent=polish.begin(state) if job.polish else None,
    )


def ask(job: Job, run: Run) -> Batch:
    """Any batch but the first."""
    if run.noise is None:
        return job.method._next_batch(run.state)
    return lax.cond(
        noise.has_the_turn(run.noise),
        lambda: noise.ask(job, run.state, run.noise),
        lambda: job.method._next_batch(run.state),
    )


def tell_first(job: Job, run: Run, batch: Batch, score: Score) -> Run:
    return _settle(job, run._replace(state=job.method._first_step(run.state, batch, score)))


def tell(job: Job, run: Run, batch: Batch, score: Score) -> Run:
    if run.noise is None:
        return _settle(job, run._replace(state=job.method._next_step(run.state, batch, score)))
    state, tracked = lax.cond(
        noise.has_the_turn(run.noise),
        lambda: noise.tell(job, run.state, run.noise, batch, score),
        lambda: (job.method._next_step(run.state, batch, score), run.noise),
    )
    return _settle(job, run._replace(state=state, noise=tracked))


def descend(job: Job, run: Run, differentiate: polish.Differentiate) -> tuple[Run, Score]:
    """One gradient step, and its scores as those of a batch of `GRADIENT_COST` rows."""
    assert run.descent is not None
    state, descent, score = polish.step(job, run.state, run.descent, differentiate)
    last = indices(polish.GRADIENT_COST) == polish.GRADIENT_COST - 1
    return _settle(job, run._replace(state=state, descent=descent)), score.worst_unless(last)


def step_from(run: Run, score: Score) -> history.Step:
    """What the history needs to know of a step from `run`."""
    return history.Step(run.state.nfev, run.state.best.score.feasible_value, score.feasible_value)


def _settle(job: Job, run: Run) -> Run:
    """Decide what the run does next."""
    state, descent, tracked = run.state, run.descent, run.noise
    converged = run.converged | _has_converged(job, state)
    busy = jnp.asarray(False)
    if descent is not None:
        descent = polish.schedule(job, state, descent, converged)
        if tracked is not None:
            descent = descent._replace(active=descent.active & ~noise.is_closing(tracked))
        busy = descent.active
    reached = jnp.asarray(False)
    if job.target is not None:
        reached = (state.best.score.feasible_value <= job.target) & _has_value(state)
    spent = state.nfev >= job.budget
    stopping = reached | spent | (converged & ~busy)
    if tracked is not None:
        tracked, stopping = noise.schedule(job, state, tracked, converged & ~busy, reached)
    reason = jnp.where(converged, Status.CONVERGED, Status.BUDGET_USED)
    if tracked is not None:
        reason = jnp.where(job.hurried & ~spent, Status.OUT_OF_TIME, reason)
    reason = jnp.where(reached, Status.TARGET_REACHED, reason)
    status = jnp.where(stopping, reason, Status.RUNNING).astype(jnp.int32)
    return Run(state, status, converged, run.history, tracked, descent)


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
    values, info = history.read(job, run.history, state)
    if run.descent is not None:
        info = info | polish.info(run.descent, values.shape if len(values) else ())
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
