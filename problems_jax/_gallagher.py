"""Gallagher's functions: the upper envelope of rotated, ill-conditioned Gaussian peaks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import times
from problems_jax._problem import Problem, Table
from problems_jax._tables import cube, like, load

_STORED_DIM = 10


class Landscape(NamedTuple):
    """One instance: R, and the y, h and c of each peak. The first peak is the highest."""

    rotation: Table
    peak_centres: Table
    peak_heights: Table
    axis_weights: Table


def random_rotation(generator: np.random.Generator, dim: int) -> Table:
    """An orthogonal matrix drawn uniformly."""
    orthogonal, triangular = np.linalg.qr(generator.standard_normal((dim, dim)))
    return orthogonal * np.sign(np.diag(triangular))


def landscape(peaks: int, dim: int) -> Landscape:
    """The stored instance at dimension 10; elsewhere one drawn from a fixed seed."""
    if dim == _STORED_DIM:
        data = load(f"gallagher{peaks}")
        return Landscape(*(np.array(data[key]) for key in Landscape._fields))
    generator = np.random.default_rng([peaks, dim])
    centres = generator.uniform(-5, 5, (peaks, dim))
    centres[0] *= 0.8
    heights = np.append(10, np.linspace(1.1, 9.1, peaks - 1))
    conditions = np.append(1000, generator.permutation(1000 ** np.linspace(0, 2, peaks - 1)))
    weights = generator.permuted(conditions[:, None] ** np.linspace(-0.25, 0.25, dim), axis=1)
    return Landscape(random_rotation(generator, dim), centres, heights, weights)


def gallagher(peaks: int, dim: int) -> Problem:
    rotation, centres, heights, weights = landscape(peaks, dim)
    # ln(h/10) − q is linear in (z², z) for z = R(x − y₁), so one product serves all peaks.
    # Measuring from y₁ leaves nothing to cancel at the optimum.
    offsets = (centres - centres[0]) @ rotation.T
    curvature = weights / (2 * dim)
    slopes = np.hstack([-curvature, 2 * curvature * offsets]).T
    intercepts = np.log(heights / 10) - np.sum(curvature * offsets**2, axis=1)

    def formula(x: jax.Array) -> jax.Array:
        z = times(x - like(x, centres[0]), rotation.T)
        log_heights = times(jnp.concatenate([z**2, z]), slopes) + like(x, intercepts)
        depth = -10 * jnp.expm1(jnp.max(log_heights))
        log_depth = jnp.log(jnp.where(depth > 0, depth, 1))
        return depth**2 * jnp.exp(0.098 * (jnp.sin(10 * log_depth) + jnp.sin(7.9 * log_depth)))

    return Problem(
        f"gallagher{peaks}",
        formula,
        *cube(dim, -5, 5),
        description=f"Gallagher's {peaks} rotated, ill-conditioned Gaussian peaks",
        best_known=0.0,
        best_x=centres[0],
        valid_everywhere=True,
    )
