"""Choosing among a few mutation strategies, and learning which of them succeed."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from arq2_jax.operators.random import Shape, Stream
from arq2_jax.operators.ranking import indices


def choose(stream: Stream, weights: list[Array], shape: Shape = ()) -> Array:
    """Indices with probabilities in proportion to `weights`, which may differ by element."""
    *edges, total = itertools.accumulate(weights)
    spin = stream.uniform(shape, total.dtype) * total
    return sum((spin >= edge for edge in edges), jnp.int32(0))


def totals_by(strategy: Array, count: int, *columns: Array) -> Array:
    """Each column's sum over the rows of each strategy, with shape (columns, count)."""
    own = strategy == indices(count)[:, None]
    return jnp.where(own, jnp.stack(columns)[:, None, :], 0).sum(axis=-1)


class Odds(NamedTuple):
    """The strategies' probabilities, and their counts in the current learning period."""

    probability: Array  # q
    successes: Array  # a
    attempts: Array  # b

    @staticmethod
    def even(count: int, dtype: DTypeLike) -> "Odds":
        zeros = jnp.zeros(count, dtype)
        return Odds(jnp.full(count, 1 / count, dtype), zeros, zeros)

    def record(self, strategy: Array, tried: Array, succeeded: Array) -> "Odds":
        columns = (mask.astype(self.attempts.dtype) for mask in (succeeded, tried))
        successes, attempts = totals_by(strategy, len(self.attempts), *columns)
        return Odds(self.probability, self.successes + successes, self.attempts + attempts)

    def relearn(self, due: Array) -> "Odds":
        """If `due`, follow the success rates and start a new period. Untried counts as 1/K."""
        untried = 1 / len(self.attempts)
        rate = jnp.where(self.attempts > 0, self.successes / jnp.maximum(self.attempts, 1), untried)
        total = sum(rate)
        return Odds(
            jnp.where(due & (total > 0), rate / jnp.where(total > 0, total, 1), self.probability),
            jnp.where(due, 0, self.successes),
            jnp.where(due, 0, self.attempts),
        )
