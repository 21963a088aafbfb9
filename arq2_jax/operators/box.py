"""The search box: uniform points, and repair of points that left it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.operators.control import overwritten
from arq2_jax.operators.random import Stream

SCALES_ACROSS = 4  # The width of a start region, in units of the user's `scale`.


class Box(NamedTuple):
    """Bounds of shape (D,), with what the hot loop would otherwise work out for every row.

    A box with a `centre` is *open*: the search starts within `width` around it, measures its steps
    in that width, and may travel as far as the bounds, which are finite but may be huge.
    """

    lower: Array
    upper: Array
    width: Array  # W
    inverse_width: Array  # 1/W, and 0 for a fixed coordinate
    centre: Array | None = None
    # These two describe discrete variables, for methods that care. Rows are never rounded.
    whole: Array | None = None  # whether only the nearest whole number counts
    choice: Array | None = None  # the first coordinate of this one's choice, or -1; largest wins

    @staticmethod
    def between(lower: Array, upper: Array) -> "Box":
        # The cap keeps 2W finite, and 1/W normal, in a box as wide as the type.
        width = jnp.minimum(upper - lower, jnp.finfo(lower.dtype).max / 8)
        return Box(lower, upper, width, _inverse(width))

    @staticmethod
    def around(centre: Array, scale: Array, lower: Array, upper: Array) -> "Box":
        """An open box. The bounds may be infinite, and so may a scale between finite ones."""
        far = jnp.finfo(lower.dtype).max / 16
        lower, upper = jnp.clip(lower, -far, far), jnp.clip(upper, -far, far)
        width = jnp.minimum(SCALES_ACROSS * scale, upper - lower)
        centre = jnp.where(width < upper - lower, centre, 0.5 * lower + 0.5 * upper)
        return Box(lower, upper, width, _inverse(width), centre)

    @property
    def is_discrete(self) -> bool:
        """Whether it has integers or choices."""
        return self.whole is not None or self.choice is not None

    @property
    def corner(self) -> Array:
        """The low corner of the region in which the search starts."""
        return self.lower if self.centre is None else self.centre - 0.5 * self.width

    def uniform(self, stream: Stream, count: int) -> Array:
        """`count` random points of the box, or of an open one's start region."""
        share = stream.uniform((count, len(self.lower)), self.lower.dtype)
        if self.centre is not None:
            return self.reflect(self.corner + share * self.width)
        return self.clip((1 - share) * self.lower + share * self.upper)

    def clip(self, points: Array) -> Array:
        """Move each outside coordinate to the nearer bound, and a NaN to the lower one."""
        points = jnp.where(points > self.lower, points, self.lower)
        return jnp.where(points < self.upper, points, self.upper)

    def reflect(self, points: Array) -> Array:
        """Mirror at the violated bound until inside; inside coordinates keep their bits."""
        if self.centre is not None:
            wall = self.clip(points)
            return self.clip(wall + (wall - points))
        # Subtracting the nearest multiple of 2W does the work of `mod`, and vectorizes.
        offset = points - self.lower
        turns = jnp.floor(offset * (0.5 * self.inverse_width) + 0.5)
        mirrored = self.lower + jnp.abs(offset - turns * (2 * self.width))
        inside = (points >= self.lower) & (points <= self.upper)
        return jnp.where(inside, points, self.clip(mirrored))

    def pad(self, points: Array, rows: int, *more: Array) -> Array:
        """Fill up to `rows` with `more` points, and then with a point of the box."""
        filler = self.lower if self.centre is None else self.centre
        return overwritten(jnp.broadcast_to(filler, (rows, len(filler))), points, *more)

    def scatter_around(self, stream: Stream, centres: Array, spread: Array | float) -> Array:
        """centre + spread·W⊙z for each row of `centres`, not yet repaired."""
        return centres + spread * self.width * stream.normal(centres.shape, centres.dtype)


def _inverse(width: Array) -> Array:
    movable = width >= jnp.finfo(width.dtype).tiny
    return jnp.where(movable, 1 / jnp.where(movable, width, 1), 0)
