"""`noisy=True`: re-evaluate the population, choose the answer by repeats, and estimate its value.

A noisy run has three stages.

1. The search. Now and then a *refresh* evaluates the population again, so that no lucky value
   stays. It also stores the population's centre, in which the noise of single members averages out.
2. A race between those centres and the best members, which re-evaluates ever fewer of them.
3. The estimate: fresh evaluations of the winner, which are free of selection bias.

A method that `recommends` its own answer has no refresh and no race.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import Batch, State, charge
from arq2_jax.operators.order import Score, best_index, better
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import count_true, indices, rank
from arq2_jax.run.job import Job

SEARCH, REFRESH, RACE, ESTIMATE = range(4)
_REFRESH_PERIOD = 4  # populations' worth of search between two refreshes
_STRETCHES = 16  # equal parts of the search's budget, each with its own mean centre


class Noise(NamedTuple):
    stage: Array
    refreshed_at: Array
    typical: Array  # the median of the last refresh, which a target is tested on
    centre_sums: Array  # (stretches, D), as shares of the box
    centre_counts: Array
    entrants: Array  # (N, D)
    penalty: Array  # per entrant, its sum of ranks; +inf once it is out
    race_start: Array
    race_end: Array
    estimate_end: Array
    samples: Array
    mean: Array
    squares: Array  # the sum of squared deviations from the mean


def _estimate_size(job: Job, budget: Array) -> Array:
    size = jnp.clip(budget // 50, jnp.minimum(32, (budget + 1) // 4), 1000)
    if job.shared and job.own_data:  # Each batch is one sample.
        return jnp.maximum(size, jnp.minimum(budget // 10, 16 * job.method.size(len(job.lower))))
    return size


def _race_size(job: Job, budget: Array) -> Array:
    return budget // 12 * (not job.method.recommends)


def hurried_closing(nfev: int, entrants: int) -> int:
    """At least the evaluations of the race and the estimate, if time is up after `nfev`."""
    return min(entrants + max(32, nfev // 50), nfev // 2)


def search_budget(job: Job) -> Array:
    budget = _in_whole_batches(
        job, job.budget - _race_size(job, job.budget) - _estimate_size(job, job.budget)
    )
    return jnp.clip(budget, job.batch, job.budget) if job.method.fills_batches else budget


def _in_whole_batches(job: Job, evaluations: Array) -> Array:
    """Rounded down, so that the wide form cuts only its last batch."""
    size = job.method.size(len(job.lower))
    return evaluations // size * size if job.method.fills_batches else evaluations


def begin(job: Job, state: State) -> Noise:
    zero, real = jnp.int32(0), jnp.zeros((), state.dtype)
    points = state.population.points
    return Noise(
        stage=jnp.int32(SEARCH),
        refreshed_at=zero,
        typical=real + jnp.inf,
        centre_sums=jnp.zeros((_STRETCHES, state.dim), state.dtype),
        centre_counts=jnp.zeros(_STRETCHES, state.dtype),
        entrants=points,
        penalty=jnp.zeros(len(points), state.dtype),
        race_start=zero,
        race_end=zero,
        estimate_end=zero,
        samples=zero,
        mean=real,
        squares=real,
    )


def is_measuring(noise: Noise) -> Array:
    return noise.stage != SEARCH


def is_closing(noise: Noise) -> Array:
    return noise.stage >= RACE


def standard_error(noise: Noise) -> Array:
    count = noise.samples.astype(noise.mean.dtype)
    return jnp.where(count >= 2, jnp.sqrt(noise.squares / (count * (count - 1))), jnp.nan)


def schedule(
    job: Job, state: State, noise: Noise, converged: Array, reached: Array
) -> tuple[Noise, Array]:
    """The stage of the next batch, and whether the run is over."""
    nfev = state.nfev
    must_close = converged | job.hurried | (nfev >= state.budget)
    estimated = is_closing(noise) & (nfev >= noise.estimate_end)
    # If the estimate shows that the target was not reached after all, the search resumes.
    resumed = estimated & ~must_close & ~reached
    promising = False if job.target is None else noise.typical <= job.target
    closing = is_closing(noise) & ~resumed
    closes_now = ~is_closing(noise) & (must_close | promising)

    room = job.budget - nfev
    early = nfev < state.budget
    estimate = jnp.minimum(_estimate_size(job, jnp.where(early, nfev, job.budget)), room)
    race = jnp.where(early, jnp.minimum(_race_size(job, nfev), room - estimate), room - estimate)
    whole = _in_whole_batches(job, race) * (not job.method.recommends)
    race, estimate = whole, estimate + race - whole
    race_end = jnp.where(closes_now, nfev + race, noise.race_end)
    estimate_end = jnp.where(closes_now, nfev + race + estimate, noise.estimate_end)
    # When time is up, the race gets one more batch.
    skipped = jnp.where(job.hurried, jnp.maximum(race_end - nfev - len(noise.entrants), 0), 0)
    noise = noise._replace(
        typical=jnp.where(closes_now, jnp.inf, noise.typical),
        race_start=jnp.where(closes_now, nfev, noise.race_start),
        race_end=race_end - skipped,
        estimate_end=estimate_end - skipped,
        samples=jnp.where(resumed, 0, noise.samples),
    )
    stale = nfev - noise.refreshed_at >= _REFRESH_PERIOD * job.method.live_size(state)
    if job.method.recommends:  # Its own estimate stands in for a refresh.
        stale &= ~(closing | closes_now)
        noise = noise._replace(
            typical=jnp.where(stale, state.best.score.feasible_value, noise.typical),
            refreshed_at=jnp.where(stale, nfev, noise.refreshed_at),
        )
        stale = jnp.bool_(False)
    stage = jnp.where(
        closing | closes_now,
        jnp.where(nfev < noise.race_end, RACE, ESTIMATE),
        jnp.where(stale, REFRESH, SEARCH),
    )
    over = (closing | closes_now) & (nfev >= noise.estimate_end)
    return noise._replace(stage=stage.astype(jnp.int32)), over


def _in_stage(job: Job, noise: Noise, stages: list[Callable[..., Any]], *given: Any) -> Any:
    """Call the function of the refresh, the race or the estimate."""
    if job.method.recommends:
        return stages[-1](job, *given)
    return lax.switch(jnp.maximum(noise.stage - REFRESH, 0), stages, job, *given)


def level(job: Job, state: State, noise: Noise | None) -> Array:
    """The value to show for a run: under noise, one that no lucky evaluation has set."""
    best = state.best.score.feasible_value
    if noise is None or job.method.recommends:
        return best
    return jnp.where(is_closing(noise) | (noise.typical == jnp.inf), best, noise.typical)


def shared_draws(job: Job, state: State, noise: Noise) -> Array:
    """For each row of a measuring batch, which of the batch's keys it gets under "shared".

    The race gives a key to each round of its entrants, and the estimate one to each row.
    """
    rows = indices(len(noise.entrants))
    round_ = jnp.where(noise.stage == RACE, _survivors(state, noise), len(rows))
    return jnp.where(noise.stage == ESTIMATE, rows, rows // round_)


def ask(job: Job, state: State, noise: Noise) -> Batch:
    rows, count = _in_stage(job, noise, [_refresh_rows, _race_rows, _estimate_rows], state, noise)
    return Batch(rows, jnp.clip(count, 0, len(rows)).astype(jnp.int32), None)


def tell(job: Job, state: State, noise: Noise, batch: Batch, score: Score) -> tuple[State, Noise]:
    size = len(noise.entrants)
    told = Population(batch.rows[:size], score.worst_unless(batch.real).take(slice(size)))
    state, noise = _in_stage(
        job, noise, [_refresh, _race, _estimate], state, noise, told, batch.count
    )
    return charge(state, batch.count), noise


def _live_score(job: Job, state: State) -> Score:
    score = state.population.score
    return score.worst_unless(indices(len(score.value)) < job.method.live_size(state))


def _weakest(job: Job, state: State) -> Array:
    """The index of the worst live member. A refresh evaluates the best point in its row."""
    return rank(_live_score(job, state)).order[job.method.live_size(state) - 1]


def _refresh_rows(job: Job, state: State, noise: Noise) -> tuple[Array, Array]:
    rows = state.population.points.at[_weakest(job, state)].set(state.best.points)
    return rows, jnp.minimum(job.method.live_size(state), state.budget - state.nfev)


def _refresh(
    job: Job, state: State, noise: Noise, told: Population, count: Array
) -> tuple[State, Noise]:
    member, weakest = indices(len(told.points)), _weakest(job, state)
    renewed = (member < count) & (member != weakest)
    population = state.population._replace(score=told.score.where(renewed, state.population.score))
    leader = told.take(best_index(told.score))
    # One evaluation that failed must not cost the run its only finite value.
    usable = (weakest < count) & (leader.score.feasible_value < jnp.inf)
    best = state.best.replaced(usable | better(leader.score, state.best.score), leader)

    ranking = rank(told.score)
    half = jnp.maximum(count // 2, 1)
    shares = (told.points - state.box.corner) * state.box.inverse_width
    centre = jnp.where((ranking.rank < half)[:, None], shares, 0).sum(axis=0) / half
    stretch = jnp.minimum(state.progress * _STRETCHES, _STRETCHES - 1).astype(jnp.int32)
    noise = noise._replace(
        refreshed_at=state.nfev + count,
        typical=told.score.feasible_value[ranking.order[half]],
        centre_sums=noise.centre_sums.at[stretch].add(centre),
        centre_counts=noise.centre_counts.at[stretch].add(1),
    )
    return state._replace(population=population, best=best), noise


def _entrants(job: Job, state: State, noise: Noise) -> Array:
    """The race's points: the best, then mean centres of the search alternating with members."""
    now = jnp.minimum(state.progress * _STRETCHES, _STRETCHES - 1).astype(jnp.int32)
    age = now - indices(_STRETCHES)
    spans = [(0, length) for length in (4, 1, 8, 2, 12)]
    spans += [(start, start + 1) for start in range(1, _STRETCHES)]
    within = jnp.stack([(age >= start) & (age < end) for start, end in spans]).astype(state.dtype)
    counts = (within * noise.centre_counts).sum(axis=1, keepdims=True)
    shares = (within[:, :, None] * noise.centre_sums).sum(axis=1) / jnp.maximum(counts, 1)
    centres = state.box.clip(state.box.corner + shares * state.box.width)
    centres = jnp.where(counts > 0, centres, state.best.points)

    members = state.population.points[rank(_live_score(job, state)).order]
    place = indices(len(members))
    is_centre = (place % 2 == 1) & (place // 2 < len(spans))
    centres_before = jnp.minimum(place // 2, len(spans))
    entrants = jnp.where(
        is_centre[:, None],
        centres[jnp.minimum(place // 2, len(spans) - 1)],
        members[place - centres_before],
    )
    return entrants.at[0].set(state.best.points)


def _survivors(state: State, noise: Noise) -> Array:
    length = jnp.maximum(noise.race_end - noise.race_start, 1)
    left = (noise.race_end - state.nfev) / length
    starters = jnp.clip(length // 3, 2, len(noise.entrants))
    return jnp.clip(jnp.round(2 * (starters / 2) ** left).astype(jnp.int32), 2, starters)


def _field(job: Job, state: State, noise: Noise) -> tuple[Array, Array, Array]:
    """The entrants, their penalties, and which of them each row of this batch evaluates."""
    size = len(noise.entrants)
    entrants, penalty = lax.cond(
        state.nfev == noise.race_start,
        lambda: (_entrants(job, state, noise), jnp.zeros_like(noise.penalty)),
        lambda: (noise.entrants, noise.penalty),
    )
    survivors, standing = _survivors(state, noise), rank(Score(penalty))
    penalty = jnp.where(standing.rank < survivors, penalty, jnp.inf)
    return entrants, penalty, standing.order[indices(size) % survivors]


def _race_rows(job: Job, state: State, noise: Noise) -> tuple[Array, Array]:
    entrants, _, entrant_of_row = _field(job, state, noise)
    return entrants[entrant_of_row], noise.race_end - state.nfev


def _race(
    job: Job, state: State, noise: Noise, told: Population, count: Array
) -> tuple[State, Noise]:
    """Ranks decide the race, so that heavy tails cannot, and constraints keep their order."""
    entrants, penalty, entrant_of_row = _field(job, state, noise)
    real = indices(len(entrants)) < count
    # The mean of the ranks with ties broken either way gives equal values equal ranks.
    backwards = rank(told.score.take(slice(None, None, -1))).rank[::-1]
    places = (rank(told.score).rank + backwards - (count - 1)).astype(state.dtype)
    penalty = penalty.at[entrant_of_row].add(jnp.where(real, places, 0))
    winner = jnp.argmin(penalty)

    own = real & (entrant_of_row == winner)
    score = _mean_score(told.score, own)
    usable = score.feasible_value < jnp.inf
    best = state.best.replaced(usable, Population(entrants[winner], score))
    return state._replace(best=best), noise._replace(entrants=entrants, penalty=penalty)


def _mean_score(score: Score, rows: Array) -> Score:
    """The mean over `rows`, where a failed evaluation is left out unless all failed."""

    def mean(column: Array) -> Array:
        usable = rows & (column < jnp.inf)
        total = jnp.where(usable, column / count_true(usable), 0).sum()
        return jnp.where(usable.any(), total, jnp.inf)

    return jax.tree.map(mean, score)


def _estimate_rows(job: Job, state: State, noise: Noise) -> tuple[Array, Array]:
    rows = jnp.broadcast_to(state.best.points, noise.entrants.shape)
    return rows, noise.estimate_end - state.nfev


def _estimate(
    job: Job, state: State, noise: Noise, told: Population, count: Array
) -> tuple[State, Noise]:
    """Merge this batch into the running mean and sum of squares."""
    values = told.score.value
    if job.shared and job.own_data:
        values = _mean_score(Score(values), jnp.isfinite(values)).value[None]
    usable = jnp.isfinite(values)
    samples = noise.samples + count_true(usable)
    anchor = jnp.where(noise.samples > 0, noise.mean, values[jnp.argmax(usable)])
    gaps = jnp.where(usable, values - anchor, 0)
    shift = gaps.sum() / jnp.maximum(samples, 1)
    earlier = jnp.where(noise.samples > 0, noise.squares + noise.samples * shift**2, 0)
    squares = earlier + jnp.where(usable, (gaps - shift) ** 2, 0).sum()
    mean = anchor + shift
    score = state.best.score._replace(value=jnp.where(samples > 0, mean, state.best.score.value))
    noise = noise._replace(samples=samples, mean=mean, squares=squares)
    return state._replace(best=state.best._replace(score=score)), noise
