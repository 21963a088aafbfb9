"""The Jacobian of all terms at a point, from finite differences or from JAX."""

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.newton.state import (
    CENTRAL,
    COARSE,
    FITTING,
    MEASURING,
    ONE_SIDED,
    Descent,
    Newton,
    Setup,
)
from arq2_jax.methods.plus.search import Told, Turn
from arq2_jax.operators.ranking import count_before, count_true


def probes_of(setup: Setup, turn: Turn, descent: Descent) -> tuple[Array, Array]:
    """Each coordinate's two probes: one on each side, or both on the inner side near a bound."""
    box, point, eps = turn.box, descent.point, float(jnp.finfo(turn.dtype).eps)
    floor = eps ** (setup.tuning.fit_floor_power if setup.fits else setup.tuning.sqp_floor_power)
    unit = descent.chart.unit(point)
    # The step balances curvature on this length scale against the rounding of the point.
    length = jnp.clip(
        jnp.abs(point), jnp.minimum(30 * floor, 1) * unit, None if turn.is_open else unit
    )
    rounding = eps * jnp.maximum(jnp.abs(point) / length, 1)
    share = rounding ** jnp.where(descent.differences == ONE_SIDED, 1 / 2, 1 / 3)
    share = jnp.where(descent.differences == COARSE, jnp.maximum(10 * share, 3e-3), share)
    step = jnp.where(unit > 0, jnp.minimum(share, 0.2) * length, 0)
    step = jnp.where(point + step > box.upper, -step, step)
    behind = jnp.where(box.clip(point - step) == point - step, -step, 2 * step)
    return box.clip(point + step), box.clip(point + behind)


def wants_jacobian(setup: Setup, descent: Descent) -> Array:
    return (descent.stage == MEASURING) & (descent.differences == ONE_SIDED) & setup.exact


def probe_places(descent: Descent) -> tuple[Array, Array, Array]:
    """In this batch, the row of each coordinate's two probes; and how many probes are left."""
    moves = descent.chart.span > 0
    first, moving = count_before(moves) - descent.cursor, count_true(moves)
    both = descent.differences != ONE_SIDED
    left = moving * (1 + both) - descent.cursor
    return jnp.where(moves, first, -1), jnp.where(moves & both, first + moving, -1), left


def measure(setup: Setup, turn: Turn, own: Newton, told: Told, terms: Array) -> Newton:
    descent, size = own.descent, len(terms)
    unit, (first, second, left) = descent.chart.unit(descent.point), probe_places(descent)
    ahead, behind = ((probe - descent.point) / unit for probe in probes_of(setup, turn, descent))
    # Differentiate the parabola through the point and its two probes, or the line through one.
    weights = (
        jnp.where(descent.differences == ONE_SIDED, 1, behind / (behind - ahead)) / ahead,
        ahead / (ahead - behind) / behind,
    )
    gradients = jnp.where(descent.cursor == 0, 0, own.slopes)
    for row, weight in zip((first, second), weights, strict=True):
        rise = terms[jnp.clip(row, 0, size - 1)] - own.terms
        gradients += jnp.where(((row >= 0) & (row < size))[:, None], weight[:, None] * rise, 0)
    complete, differences = left <= size, descent.differences
    cursor = jnp.where(complete, 0, descent.cursor + size)
    if setup.exact:
        exact = wants_jacobian(setup, descent)
        given = jnp.where(unit[:, None] > 0, told.evaluation.jacobian * unit[:, None], 0)
        gradients, cursor = jnp.where(exact, given, gradients), jnp.where(exact, 0, cursor)
        complete = jnp.where(exact, jnp.isfinite(given).all(), complete)
        differences = jnp.where(exact & ~complete, CENTRAL, differences)
    if setup.fits:  # A model that computes in lower precision does not notice the finest probes.
        unmoved = count_true((unit > 0) & (gradients == 0).all(axis=1))
        numb = complete & (differences == ONE_SIDED) & (2 * unmoved > count_true(unit > 0))
        complete, differences = complete & ~numb, jnp.where(numb, COARSE, differences)
    blind = complete & ~jnp.isfinite(gradients).all(axis=1)
    stage = jnp.where(complete, FITTING, descent.stage)
    descent = descent._replace(
        stage=stage, cursor=cursor, blind=blind, differences=differences, stale=jnp.bool_(False)
    )
    return own._replace(descent=descent, slopes=jnp.where(blind[:, None], 0, gradients))
