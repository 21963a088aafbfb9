"""On a small budget, a Gaussian process of each objective picks the most promising trials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.sets.archive import Archive, extent
from arq2_jax.operators.box import Box
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, indices
from arq2_jax.operators.regression import inverse_of_covariance

_POINTS = 160
_TREND, _NUGGET = 0.3, 1e-5  # variances, relative to that of the Matérn kernel
_KNEE = 2  # in extents of the front, beyond which values are on a log scale


class Recent(NamedTuple):
    """The latest evaluations, with the newest first."""

    points: Array
    values: Array  # (objectives, rows)
    usable: Array


def candidates_for(batch: int) -> int:
    """For each trial."""
    return min(max(2048 // batch, 1), 32)


def none_yet(point: Array, objectives: int) -> Recent:
    values = jnp.zeros((objectives, _POINTS), point.dtype)
    return Recent(jnp.tile(point, (_POINTS, 1)), values, jnp.zeros(_POINTS, bool))


def extended(recent: Recent, points: Array, values: Array, violation: Array) -> Recent:
    return Recent(
        jnp.concatenate([points, recent.points])[:_POINTS],
        jnp.concatenate([values, recent.values], axis=1)[:, :_POINTS],
        jnp.concatenate([violation < jnp.inf, recent.usable])[:_POINTS],
    )


def _covariance(first: Array, second: Array) -> Array:
    """A quadratic trend, and Matérn's kernel for the rest."""
    inner = product(first, second.T)
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * inner
    distance = jnp.sqrt(jnp.maximum(squares, 0))
    return _TREND * (1 + inner) ** 2 + (1 + distance) * jnp.exp(-distance)


def screened(recent: Recent, archive: Archive, box: Box, candidates: Array) -> Array:
    """Along the first axis, the candidate that is predicted to lie furthest beyond the front."""
    (low, unit), usable, count = (
        extent(archive),
        recent.usable,
        jnp.maximum(count_true(recent.usable), 1),
    )
    centre = recent.points.mean(axis=0)
    spread = (((recent.points - centre) * box.inverse_width) ** 2).mean(axis=0)
    scale = box.inverse_width / jnp.sqrt((spread + spread.mean() + 1e-12) * len(centre))
    known, asked = (
        (x.reshape(-1, len(centre)) - centre) * scale for x in (recent.points, candidates)
    )
    # A logarithm keeps values far from the front from ruling the fit.
    heights = jnp.where(usable, jnp.arcsinh((recent.values - low) / unit / _KNEE), 0)
    mean = heights.sum(axis=1, keepdims=True) / count
    covariance = _covariance(known, known) + _NUGGET * jnp.eye(_POINTS, dtype=known.dtype)
    weights = product((heights - mean) * usable, inverse_of_covariance(covariance, usable))
    predicted = _KNEE * jnp.sinh(
        jnp.minimum(mean + product(weights, _covariance(known, asked)), 20)
    )
    ahead = ((archive.values - low) / unit)[:, None] - predicted[..., None]
    gain = jnp.maximum(ahead, 0).sum(axis=0)
    lead = jnp.where(gain > 0, gain, ahead.max(axis=0)).min(
        axis=1, where=archive.on_front, initial=jnp.inf
    )
    lead = jnp.where(archive.violation == 0, jnp.nan_to_num(lead), 0)
    return candidates[
        lead.reshape(len(candidates), -1).argmax(axis=0), indices(candidates.shape[1])
    ]
