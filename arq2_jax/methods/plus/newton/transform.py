"""The coordinate transform of a Newton descent: about one unit across the box, perhaps curved.

A curved coordinate is asinh(x/knee): logarithmic away from zero, and linear through it. That often
suits rates and amplitudes, both for random starts and for steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.common import is_continuous
from arq2_jax.operators.box import Box

_KNEE = 1e-3  # in widths, where the box holds zero
_OPEN_SPAN = 4.0  # the e-folds in one unit of an open box


class Transform(NamedTuple):
    knee: Array  # zero for a straight coordinate
    span: Array  # the length of one unit; zero for a coordinate that takes no part

    @staticmethod
    def of(box: Box, curved: Array | bool) -> "Transform":
        nearest = jnp.maximum(box.lower, -box.upper)
        knee = jnp.where(nearest > 0, nearest, _KNEE * box.width)
        span = jnp.arcsinh(box.upper / knee) - jnp.arcsinh(box.lower / knee)
        if box.centre is not None:
            span = jnp.minimum(span, _OPEN_SPAN)
        else:
            curved &= nearest > 0
        moves = is_continuous(box)
        curved &= moves & (span > 1) & (span < jnp.inf)
        return Transform(jnp.where(curved, knee, 0), jnp.where(curved, span, moves * box.width))

    def unit(self, point: Array) -> Array:
        """How far x moves for one unit, at this point."""
        return self.span * jnp.where(self.knee > 0, jnp.hypot(point, self.knee), 1)

    def moved(self, point: Array, step: Array) -> Array:
        way = step * self.span
        bent = 2 * point * jnp.sinh(way / 2) ** 2 + jnp.hypot(point, self.knee) * jnp.sinh(way)
        return point + jnp.where(self.knee > 0, bent, way)

    def between(self, point: Array, other: Array) -> Array:
        """The step from `point` to `other`."""
        bent = jnp.arcsinh(other / self.knee) - jnp.arcsinh(point / self.knee)
        way = jnp.where(self.knee > 0, bent, other - point)
        return jnp.where(self.span > 0, way / self.span, 0)
