"""Ranks, permutations and running counts.

Up to about two hundred elements, counting comparisons is one vectorized operation and beats a
sort. It is quadratic, so larger inputs are sorted.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.operators.control import together
from arq2_jax.operators.order import Score, better
from arq2_jax.operators.reductions import total

COUNTING_LIMIT = 256


class Ranking(NamedTuple):
    """`order[k]` is the k-th best point, and `rank[i]` is point i's place. Ties go by index."""

    order: Array
    rank: Array


def indices(size: int) -> Array:
    """0..size-1, in the 32 bits that all indices and counters have."""
    return lax.iota(jnp.int32, size)


def count_true(mask: Array, axis: int | None = None) -> Array:
    return total((mask.ravel() if axis is None else mask).astype(jnp.int32), axis or 0)


def last_in_slot(slots: Array, present: Array, size: int) -> Array:
    """For each of `size` slots, the last index that is present and names it, or -1."""
    own = jnp.where(present, indices(len(slots)), -1)

    def scattered() -> Array:
        nobody = jnp.full(size, -1, jnp.int32).at[slots]
        return nobody.max(own, mode="promise_in_bounds", wrap_negative_indices=False)

    def compared() -> Array:
        """One launch on an accelerator, where a scatter takes three."""
        return jnp.where(slots == indices(size)[:, None], own, -1).max(axis=1)

    if len(slots) > COUNTING_LIMIT:
        return scattered()
    return lax.platform_dependent(cpu=scattered, default=compared)


def _inverse(permutation: Array) -> Array:
    return last_in_slot(permutation, jnp.asarray(True), len(permutation))


def rank(score: Score) -> Ranking:
    """`order[k]` of the result is the k-th best point, and `rank[i]` is point i's place."""
    size = len(score.value)
    index = indices(size)
    if size > COUNTING_LIMIT:
        fields = jax.tree.leaves((score.violation, score.value))
        order = lax.sort((*fields, index), num_keys=len(fields), is_stable=True)[-1]
        return Ranking(order, _inverse(order))
    own, other = score.take(jnp.s_[:, None]), score.take(jnp.s_[None, :])

    def in_two_passes() -> Array:
        """Counters as wide as the values vectorize with them; ties need narrow ones."""
        ahead = total(better(other, own).astype(f"int{8 * score.value.dtype.itemsize}"))
        keys = together(ahead.astype(jnp.int32) * COUNTING_LIMIT + index)
        return count_true(keys[None, :] < keys[:, None], axis=1)

    def in_one_pass() -> Array:
        earlier = index[None, :] < index[:, None]
        return count_true(jnp.where(earlier, ~better(own, other), better(other, own)), axis=1)

    places = lax.platform_dependent(cpu=in_two_passes, default=in_one_pass)
    return Ranking(_inverse(places), places)


def net_wins(score: Score) -> Array:
    """For each point, how many others it beats, less how many beat it. Equal points get equal."""
    size, backwards = len(score.value), jnp.s_[::-1]
    if size > COUNTING_LIMIT:  # Ties are broken both ways.
        return size - 1 - rank(score).rank - rank(score.take(backwards)).rank[backwards]
    own, other = score.take(jnp.s_[:, None]), score.take(jnp.s_[None, :])
    return total(better(own, other).astype(jnp.int32) - better(other, own))


def shuffle_by(keys: Array, count: int) -> Array:
    """The first `count` entries of a permutation that is uniform if the distinct keys are."""
    if len(keys) > COUNTING_LIMIT:
        return lax.sort((keys, indices(len(keys))), num_keys=1)[1][:count]
    keys = together(keys)
    return count_true(keys[None, :] < keys[:count, None], axis=1)


def count_before(mask: Array) -> Array:
    """For each element, how many earlier ones are true."""
    if len(mask) > COUNTING_LIMIT:
        return jnp.cumsum(mask, dtype=jnp.int32) - mask
    return lax.platform_dependent(mask, cpu=_count_bits_before, default=_count_pairs_before)


@jax.jit  # Traced once for each shape.
def _count_bits_before(mask: Array) -> Array:
    """The mask as 32-bit words, whose bits are counted once the later ones are shifted out."""
    shape = -(-len(mask) // 32), 32
    bits = lax.pad(mask, False, [(0, -len(mask) % 32, 0)]).reshape(shape).astype(jnp.uint32)
    words = lax.reduce(
        bits << lax.broadcasted_iota(jnp.uint32, shape, 1), np.uint32(0), lax.add, [1]
    )
    later = (jnp.clip(32 * (at + 1) - indices(len(mask)), 0, 32) for at in range(len(words)))
    earlier = (words[at] << count.astype(jnp.uint32) for at, count in enumerate(later))
    return functools.reduce(lax.add, map(lax.population_count, earlier)).astype(jnp.int32)


def _count_pairs_before(mask: Array) -> Array:
    """One launch on an accelerator."""
    index = lax.iota(jnp.uint8, len(mask))
    earlier = mask[None, :] & (index[None, :] < index[:, None])
    return total(earlier.astype(jnp.uint8), 1).astype(jnp.int32)


def true_places(mask: Array, size: int) -> Array:
    """The indices of the true elements, filled up with zeros to `size` ≥ `len(mask)`."""
    slots = jnp.where(mask, count_before(mask), size)
    places = jnp.zeros(size + 1, jnp.int32).at[slots]
    own = indices(len(mask))
    return places.set(own, mode="promise_in_bounds", wrap_negative_indices=False)[:size]
