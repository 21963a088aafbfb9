"""The coordinates in which methods search, and the rows of values that they stand for."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.operators.box import Box


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Region:
    """The space as flat arrays, in the user's values. A field that is None adds no code."""

    lower: Array
    upper: Array
    integer: Array | None = None
    log: Array | None = None
    # The first row of x0, for an open box or a log scale. Logarithms are of the ratio to it, so
    # that it is evaluated exactly as it was given.
    start: Array | None = None
    scale: Array | None = None  # opens the box; infinite where the whole range is searched
    # The coordinates whose bounds are so far from x0 that they may stand in for none. Their scale
    # is the size of x0, and does not count at first: see run/wide_bounds.py.
    vast: Array | None = None
    choices: tuple[tuple[int, int], ...] = dataclasses.field(default=(), metadata={"static": True})

    def box(self, centre: Array | None = None, scale: Array | None = None) -> Box:
        """The box in which a search begins, or an open one of `scale` around `centre`.

        Integer coordinates get half a unit more at each end: all values are equally likely.
        """
        lower, upper, whole = self.lower, self.upper, self.integer
        movable = lower < upper
        if whole is not None:
            margin = jnp.where(whole & movable, 0.5, 0).astype(lower.dtype)
            lower, upper = lower - margin, upper + margin
        if self.log is not None:
            lower, upper = self.coordinates(lower), self.coordinates(upper)
            # Room for the rounding of exp, so that the ends themselves can be reached.
            slack = jnp.where(self.log & movable, 2 * jnp.finfo(lower.dtype).eps, 0)
            lower = jnp.where(slack > 0, lower - slack * (1 + jnp.abs(lower)), lower)
            upper = jnp.where(slack > 0, upper + slack * (1 + jnp.abs(upper)), upper)
            whole = None if whole is None else whole & ~self.log
        if centre is not None and scale is not None:
            box = Box.around(centre, scale, lower, upper)
        elif self.scale is None or self.start is None:
            box = Box.between(lower, upper)
        else:
            scale = self.scale if self.vast is None else jnp.where(self.vast, jnp.inf, self.scale)
            box = Box.around(self.coordinates(self.start), scale, lower, upper)
        choice = jnp.asarray(self._first_of_choice()) if self.choices else None
        return box._replace(whole=whole, choice=choice)

    def coordinates(self, rows: Array) -> Array:
        """Where rows of values lie in the box."""
        if self.log is None:
            return rows
        origin, positive = self._origin(), jnp.where(self.log, rows, 1)
        # Roots keep the ratio within the type's range.
        ratio = jnp.where(positive == origin, 1, jnp.sqrt(positive) / jnp.sqrt(origin))
        return jnp.where(self.log, 2 * jnp.log(ratio), rows)

    def snap(self, points: Array) -> Array:
        """Points of the box as rows of values, which the objective sees."""
        if self.log is not None:
            root = jnp.exp(jnp.where(self.log, points, 0) / 2)
            largest = jnp.minimum(self.upper, jnp.finfo(points.dtype).max)
            values = self._origin() * root * root
            # Unlike `clip`, this halves no derivative on a bound.
            values = jnp.where(values < self.lower, self.lower, values)
            points = jnp.where(self.log, jnp.where(values > largest, largest, values), points)
        if self.integer is not None:
            whole = jnp.clip(jnp.round(points), self.lower, self.upper)
            points = jnp.where(self.integer, jnp.where(whole == 0, 0, whole), points)  # Never -0.0.
        for first, end in self.choices:
            winner = points[..., first:end].argmax(axis=-1, keepdims=True)
            chosen = winner == np.arange(end - first).reshape((1,) * (points.ndim - 1) + (-1,))
            points = points.at[..., first:end].set(chosen.astype(points.dtype))
        return points

    def discrete(self) -> Array:
        """The coordinates of integers and choices."""
        chosen = jnp.asarray(self._first_of_choice() >= 0)
        return chosen if self.integer is None else chosen | self.integer

    def _origin(self) -> Array:
        assert self.log is not None
        if self.start is not None:
            return jnp.where(self.log, self.start, 1)
        lower, upper = jnp.where(self.log, self.lower, 1), jnp.where(self.log, self.upper, 1)
        return jnp.sqrt(lower) * jnp.sqrt(upper)

    def _first_of_choice(self) -> np.ndarray:
        firsts = np.full(self.lower.shape[-1], -1, np.int32)
        for first, end in self.choices:
            firsts[first:end] = first
        return firsts
