"""One run as pure steps, with its stopping rules and options. Every driver takes these steps."""

import dataclasses
import enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.methods.base import Batch, State
from arq2_jax.operators.control import update_if
from arq2_jax.operators.order import Score
from arq2_jax.operators.random import key_words
from arq2_jax.operators.ranking import indices
from arq2_jax.operators.terms import Evaluation
from arq2_jax.run import history, known, noise, optax_polish, uncertainty, wide_bounds
from arq2_jax.run import polish as polishing
from arq2_jax.run.job import Job, Status
from arq2_jax.space.region import Region

_FEWEST_LEVELS = 100  # distinct floats between a run's best and worst value, for it to count


class Run(NamedTuple):
    """All that changes in a run, and so all that a checkpoint holds."""

    state: State
    status: Array
    converged: Array  # once true, it stays so while a polish or an estimate is finished
    history: history.History | None
    noise: noise.Noise | None
    polish: polishing.Polish | optax_polish.Polish | None
    failures: Array | None  # calls of a host function that raised, and count as NaN
    worst: Array  # the highest finite and feasible value so far
    uncertainty: uncertainty.Uncertainty | None

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value


class Snapshot(NamedTuple):
    """All that is needed to go on with the runs of a call."""

    runs: Run  # in NumPy, with the runs on the first axis
    host: Any = None  # a `HostState`, if the values come from Python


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
    x_stderr: Array | None
    info: dict[str, Any]


