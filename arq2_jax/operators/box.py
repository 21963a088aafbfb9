"""The search box: uniform points, and repair of points that left it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.operators.random import Stream


class Box(NamedTuple):
    """Bounds of shape (D,), with what the hot loop would otherwise work out for every row."""

    lower: Array
    upper: Array
    width: Array  # W
    inverse_width: Array  # 1/W, and 0 for a fixed coordinate

    @staticmethod
    def between(lower: Array, upper: Array) -> "Box":
        # The cap keeps 2W finite, and 1/W normal, in a box as wide as the type.
        width = jnp.minimum(upper - lower, jnp.finfo(lower.dtype).max / 8)
        movable = width >= jnp.finfo(lower.dtype).tiny
        return Box(lower, upper, width, jnp.where(movable, 1 / jnp.where(movable, width, 1), 0))

    def uniform(self, stream: Stream, count: int) -> Array:
        share = stream.uniform((count, len(self.lower)), self.lower.dtype)
        return self.clip((1 - share) * self.lower + share * self.upper)

    def clip(self, points: Array) -> Array:
        """Move each outside coordinate to the nearer bound, and a NaN to the lower one."""
        points = jnp.where(points > self.lower, points, self.lower)
        return jnp.where(points < self.upper, points, self.upper)

    def reflect(self, points: Array) -> Array:
        """Mirror at the violated bound until inside; inside coordinates keep their bits."""
        # Subtracting the nearest multiple of 2W does the work of `mod`, and vectorizes.
        offset = points - self.lower
        turns = jnp.floor(offset * (0.5 * self.inverse_width) + 0.5)
        mirrored = self.lower + jnp.abs(offset - turns * (2 * self.width))
        inside = (points >= self.lower) & (points <= self.upper)
        return jnp.where(inside, points, self.clip(mirrored))

    def pad(self, points: Array, rows: int) -> Array:
        """Fill up to `rows` with a point of the box."""
        filler = jnp.broadcast_to(self.lower, (rows - len(points), len(self.lower)))
        return jnp.concatenate([points, filler])

    def scatter_around(self, stream: Stream, centres: Array, spread: Array | float) -> Array:
        """centre + spread·W⊙z for each row of `centres`, not yet repaired."""
        return centres + spread * self.width * stream.normal(centres.shape, centres.dtype)
