"""SHADE's memory of successful F and CR, and jSO's rules for the stages of a run."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from arq2_jax.operators.adaptation import Controls, learn_means
from arq2_jax.operators.control import chosen
from arq2_jax.operators.population import pick
from arq2_jax.operators.random import Stream
from arq2_jax.operators.ranking import indices


class SuccessMemory(NamedTuple):
    """H pairs of means (M_F, M_CR), which are updated in turn."""

    means: Controls
    position: Array  # k

    @staticmethod
    def filled(size: int, scale: float, crossover: float, dtype: DTypeLike) -> "SuccessMemory":
        means = Controls(jnp.full(size, scale, dtype), jnp.full(size, crossover, dtype))
        return SuccessMemory(means, jnp.int32(0))

    def with_last(self, value: float) -> "SuccessMemory":
        """This history with both means of its last pair set to `value`."""
        last = indices(len(self.means.scale)) == len(self.means.scale) - 1
        return self._replace(means=Controls(*(jnp.where(last, value, m) for m in self.means)))

    def draw(self, stream: Stream, count: int, crossover_spread: float = 0.1) -> Controls:
        """From a random pair each: F = min(1, Cauchy⁺(M_F)), CR = Normal(M_CR) within [0, 1]."""
        dtype = self.means.scale.dtype
        pair = stream.fork("pair").integers(len(self.means.scale), count)
        scale = stream.fork("scale").positive_cauchy(pick(self.means.scale, pair), count, dtype)
        noise = crossover_spread * stream.fork("crossover").normal(count, dtype)
        crossover = pick(self.means.crossover, pair) + noise
        return Controls(jnp.minimum(scale, 1), jnp.clip(crossover, 0, 1))

    def learn(self, used: Controls, gains: Array, rate: ArrayLike) -> "SuccessMemory":
        """Move the current pair towards the success means. With no weight, nothing changes."""
        size = len(self.means.scale)
        moved = learn_means(self.means, used, gains, rate)
        current = indices(size) == self.position
        means = chosen(current, moved, self.means)
        position = self.position + (gains.max() > 0)
        return SuccessMemory(means, jnp.where(position < size, position, 0))


def apply_stage_rules(drawn: Controls, progress: Array) -> Controls:
    """Early in a run, jSO keeps F at most 0.7, and CR at least 0.7 and then 0.6."""
    least_crossover = jnp.where(progress < 0.25, 0.7, jnp.where(progress < 0.5, 0.6, 0))
    return Controls(
        jnp.where(progress < 0.6, jnp.minimum(drawn.scale, 0.7), drawn.scale),
        jnp.maximum(drawn.crossover, least_crossover),
    )
