"""Starting points from earlier work: a result as `x0`, or points whose values are known as `f0`.

The best of the known points are the first members of the population. The first batch is the rest
of it, and at least one point, since a run has begun once it has evaluated something.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arq2_jax.methods.base import Batch, State, charge
from arq2_jax.operators.order import Score
from arq2_jax.operators.ranking import indices
from arq2_jax.operators.terms import Evaluation
from arq2_jax.run.job import Job
from arq2_jax.space.bounds import Space
from arq2_jax.space.forms.typed import rows_of
from arq2_jax.space.trees import array_module, as_array, is_traced


class EarlierResult:
    """What `x0` needs of a `Result`."""

    x: Any
    population: Any
    population_fun: Any
    best: Any
    maximized: Any


def with_population(space: Space, earlier: EarlierResult, size: int) -> Space:
    """The space with the best distinct members that lie in it, after its own point.

    They fill at most half of the population, since a converged one could not explore.
    """
    if is_traced(space.x0, space.lower, space.upper, earlier.population):
        return space
    members = np.hstack(rows_of("x0.population", earlier.population, space.layout))
    values = np.asarray(earlier.population_fun) * (-1 if earlier.maximized else 1)
    fits = np.isfinite(values) & ((members >= space.lower) & (members <= space.upper)).all(axis=1)
    rows = np.vstack([space.x0, members[fits][np.argsort(values[fits], kind="stable")]])
    firsts = np.sort(np.unique(rows, axis=0, return_index=True)[1])
    return space._replace(x0=rows[firsts[: max(size // 2, 1)]])


def best_first(
    space: Space, f0: Any, violation: Any, size: int, *, maximize: bool
) -> tuple[Space, Score]:
    """The space with the rows of x0 that the population has room for, and their padded scores."""
    if space.x0 is None:
        raise TypeError("f0 holds the values of the points in x0, so it needs an x0")
    values, count = as_array("f0", f0), len(space.x0)
    if values.size != count or values.shape[:1] not in ((), (count,)):
        raise ValueError(
            f"f0 must have one value for each point of x0, which has {count}; got shape "
            f"{values.shape}. Write NaN for a point that failed."
        )
    xp, dtype = array_module(values, space.x0, violation), space.layout.search_dtype

    def column(numbers: Any) -> Any:
        with np.errstate(over="ignore"):
            numbers = xp.ravel(xp.asarray(numbers)).astype(dtype)
        return xp.where(xp.isnan(numbers), np.inf, numbers)

    values = column(values * -1.0 if maximize else values)
    score = Score(values, None if violation is None else column(violation))
    kept = xp.lexsort(jax.tree.leaves(score))[: size - 1]
    padded = jax.tree.map(
        lambda field: xp.pad(field[kept], (0, size - len(kept)), constant_values=np.inf), score
    )
    return space._replace(x0=xp.asarray(space.x0)[kept]), padded


def salt(x0: Any) -> Any:
    with np.errstate(over="ignore"):
        single = jax.lax.stop_gradient(x0) if is_traced(x0) else x0
        return (single.astype(np.float32).view(np.uint32) + 1).sum(dtype=np.uint32)


def begun(job: Job, state: State) -> State:
    assert job.f0 is not None
    population = state.population._replace(score=job.f0)
    return state._replace(population=population, best=population.take(jnp.int32(0)))


def first_batch(job: Job, state: State) -> Batch:
    points = state.population.points
    wanted = jnp.clip(job.method.first_count(state) - job.given, 1, len(points) - job.given)
    count = jnp.minimum(wanted, state.budget).astype(jnp.int32)
    return Batch(jnp.roll(points, -job.given, axis=0), count, None)


def first_step(job: Job, state: State, batch: Batch, score: Score) -> State:
    assert job.f0 is not None
    size = len(state.population.points)
    fresh = jax.tree.map(lambda field: jnp.roll(field[:size], job.given), score)
    whole = Batch(state.population.points, job.given + batch.count, None)
    score = job.f0.where(indices(size) < job.given, fresh)
    state = job.method.first_step(state, whole, Evaluation(score))
    return charge(state, -job.given)
