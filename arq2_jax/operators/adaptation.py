"""Drawing F and CR, and learning them from successes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from arq2_jax.operators.random import Stream
from arq2_jax.operators.reductions import totals

_MARGIN = 2.0**32


class Controls(NamedTuple):
    """Scale factors F and crossover rates CR, or their means."""

    scale: Array
    crossover: Array


def draw_controls(stream: Stream, means: Controls, count: int) -> Controls:
    """F = Cauchy⁺(μF), not yet capped, and CR = Normal(μCR, 0.1) clipped to [0, 1]."""
    dtype = means.scale.dtype
    scale = stream.fork("scale").positive_cauchy(means.scale, count, dtype)
    crossover = means.crossover + 0.1 * stream.fork("crossover").normal(count, dtype)
    return Controls(scale, jnp.clip(crossover, 0, 1))


def fresh_pairs(stream: Stream, count: int, dtype: DTypeLike) -> Controls:
    """IDE pairs: F around 0.65 or 1, and CR around 0.1 or 0.95, each by its own fair coin."""
    cautious = stream.fork("scale coin").coin(0.5, count)
    crossover_centre = jnp.where(stream.fork("crossover coin").coin(0.5, count), 0.1, 0.95)
    scale = stream.fork("scale").positive_cauchy_of_two(cautious, (0.65, 1.0), dtype)
    crossover = stream.fork("crossover").cauchy(crossover_centre, count, dtype)
    return Controls(jnp.minimum(scale, 1), jnp.clip(crossover, 0, 1))


def staged_pull(scale: Array, progress: Array) -> Array:
    """K: the weight of the step towards an elite member, which grows over the run."""
    return scale * jnp.where(progress < 0.2, 0.7, jnp.where(progress < 0.4, 0.8, 1.2))


def learn_means(means: Controls, used: Controls, gains: Array, rate: ArrayLike) -> Controls:
    """Move the means towards the success means: Lehmer's for F, the plain one for CR.

    `gains` are the weights, zero for a failure. With no weight at all, nothing changes.
    """
    terms = used.scale**2, used.scale, used.crossover, 1
    # Gains may be near either end of the type's range. Summed at two scales, one is safe, and no
    # pass has to find the largest first.
    sums = totals(*(gains * factor * term for factor in (_MARGIN, 1 / _MARGIN) for term in terms))
    squares, scales, crossovers, weight = (
        jnp.where(sums[3] < _MARGIN**3, raised, lowered)
        for raised, lowered in zip(sums[:4], sums[4:], strict=True)
    )

    def moved(mean: Array, success_mean: Array) -> Array:
        blend = (1 - rate) * mean + rate * success_mean
        return jnp.where(weight > 0, blend, mean).astype(mean.dtype)

    return Controls(
        moved(means.scale, squares / scales), moved(means.crossover, crossovers / weight)
    )
