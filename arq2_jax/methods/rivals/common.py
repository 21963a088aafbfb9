"""Steps that several rivals take in the same way."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from arq2_jax.methods.base import Batch, State
from arq2_jax.operators.adaptation import Controls
from arq2_jax.operators.order import Score, better
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.random import Stream
from arq2_jax.operators.ranking import Ranking

Range = tuple[float, float]


def round_share(fraction: float, size: int) -> int:
    """round(fraction·size) with halves going up, forgiving the rounding of the product."""
    return int(fraction * size + 0.5 + 1e-9)


def draw_elite(stream: Stream, ranking: Ranking, elite_count: ArrayLike, count: int) -> Array:
    """pbest(P): `count` indices from among the P best members."""
    return pick(ranking.order, stream.fork("elite").integers(elite_count, count))


def replace_if_no_worse(state: State, batch: Batch, score: Score) -> tuple[Population, Array]:
    """Row i replaces member i, also on a tie. Returns the population, and who was replaced."""
    replaced = batch.real & ~better(state.population.score, score)
    return state.population.replaced(replaced, Population(batch.rows, score)), replaced


def resample(
    stream: Stream, pairs: Controls, probability: ArrayLike, scales: Range, crossovers: Range
) -> Controls:
    """jDE's step: with the given probability, each F and each CR is drawn anew in its range."""

    def redrawn(label: str, old: Array, least: float, most: float) -> Array:
        new = least + (most - least) * stream.fork(label).uniform(old.shape, old.dtype)
        return jnp.where(stream.fork(f"{label} coin").coin(probability, old.shape), new, old)

    return Controls(
        redrawn("scale", pairs.scale, *scales), redrawn("crossover", pairs.crossover, *crossovers)
    )


def triangular_root(spin: Array, largest: int) -> Array:
    """The R in 1..largest with R(R − 1)/2 ≤ spin < R(R + 1)/2: a uniform spin gives odds ∝ R."""
    return jnp.clip((jnp.sqrt(2 * spin + 0.25) + 0.5).astype(jnp.int32), 1, largest)
