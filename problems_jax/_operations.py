"""Small array operations that the formulas share."""

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from problems_jax._tables import like


def excess_squared(value: jax.Array) -> jax.Array:
    """The soft penalty max(value, 0)²."""
    return jnp.maximum(value, 0) ** 2


def times(x: jax.Array, table: ArrayLike) -> jax.Array:
    """``x @ table`` at full precision, which is not the default on accelerators."""
    return jnp.matmul(x, like(x, table), precision="highest")


def total(terms: jax.Array) -> jax.Array:
    """The sum of all elements."""
    return jnp.sum(terms)
