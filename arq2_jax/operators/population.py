"""Points with their scores, and the replacement of members by trials."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.operators.control import on_one_core
from arq2_jax.operators.order import Score, better
from arq2_jax.operators.ranking import COUNTING_LIMIT, count_true, indices, true_places

_LONG_ROW = 1024  # From this length on, a population outgrows a core's cache.


def pick(array: Array, index: Array) -> Array:
    """`array[index]` for indices known to be in range, without the code that wraps them."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Population(NamedTuple):
    """Points of shape (N, D) with scores of shape (N,), or one point with its score."""

    points: Array
    score: Score

    def take(self, index: Array) -> "Population":
        """The members at these indices, which must be in range."""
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
    return on_one_core(_copy_rows_one_by_one, _copy_rows_at_once)(old, source, new)


def _copy_rows_at_once(old: Array, source: Array, new: Array) -> Array:
    return jnp.where(source[:, None] >= 0, pick(new, jnp.maximum(source, 0)), old)


def _copy_rows_one_by_one(old: Array, source: Array, new: Array) -> Array:
    """Touches only the rows that change, where memory traffic costs more than a loop."""
    changed = true_places(source >= 0, len(source))

    def copy(turn: Array, rows: Array) -> Array:
        row = changed[turn]
        return lax.dynamic_update_index_in_dim(rows, new[source[row]], row, 0)

    return lax.fori_loop(jnp.int32(0), count_true(source >= 0), copy, old)


def settle_claims(slots: Array, claims: Array, score: Score, size: int) -> tuple[Array, Array]:
    """Give each slot to the best row that claims it, and to the earliest on a tie.

    Returns, per slot, whether it was claimed and by which row (any valid row if it was not).
    """
    rows = len(slots)
    given = slots, claims, score
    scattered, compared = (
        partial(way, size=size) for way in (_winners_scattered, _winners_compared)
    )
    if rows > COUNTING_LIMIT:
        winner = scattered(*given)
    else:
        winner = lax.platform_dependent(*given, cpu=scattered, default=compared)
    return winner < rows, jnp.minimum(winner, rows - 1)


def _winners_scattered(slots: Array, claims: Array, score: Score, *, size: int) -> Array:
    def lowest(key: Array, contending: Array, default: float) -> Array:
        start = jnp.full(size, default, key.dtype)
        keys = jnp.where(contending, key, default)
        return start.at[slots].min(keys, mode="promise_in_bounds", wrap_negative_indices=False)

    for key in jax.tree.leaves((score.violation, score.value)):
        claims &= key == pick(lowest(key, claims, jnp.inf), slots)
    return lowest(indices(len(slots)), claims, len(slots))


def _winners_compared(slots: Array, claims: Array, score: Score, *, size: int) -> Array:
    """One launch on an accelerator, where the scatters take five."""
    contending = claims & (slots == indices(size)[:, None])
    entrants = (
        score.worst_unless(contending),
        jnp.where(contending, indices(len(slots)), len(slots)),
    )
    nobody = jax.tree.map(lambda field: np.array(np.inf, field.dtype), score), np.int32(len(slots))

    def winner(one: tuple[Score, Array], other: tuple[Score, Array]) -> tuple[Score, Array]:
        wins = jnp.where(one[1] < other[1], ~better(other[0], one[0]), better(one[0], other[0]))
        return jax.tree.map(partial(jnp.where, wins), one, other)

    return lax.reduce(entrants, nobody, winner, (1,))[1]
