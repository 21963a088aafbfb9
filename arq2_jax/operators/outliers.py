"""The outliers of a population, and the centroid of its better half."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from arq2_jax.operators.order import Score
from arq2_jax.operators.population import pick
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import Ranking


def find_outliers(score: Score, ranking: Ranking, fence: ArrayLike) -> Array:
    """The members with f ≥ Q3 + fence·(Q3 − Q1). They are always the last of the ranking.

    An infeasible or infinite value counts as a huge finite one, so the quartiles stay finite.
    """
    huge = jnp.finfo(score.value.dtype).max / 8
    values = jnp.clip(score.feasible_value, -huge, huge)

    def quantile(share: float) -> Array:
        place = share * (len(values) - 1)
        below = pick(values, ranking.order[math.floor(place)])
        above = pick(values, ranking.order[math.ceil(place)])
        return below + place % 1 * (above - below)

    first, third = quantile(0.25), quantile(0.75)
    return values >= third + fence * (third - first)


def better_half_centroid(points: Array, ranking: Ranking) -> Array:
    half = len(points) // 2
    return product(jnp.where(ranking.rank < half, 1 / half, 0).astype(points.dtype), points)
