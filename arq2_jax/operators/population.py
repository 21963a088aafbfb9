"""Points with their scores, and the ways in which trials take their slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from arq2_jax.operators.order import Score
from arq2_jax.operators.ranking import count_true, indices

_LONG_ROW = 1024  # From this length on, a population outgrows a core's cache.


def pick(array: Array, index: Array) -> Array:
    """`array[index]` for indices known to be in range, without the code that wraps them."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Population(NamedTuple):
    """Points of shape (N, D) with scores of shape (N,), or one point with its score."""

    points: Array
    score: Score

    def take(self, index: Array) -> "Population":
        return jax.tree.map(lambda field: pick(field, index), self)

    def replaced(self, mask: Array, newcomers: "Population") -> "Population":
        """The newcomers where `mask` holds, and the present members elsewhere."""
        points = jnp.where(mask[..., None], newcomers.points, self.points)
        return Population(points, newcomers.score.where(mask, self.score))

    def taken_over(self, mask: Array, winner: Array, rows: "Population") -> "Population":
        """Row `winner[i]` of `rows` in each slot i where `mask` holds."""
        points = copy_rows(self.points, jnp.where(mask, winner, -1), rows.points)
        score = jax.tree.map(lambda field: pick(field, winner), rows.score)
        return Population(points, score.where(mask, self.score))


def copy_rows(old: Array, source: Array, new: Array) -> Array:
    """`old`, with `new[source[i]]` in each row i whose source is not negative."""
    if old.shape[-1] < _LONG_ROW:
        return _copy_rows_at_once(old, source, new)
    return lax.platform_dependent(
        old, source, new, cpu=_copy_rows_one_by_one, default=_copy_rows_at_once
    )


def _copy_rows_at_once(old: Array, source: Array, new: Array) -> Array:
    return jnp.where(source[:, None] >= 0, pick(new, jnp.maximum(source, 0)), old)


@custom_vmap
def _copy_rows_one_by_one(old: Array, source: Array, new: Array) -> Array:
    """Touches only the rows that change, where memory traffic costs more than a loop."""
    (changed,) = jnp.nonzero(source >= 0, size=len(source))

    def copy(turn: Array, rows: Array) -> Array:
        row = changed[turn]
        return lax.dynamic_update_index_in_dim(rows, new[source[row]], row, 0)

    return lax.fori_loop(jnp.int32(0), count_true(source >= 0), copy, old)


@_copy_rows_one_by_one.def_vmap
def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    axes = [0 if each else None for each in batched]
    return jax.vmap(_copy_rows_at_once, axes)(*arrays), True


def nearest(trials: Array, points: Array, pools: Array, inverse_width: Array) -> Array:
    """For each trial, the index in its row of `pools` whose point is nearest, in box widths."""
    # A short sum is not vectorized, and runs faster with the trials innermost.
    axis = 0 if trials.shape[1] < 36 else 1
    pools = jnp.moveaxis(pools, 1, axis)
    gaps = (pick(points, pools) - jnp.expand_dims(trials, axis)) * inverse_width
    distances = (gaps * gaps).sum(axis=-1)
    # `argmin` would branch on each candidate, and be mispredicted.
    return jnp.where(distances > distances.min(axis, keepdims=True), 0, pools).max(axis)


def settle_claims(slots: Array, claims: Array, score: Score, size: int) -> tuple[Array, Array]:
    """Give each slot to the best row that claims it, and to the earliest on a tie.

    Returns, per slot, whether it was claimed and by which row (any valid row if it was not).
    """
    rows = len(slots)

    def lowest(key: Array, contending: Array, default: float) -> Array:
        start = jnp.full(size, default, key.dtype)
        keys = jnp.where(contending, key, default)
        return start.at[slots].min(keys, mode="promise_in_bounds", wrap_negative_indices=False)

    for key in jax.tree.leaves((score.violation, score.value)):
        claims &= key == pick(lowest(key, claims, jnp.inf), slots)
    winner = lowest(indices(rows), claims, rows)
    return winner < rows, jnp.minimum(winner, rows - 1)
