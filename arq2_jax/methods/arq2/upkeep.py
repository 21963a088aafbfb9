"""Quarantine, micro-restart and the stagnation count, which go with an ARQ iteration."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.methods.arq2.parameters import Parameters
from arq2_jax.methods.arq2.state import Rescue, Stagnation
from arq2_jax.methods.base import State
from arq2_jax.methods.settings import floor_share
from arq2_jax.operators.order import Score, better
from arq2_jax.operators.outliers import better_half_centroid, find_outliers
from arq2_jax.operators.population import pick
from arq2_jax.operators.ranking import Ranking, count_true, indices


def plan_rescue(
    parameters: Parameters, state: State, ranking: Ranking, repair: Callable[[Array], Array]
) -> tuple[Array, Rescue]:
    """A batch with the quarantine and restart rows after the trials' rows, and their `Rescue`.

    Most iterations have no such rows, and skip drawing them and their `repair`.
    """
    outliers = count_true(
        find_outliers(state.population.score, ranking, parameters.quarantine_fence)
    )
    quarantined = quarantine_count(parameters, outliers)
    stagnant = state.memory.learning.stagnation.length >= parameters.stagnation_limit
    restarted = jnp.where(stagnant, parameters._restart_count, 0).astype(jnp.int32)

    def rescue() -> tuple[Array, Array]:
        rows, members = _draw_rescue(parameters, state, ranking, outliers, quarantined)
        behind = parameters._target_count
        return lax.dynamic_update_slice_in_dim(blank, repair(rows), behind, 0), members

    blank, nobody = no_rescue(parameters, state)
    rows, members = lax.cond(quarantined + restarted > 0, rescue, lambda: (blank, nobody.members))
    return rows, Rescue(members, quarantined, restarted)


def no_rescue(parameters: Parameters, state: State) -> tuple[Array, Rescue]:
    # Any points of the box would do. These are copied as one block.
    rows = jnp.resize(state.population.points, (parameters.batch_rows, state.dim))
    zero = jnp.int32(0)
    return rows, Rescue(jnp.zeros(parameters._rescue_capacity, jnp.int32), zero, zero)


def quarantine_count(parameters: Parameters, outliers: Array) -> Array:
    """floor(ρ_Q × outliers), in whole numbers."""
    size = parameters.population_size
    counts = np.array([floor_share(parameters.quarantine_fraction, n) for n in range(size + 1)])
    # The largest of the ratios count/n gives every count, and a product needs no table.
    below = 1 + int(np.argmax(counts[1:] / np.arange(1, size + 1)))
    if int(counts[below]) * size < 2**31:
        return lax.div(outliers * np.int32(counts[below]), np.int32(below))
    return pick(jnp.asarray(counts, jnp.int32), outliers)


def _draw_rescue(
    parameters: Parameters, state: State, ranking: Ranking, outliers: Array, quarantined: Array
) -> tuple[Array, Array]:
    """Random outliers move to around the better half; the worst members to around the best."""
    stream = state.stream.fork("rescue")
    size, count = parameters.population_size, parameters._rescue_capacity
    row = indices(count)
    in_quarantine = row < quarantined

    # The outliers are the worst members, so both kinds are found by counting from the end.
    random_outlier = stream.fork("outlier").sample_below(outliers, size, min(count, size))
    from_end = jnp.where(in_quarantine, jnp.resize(random_outlier, (count,)), row - quarantined)
    members = pick(ranking.order, jnp.maximum(size - 1 - from_end, 0))

    centroid = better_half_centroid(state.population.points, ranking)
    centres = jnp.where(in_quarantine[:, None], centroid, state.best.points)
    spread = jnp.where(in_quarantine, parameters.quarantine_spread, parameters.restart_spread)
    rows = state.box.scatter_around(
        stream.fork("step"), centres, spread[:, None].astype(state.dtype)
    )
    return rows, members


def count_stagnation(stagnation: Stagnation, best: Score, rescue: Rescue) -> Stagnation:
    """s: ARQ iterations since the best value last fell, or since the last micro-restart."""
    count = jnp.where(rescue.restarted > 0, 0, stagnation.length)
    improved = better(best, stagnation.record)
    return Stagnation(jnp.where(improved, 0, count + 1), best)
