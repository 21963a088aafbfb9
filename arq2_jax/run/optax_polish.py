"""`polish=` an optax optimizer: one descent from the best point, with most of the budget.

Under noise every gradient gets a fresh key, and the latest point is the answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import State, charge
from arq2_jax.operators.control import chosen
from arq2_jax.operators.optax_rule import Moments
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.terms import GRADIENT_COST
from arq2_jax.run.job import Job
from arq2_jax.run.polish import Differentiate, offer

_PARTS_IF_OPEN, _PARTS_IF_CLOSED = 10, 2  # The search has the first of so many parts of the budget.
_MEMORY = 50  # gradients, over which a noisy value is averaged
_MOST_FAILURES = 20  # steps in a row without a finite gradient, after which the search goes on


class Polish(NamedTuple):
    active: Array
    finished: Array  # descents: 0 or 1
    failures: Array
    gradients: Array
    point: Array
    moments: Moments


def begin(job: Job, state: State) -> Polish:
    assert job.polisher is not None
    zero, point = jnp.int32(0), state.best.points
    return Polish(jnp.bool_(False), zero, zero, zero, point, job.polisher.begin(point))


def schedule(job: Job, state: State, polish: Polish, converged: Array) -> Polish:
    """Decide whether the next step is a gradient's."""
    parts = _PARTS_IF_CLOSED if state.box.centre is None else _PARTS_IF_OPEN
    due = (converged | (state.nfev >= state.budget // parts)) & (state.best.score.value < jnp.inf)
    active = (due | (polish.gradients > 0)) & (polish.failures < _MOST_FAILURES)
    active &= (state.budget - state.nfev >= GRADIENT_COST) & ~job.hurried
    finished = ((polish.gradients > 0) & ~active).astype(jnp.int32)
    return polish._replace(active=active, finished=finished)


def step(
    job: Job, state: State, polish: Polish, differentiate: Differentiate
) -> tuple[State, Polish, Score]:
    assert job.polisher is not None
    # After a failure, the descent goes back to the best point.
    anew = (polish.gradients == 0) | (polish.failures > 0)
    point = jnp.where(anew, state.best.points, polish.point)
    score, gradient = differentiate(job.snap(point), polish.gradients)
    moves = state.box.width > 0 if job.integer is None else (state.box.width > 0) & ~job.integer
    gradient = jnp.where(moves, gradient, 0)
    move, moments = job.polisher.step(polish.moments, point, gradient, score.value)
    sound = jnp.isfinite(move).all() & jnp.isfinite(gradient).all() & (score.value < jnp.inf)

    tried = Population(point, score)
    state = charge(
        _followed(state, tried, polish) if job.noisy else offer(state, tried), GRADIENT_COST
    )
    if job.noisy:  # What is left must not go to the search, which would replace the answer.
        short = state.budget - state.nfev < GRADIENT_COST
        state = state._replace(budget=jnp.where(short, state.nfev, state.budget))
    polish = polish._replace(
        failures=jnp.where(sound, 0, polish.failures + 1),
        gradients=polish.gradients + 1,
        point=state.box.clip(point + jnp.where(moves & sound, move, 0)),
        moments=chosen(sound, moments, polish.moments),
    )
    return state, polish, score


def _followed(state: State, tried: Population, polish: Polish) -> State:
    """The point becomes the best, with a running mean of the values, unless it is less feasible."""
    best, score = state.best.score, tried.score
    usable = score.value < jnp.inf
    if score.violation is not None and best.violation is not None:
        usable &= score.violation <= best.violation
    level = best.value + (score.value - best.value) / jnp.minimum(polish.gradients + 1, _MEMORY)
    tried = tried._replace(score=score._replace(value=level.astype(state.dtype)))
    return state._replace(best=state.best.replaced(usable, tried))
