"""Ranks, permutations and running counts.

Up to about two hundred elements, counting comparisons is one vectorized operation and beats a
sort. It is quadratic, so larger inputs are sorted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.operators.order import Score, better

COUNTING_LIMIT = 256


class Ranking(NamedTuple):
    """`order[k]` is the k-th best point, and `rank[i]` is point i's place. Ties go by index."""

    order: Array
    rank: Array


def indices(size: int) -> Array:
    """0..size-1, in the 32 bits that all indices and counters have."""
    return lax.iota(jnp.int32, size)


def count_true(mask: Array, axis: int | None = None) -> Array:
    return mask.sum(axis, dtype=jnp.int32)


def _inverse(permutation: Array) -> Array:
    places = indices(len(permutation))
    return (
        jnp.zeros_like(places)
        .at[permutation]
        .set(places, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False)
    )


def rank(score: Score) -> Ranking:
    size = len(score.value)
    index = indices(size)
    if size > COUNTING_LIMIT:
        fields = jax.tree.leaves((score.violation, score.value))
        order = lax.sort((*fields, index), num_keys=len(fields), is_stable=True)[-1]
        return Ranking(order, _inverse(order))
    own, other = score.take(jnp.s_[:, None]), score.take(jnp.s_[None, :])
    # Counters as wide as the values keep their vector lanes in step. Ties are then broken on
    # narrow integers, which is faster than one pass that does both.
    wide = f"int{8 * score.value.dtype.itemsize}"
    keys = better(other, own).sum(axis=1, dtype=wide).astype(jnp.int32) * COUNTING_LIMIT + index
    places = count_true(keys[None, :] < keys[:, None], axis=1)
    return Ranking(_inverse(places), places)


def shuffle_by(keys: Array, count: int) -> Array:
    """The first `count` entries of a permutation that is uniform if the distinct keys are."""
    if len(keys) > COUNTING_LIMIT:
        return lax.sort((keys, indices(len(keys))), num_keys=1)[1][:count]
    return count_true(keys[None, :] < keys[:count, None], axis=1)


def count_before(mask: Array) -> Array:
    """For each element, how many earlier ones are true."""
    if len(mask) > COUNTING_LIMIT:
        return jnp.cumsum(mask, dtype=jnp.int32) - mask
    index = lax.iota(jnp.uint8, len(mask))
    earlier = mask[None, :] & (index[None, :] < index[:, None])
    return earlier.sum(axis=1, dtype=jnp.uint8).astype(jnp.int32)


def true_places(mask: Array, size: int) -> Array:
    """The indices of the true elements, filled up with zeros to `size` ≥ `len(mask)`."""
    slots = jnp.where(mask, count_before(mask), size)
    places = jnp.zeros(size + 1, jnp.int32).at[slots]
    own = indices(len(mask))
    return places.set(own, mode="promise_in_bounds", wrap_negative_indices=False)[:size]