def begin(job: Job, key: Array) -> Run:
    """A run with nothing evaluated."""
    budget = noise.search_budget(job) if job.noisy else job.budget
    x0 = None if job.x0 is None else job.region.coordinates(job.x0)
    key = key if job.salt is None else key_words(key) ^ job.salt
    state = job.method.initial_state(
        key, job.search_box(), budget, constrained=job.constrained, x0=x0
    )
    state = state if job.f0 is None else known.begun(job, state)
    status = jnp.where(job.budget > 0, Status.RUNNING, Status.ALL_POINTS_TRIED)  # by `f0`
    run = Run(
        state=state,
        status=jnp.where(job.valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        converged=jnp.asarray(False),
        history=None,
        noise=noise.begin(job, state) if job.noisy else None,
        polish=_polishing(job).begin(job, state) if job.polish else None,
        failures=jnp.int32(0) if job.counts_failures else None,
        worst=_worst_of(state.population.score, jnp.full((), -jnp.inf, state.dtype)),
        uncertainty=uncertainty.begin(job, state),
    )
    return run._replace(history=history.empty(job, state, _info(job, run)))


def resized(job: Job, run: Run) -> Run:
    """The run reshaped for a job whose numbers of terms have just become known.

    Arrays that change shape hold no data yet. The method changes only before the first step.
    """
    shapes, memory = jax.eval_shape(job.method.remember, run.state), run.state.memory
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    if len({jax.tree.structure(blank), jax.tree.structure(memory)}) == 1:
        blank = jax.tree.map(lambda new, old: old if old.shape == new.shape else new, blank, memory)
    state = run.state._replace(memory=blank)
    return run._replace(state=state, uncertainty=run.uncertainty or uncertainty.begin(job, state))


class Stage(enum.Enum):
    FIRST = enum.auto()  # the initial population
    SEARCH = enum.auto()  # an iteration of the method
    NOISE = enum.auto()  # a batch that measures known points again
    BATCH = enum.auto()  # either of those two
    GRADIENT = enum.auto()
    ERRORS = enum.auto()  # a batch for the standard errors of a fit


class StepKind(NamedTuple):
    """A kind of step, which a driver compiles on its own. A running run wants exactly one."""

    stage: Stage
    phase: int | None = None  # of the method; None stands for any


FIRST, GRADIENT, ERRORS = StepKind(Stage.FIRST), StepKind(Stage.GRADIENT), StepKind(Stage.ERRORS)


def kinds(job: Job, *, finely: bool) -> list[StepKind]:
    """A job's kinds of step: one for each phase if `finely`, and otherwise as few as possible."""
    fine = [StepKind(Stage.SEARCH, phase) for phase in job.phases] + [
        StepKind(Stage.NOISE)
    ] * job.noisy
    coarse = [StepKind(Stage.BATCH if job.noisy else Stage.SEARCH)]
    if job.shared or job.method.recommends:  # Their search is quicker in a loop of its own.
        coarse = [StepKind(Stage.SEARCH), StepKind(Stage.NOISE)]
    last = [GRADIENT] * job.polish + [ERRORS] * uncertainty.is_measured(job)
    return [FIRST, *(fine if finely else coarse), *last]


def detailed_rows(job: Job, kind: StepKind) -> int:
    """How many rows' residuals such a batch's evaluation holds. With 0 it holds no terms at all."""
    dim = len(job.lower)
    return 2 * dim + 1 if kind == ERRORS else job.method.detailed_rows(dim)


def wants(job: Job, run: Run, kind: StepKind) -> Array:
    """Whether the next step of a run is of this kind."""
    begun = run.state.nfev > 0
    if kind == FIRST:
        return run.running & ~begun
    wanted = run.running & begun
    if run.uncertainty is not None:
        wanted &= run.uncertainty.active == (kind == ERRORS)
    if run.polish is not None:
        wanted &= run.polish.active == (kind == GRADIENT)
    if run.noise is not None and kind.stage in (Stage.SEARCH, Stage.NOISE):
        wanted &= noise.is_measuring(run.noise) == (kind.stage == Stage.NOISE)
    return (
        wanted if kind.phase is None else wanted & (job.method.next_phase(run.state) == kind.phase)
    )


def next_kind(job: Job, run: Run) -> Array:
    """The index of the next step in `kinds(job, finely=True)`, or -1 after the end."""
    places = enumerate(kinds(job, finely=True), 1)
    return sum((wants(job, run, kind) * np.int32(place) for place, kind in places), jnp.int32(-1))


def ask(job: Job, run: Run, kind: StepKind) -> Batch:
    if kind == FIRST and job.f0 is not None:
        return known.first_batch(job, run.state)
    if kind == FIRST:
        return job.method.first_batch(run.state, job.given)
    if run.uncertainty is not None and kind == ERRORS:
        return uncertainty.ask(job, run.state, run.uncertainty)
    if kind.stage == Stage.SEARCH:
        return job.method.next_batch(run.state, kind.phase)
    assert run.noise is not None
    if kind.stage == Stage.NOISE:
        return noise.ask(job, run.state, run.noise)
    return lax.cond(
        noise.is_measuring(run.noise),
        lambda: job.method.padded_batch(run.state, *ask(job, run, StepKind(Stage.NOISE))[:2]),
        lambda: ask(job, run, StepKind(Stage.SEARCH)),
    )


def draws(job: Job, run: Run, kind: StepKind, rows: int) -> Array | None:
    """The number of each row's key. It is one number if the rows share a key."""
    if run.noise is None:
        return None
    if not job.shared:
        return run.state.nfev + indices(rows)
    if kind.stage != Stage.NOISE:
        return run.state.nfev
    return run.state.nfev + jnp.resize(noise.shared_draws(job, run.state, run.noise), (rows,))


def tell(job: Job, before: Run, batch: Batch, evaluation: Evaluation, kind: StepKind) -> Run:
    """The run after a batch. The scores of rows that are not real play no part."""
    score = evaluation.score.worst_unless(batch.real)
    run = _learn(job, before, batch, evaluation._replace(score=score), kind)
    if run.uncertainty is not None and kind == FIRST:
        budget = uncertainty.search_budget(job, run.uncertainty)
        run = run._replace(state=run.state._replace(budget=budget))
    run = run if job.region.vast is None else _restarted_near_x0(job, run)
    return _finished(job, before, run, score)


def _finished(job: Job, before: Run, after: Run, score: Score) -> Run:
    worst = _worst_of(score, before.worst)  # `tol` needs it, and the history needs the decision.
    return record(job, before, settle(job, after._replace(worst=worst)), score)


def record(job: Job, before: Run, after: Run, score: Score) -> Run:
    """`after`, with the evaluations that led to it in its worst value and its history."""
    after = after._replace(worst=_worst_of(score, before.worst))
    if before.history is None:
        return after
    best, info = before.state.best.score.feasible_value, _info(job, after)
    stretch = history.Stretch(before.state.nfev, best, score.feasible_value)
    level = noise.level(job, after.state, after.noise) if job.noisy else None
    written = update_if(
        history.is_behind(job, before.history, after.state),
        lambda so_far: history.record(job, so_far, stretch, after.state, info, level),
        before.history,
    )
    return after._replace(history=written)


def _worst_of(score: Score, so_far: Array) -> Array:
    return score.value.max(where=score.feasible_value < jnp.inf, initial=-jnp.inf).clip(so_far)


def _restarted_near_x0(job: Job, run: Run) -> Run:
    due, tracked = wide_bounds.is_due(job, run.state), run.noise
    if tracked is not None:  # Its centres are relative to the box, so a restart clears them.
        due &= ~noise.is_measuring(tracked)
        sums, counts = (jnp.where(due, 0, x) for x in (tracked.centre_sums, tracked.centre_counts))
        tracked = tracked._replace(centre_sums=sums, centre_counts=counts)
    state = update_if(due, partial(wide_bounds.restarted, job), run.state)
    return run._replace(state=state, noise=tracked)


def _learn(job: Job, run: Run, batch: Batch, evaluation: Evaluation, kind: StepKind) -> Run:
    score = evaluation.score
    if kind == FIRST and job.f0 is not None:
        return run._replace(state=known.first_step(job, run.state, batch, score))
    if kind == FIRST:
        return run._replace(state=job.method.first_step(run.state, batch, evaluation))
    if run.uncertainty is not None and kind == ERRORS:
        state, measured = uncertainty.tell(job, run.state, run.uncertainty, batch, evaluation)
        return run._replace(state=state, uncertainty=measured)
    if kind.stage == Stage.SEARCH:
        return run._replace(state=job.method.next_step(run.state, batch, evaluation, kind.phase))
    assert run.noise is not None
    if kind.stage == Stage.NOISE:
        state, tracked = noise.tell(job, run.state, run.noise, batch, score)
        return run._replace(state=state, noise=tracked)
    learned = lax.cond(
        noise.is_measuring(run.noise),
        lambda: _learn(job, run._replace(history=None), batch, evaluation, StepKind(Stage.NOISE)),
        lambda: _learn(job, run._replace(history=None), batch, evaluation, StepKind(Stage.SEARCH)),
    )
    return learned._replace(history=run.history)


def descend(job: Job, run: Run, differentiate: polishing.Differentiate) -> Run:
    """One gradient step, which counts as a batch of `GRADIENT_COST` rows."""
    assert run.polish is not None
    region, seen = job.region, job
    if region.log is not None or region.choices or region.scale is not None:
        # The descent sees plain coordinates, whose gradient is zero where they are discrete.
        seen = dataclasses.replace(job, region=Region(region.lower, region.upper))
        differentiate = partial(_through_snap, job, differentiate)
    state, polish, score = _polishing(job).step(seen, run.state, run.polish, differentiate)
    last = indices(polishing.GRADIENT_COST) == polishing.GRADIENT_COST - 1
    return _finished(job, run, run._replace(state=state, polish=polish), score.worst_unless(last))


def _polishing(job: Job) -> Any:
    """The module with `begin`, `schedule` and `step` for the job's gradient steps."""
    return polishing if job.polisher is None else optax_polish


def _through_snap(
    job: Job, differentiate: polishing.Differentiate, point: Array, descent: Array
) -> tuple[Score, Array]:
    row, to_box = jax.vjp(job.snap, point)
    score, gradient = differentiate(row, descent)
    return score, to_box(jnp.where(job.region.discrete(), 0, gradient))[0]


def _info(job: Job, run: Run) -> history.Info:
    info = job.method.info(run.state)
    if run.polish is not None:
        info = info | {"descents": run.polish.finished, "gradients": run.polish.gradients}
    return info if run.failures is None else info | {"failures": run.failures}


def settle(job: Job, run: Run) -> Run:
    """Decide what the run does next."""
    state, polish, tracked = run.state, run.polish, run.noise
    settled = converged = run.converged | _has_converged(job, run)
    if polish is not None:
        polish = _polishing(job).schedule(job, state, polish, converged)
        settled &= ~polish.active
    reached = jnp.asarray(False)
    if job.target is not None:
        reached = (state.best.score.feasible_value <= job.target) & _has_value(state)
    spent = state.nfev >= job.budget
    stopping = reached | spent | settled
    reason = jnp.where(converged, Status.CONVERGED, Status.BUDGET_USED)
    if job.exhaustive:
        reason = jnp.where(spent, Status.ALL_POINTS_TRIED, reason)
    if tracked is not None:
        tracked, stopping = noise.schedule(job, state, tracked, settled, reached)
        reason = jnp.where(job.hurried & ~spent, Status.OUT_OF_TIME, reason)
        if polish is not None:
            polish = polish._replace(active=polish.active & ~noise.is_closing(tracked))
    if run.uncertainty is not None:
        searched = stopping | job.hurried | (state.nfev >= state.budget)
        run = run._replace(uncertainty=uncertainty.schedule(job, state, run.uncertainty, searched))
        stopping = searched & ~run.uncertainty.active  # type: ignore[union-attr]
        reason = jnp.where(job.hurried & ~spent, Status.OUT_OF_TIME, reason)
        if polish is not None:
            polish = polish._replace(active=polish.active & ~searched)
    reason = jnp.where(reached, Status.TARGET_REACHED, reason)
    status = jnp.where(stopping, reason, Status.RUNNING).astype(jnp.int32)
    return run._replace(status=status, converged=converged, noise=tracked, polish=polish)


def _has_value(state: State) -> Array:
    return state.best.score.feasible_value < jnp.inf


def _has_converged(job: Job, run: Run) -> Array:
    """A plateau is no minimum: some value must have differed from the best."""
    if job.tol is None:
        return jnp.asarray(False)
    state = run.state
    values = state.population.score.feasible_value
    live = indices(len(values)) < job.method.live_size(state)
    spread = jnp.where(live, values, -jnp.inf).max() - jnp.where(live, values, jnp.inf).min()
    return (spread <= job.tol) & (run.worst > state.best.score.value)


def _status_if_uninformed(job: Job, run: Run) -> Array:
    """A failure if a finished run saw equal values, or only rounding; otherwise its own status."""
    best, info = run.state.best.score.value, jnp.finfo(run.state.dtype)
    judged = ~run.running & (run.state.nfev > 1) & (job.lower < job.upper).any()
    judged &= (run.status != Status.TARGET_REACHED) & (run.status != Status.ALL_POINTS_TRIED)
    judged &= jnp.isfinite(best) & (run.worst >= best)
    if job.constrained:  # A constant such as 0 or 1 asks for any feasible point.
        judged &= (run.worst > best) | (jnp.abs(best) > 1)
    rounded = run.worst - best < _FEWEST_LEVELS * info.eps * jnp.abs(best)
    underflowed = (best == 0) & (run.worst < float(info.tiny) / float(info.eps) ** 2)
    status = jnp.where(rounded | underflowed, Status.OUT_OF_PRECISION, run.status)
    return jnp.where(
        judged, jnp.where(run.worst == best, Status.ALL_VALUES_EQUAL, status), run.status
    )


def report(job: Job, run: Run) -> Report:
    state = run.state
    best = state.best.score
    uninformed = _status_if_uninformed(job, run)
    failure = jnp.where(best.value == jnp.inf, Status.NO_FINITE_VALUE, uninformed)
    if best.violation is not None:
        failure = jnp.where(best.violation > 0, Status.NO_FEASIBLE_POINT, failure)
    status = jnp.where(state.nfev > 0, failure, run.status).astype(jnp.int32)
    success = _has_value(state) & (uninformed == run.status)
    if job.target is not None:
        success &= best.value <= job.target
    values, info = history.read(job, run.history, state, _info(job, run))
    population = job.method.listing(state)
    return Report(
        x=job.snap(state.best.points),
        fun=best.value,
        nfev=state.nfev,
        nit=state.nit,
        status=status,
        success=success,
        history=values,
        history_nfev=job.marks,
        population=job.snap(population[0]),
        population_fun=population[1],
        violation=best.violation,
        stderr=None if run.noise is None else noise.standard_error(run.noise),
        x_stderr=uncertainty.standard_errors(job, state, run.uncertainty),
        info=info,
    )
