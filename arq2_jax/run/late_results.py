"""Evaluations outside a method's batches: late results, and points for idle workers.

They change only the best point and the population, so they work with every method.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.base import State, charge
from arq2_jax.operators.order import Score, best_index, better
from arq2_jax.operators.population import Population
from arq2_jax.run import noise, steps
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Run


def uncounted(job: Job, told: Run, before: Run) -> Run:
    """`before` with the method's state after an incomplete batch. `counted` does the counting."""
    best = (told if job.method.recommends else before).state.best
    state = told.state._replace(nfev=before.state.nfev, best=best)
    return before._replace(state=state)


def is_closing(run: Run) -> Any:
    """Whether a noisy run has begun its final race, after which late results must not win."""
    return run.noise is not None and noise.is_closing(run.noise)


def counted(job: Job, run: Run, evaluated: Population, count: Array) -> Run:
    """Add evaluations to the run's best point, count and history. Padding must score +inf."""
    state, score = run.state, Score.of(*evaluated.score)
    leader = evaluated._replace(score=score).take(best_index(score))
    wins = better(leader.score, state.best.score) & jnp.logical_not(is_closing(run))
    if job.method.recommends:  # A lucky value must not replace its answer.
        wins &= state.best.score.feasible_value == jnp.inf
    # Without any finite value, the best point must still be one that was evaluated.
    wins |= (state.nfev == 0) & ~better(state.best.score, leader.score)
    state = state._replace(best=state.best.replaced(wins, leader))
    return steps.record(job, run, run._replace(state=charge(state, count)), score)


def live_size(job: Job, state: State) -> Array:
    return jnp.asarray(job.method.live_size(state))


def admitted(population: Population, live: int, late: Population) -> Population:
    """Each late result replaces the worst of the `live` members, if it is better. In NumPy."""
    points, value = np.array(population.points), np.array(population.score.value)
    constrained = population.score.violation is not None
    violation = np.array(population.score.violation) if constrained else np.zeros_like(value)
    for at, row in enumerate(late.points):
        own = late.score.take(at)
        worst = np.lexsort((value[:live], violation[:live]))[-1]
        if (score := (own.violation or 0, own.value)) < (violation[worst], value[worst]):
            points[worst], (violation[worst], value[worst]) = row, score
    return Population(points, Score(value, violation if constrained else None))  # type: ignore[arg-type]
