"""The inverse of a Gaussian process's covariance matrix."""

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.operators.products import product


def inverse_of_covariance(covariance: Array, usable: Array) -> Array:
    """The inverse among the usable rows, and zero elsewhere. Rows may differ hugely in size."""
    eye = jnp.eye(len(covariance), dtype=covariance.dtype)
    scales = jnp.where(usable, lax.rsqrt(jnp.diagonal(covariance)), 0)
    jitter = 4 * len(covariance) * jnp.finfo(covariance.dtype).eps
    correlation = covariance * jnp.outer(scales, scales) + eye * jnp.where(usable, jitter, 1)
    factor = lax.linalg.cholesky(correlation, symmetrize_input=False)
    root = lax.linalg.triangular_solve(factor, eye * scales, left_side=True, lower=True)
    return product(root.T, root)
