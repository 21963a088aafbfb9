"""Scores, and the order that every method uses: less violation first, then the lower value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Score(NamedTuple):
    """How good points are. It never holds NaN; `violation` is None without constraints."""

    value: Array
    violation: Array | None = None

    @staticmethod
    def of(value: Array, violation: Array | None = None) -> "Score":
        """The score of raw evaluations, with NaN as +inf."""
        return jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), Score(value, violation))

    def take(self, index: object) -> "Score":
        """The scores at this index or slice."""
        return jax.tree.map(lambda field: field[index], self)

    def where(self, keep: ArrayLike, other: "Score") -> "Score":
        """This score where `keep` holds, and `other` elsewhere."""
        return jax.tree.map(lambda mine, its: jnp.where(keep, mine, its), self, other)

    def worst_unless(self, keep: ArrayLike) -> "Score":
        """This score where `keep` holds, and one that beats nothing elsewhere."""
        return jax.tree.map(lambda field: jnp.where(keep, field, jnp.inf), self)

    @property
    def feasible_value(self) -> Array:
        """The value of a feasible point, and +inf for any other."""
        if self.violation is None:
            return self.value
        return jnp.where(self.violation > 0, jnp.inf, self.value)


def total_violation(constraints: Any) -> Any:
    """The sum of the positive parts along the last axis, with NaN as +inf. NumPy stays NumPy."""
    xp = constraints.__array_namespace__()
    return xp.where(xp.isnan(constraints), xp.inf, xp.maximum(constraints, 0)).sum(axis=-1)


def better(new: Score, old: Score) -> Array:
    """Whether `new` is strictly better. "No worse" is `~better(old, new)`."""
    lower = new.value < old.value
    if new.violation is None or old.violation is None:
        return lower
    return jnp.where(new.violation == old.violation, lower, new.violation < old.violation)


def gain(new: Score, old: Score) -> Array:
    """The drop in value between feasible points, and the drop in violation otherwise.

    It is finite and not negative: a drop from or to an infinity counts as zero.
    """
    before, after = old.value, new.value
    if new.violation is not None and old.violation is not None:
        feasible = (new.violation == 0) & (old.violation == 0)
        before = jnp.where(feasible, before, old.violation)
        after = jnp.where(feasible, after, new.violation)
    drop = jnp.clip(before - after, 0, jnp.finfo(before.dtype).max)
    return jnp.where(jnp.isfinite(before) & jnp.isfinite(after), drop, 0)


def best_index(score: Score) -> Array:
    """The index of the best point along the last axis: the first one on a tie."""
    if score.violation is None:
        return jax.lax.argmin(score.value, score.value.ndim - 1, jnp.int32)
    eligible = score.violation == score.violation.min(axis=-1, keepdims=True)
    lowest = jnp.where(eligible, score.value, jnp.inf).min(axis=-1, keepdims=True)
    return jnp.argmax(eligible & (score.value == lowest), axis=-1).astype(jnp.int32)
