"""A restart near x0, for bounds so wide beside x0 that they may stand for "unbounded".

The run searches the whole box first, so that a distant minimum is found as it would be without x0.
If after a fifth of the budget the best point is still near x0, the search restarts there, in an
open box of that point's size.
"""

import jax
import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import State
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.run.job import Job

_PARTS_OF_BUDGET = 5  # of which the whole box gets the first
_NEAR = 1e3  # times the size of x0


def is_due(job: Job, state: State) -> Array:
    region, best = job.region, state.best.points
    assert region.vast is not None and region.scale is not None
    is_near = (jnp.abs(best) <= _NEAR * region.scale).all(where=region.vast)
    is_whole = (state.box.width > 2 * _box_around(job, best).width).any(where=region.vast)
    is_whole &= (state.box.width >= job.search_box().width / 2).all(where=region.vast)
    return is_near & is_whole & (state.nfev >= state.budget // _PARTS_OF_BUDGET)


def _box_around(job: Job, best: Array) -> Box:
    region = job.region
    assert region.vast is not None and region.scale is not None
    return region.box(
        best, jnp.where(region.vast, jnp.maximum(region.scale, jnp.abs(best)), region.scale)
    )


def restarted(job: Job, state: State) -> State:
    """Restart with the best point and new members, which are unevaluated and lose to any trial."""
    box, size = _box_around(job, state.best.points), len(state.population.points)
    unknown = jnp.full(size, jnp.inf, state.dtype)
    score = Score(unknown, None if state.best.score.violation is None else unknown)
    stream = state.stream.fork("homing")  # Seeded results depend on this label.
    fresh = Population(box.uniform(stream, size), score)
    population = jax.tree.map(lambda rows, row: rows.at[0].set(row), fresh, state.best)
    state = state._replace(box=box, population=population)
    return state._replace(memory=job.method.remember(state))
