"""L-BFGS inside a box, one value and gradient at a time.

Bounds that hold a coordinate take it out of the direction, the line search follows the projected
path, and a point is accepted only if it is better. Lengths are measured in box widths.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.operators.box import Box
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import better
from arq2_jax.operators.population import Population
from arq2_jax.operators.products import product
from arq2_jax.operators.quasi_newton import Curvature

MEMORY = 10
_FIRST_STEP = 0.01
_MOST_BACKTRACKS = 12


class Path(NamedTuple):
    """A descent at its best point so far."""

    here: Population
    gradient: Array
    direction: Array
    length: Array  # the next trial is here + length·direction
    backtracks: Array  # since the last accepted point
    curvature: Curvature


def at_rest(point: Population) -> Path:
    """A path whose next trial is the point itself."""
    zeros = jnp.zeros_like(point.points)
    curvature = Curvature(*jnp.zeros((2, MEMORY, len(zeros)), zeros.dtype))
    return Path(point, zeros, zeros, jnp.zeros((), zeros.dtype), jnp.int32(0), curvature)


def trial(path: Path, box: Box) -> Array:
    return box.clip(path.here.points + path.length * path.direction * box.width)


def advance(
    path: Path, box: Box, tried: Population, gradient: Array, *, first: Array, tolerance: Array
) -> tuple[Path, Array]:
    """Update the path with a trial and its gradient. Also returns whether the descent has ended.

    It ends when a step gains less than `tolerance`, or less than rounding error.
    """
    gradient = gradient * box.width
    moved = (tried.points - path.here.points) * box.inverse_width
    slope = product(path.gradient, moved)
    rise = tried.score.value - path.here.score.value
    accepted = first | better(tried.score, path.here.score)

    onward = _path_from(path, box, tried, gradient, moved, first)
    # The minimum of the parabola through what is known, kept within a sensible range.
    shrink = jnp.clip(jnp.nan_to_num(-0.5 * slope / (rise - slope), nan=0.3), 0.1, 0.5)
    shorter = path._replace(length=path.length * shrink, backtracks=path.backtracks + 1)
    path = chosen(accepted, onward, shorter)

    visible = jnp.finfo(rise.dtype).eps * jnp.abs(path.here.score.value)
    promised = -path.length * product(path.gradient, path.direction)
    expected = jnp.where(accepted & ~first, jnp.maximum(promised, -rise), promised)
    useful = (expected > jnp.maximum(tolerance, visible)) & jnp.isfinite(path.direction).all()
    moving = (trial(path, box) != path.here.points).any()
    return path, ~(useful & moving) | (path.backtracks >= _MOST_BACKTRACKS)


def _path_from(
    path: Path, box: Box, point: Population, gradient: Array, moved: Array, first: Array
) -> Path:
    """The path from a newly accepted point."""
    held = ((point.points <= box.lower) & (gradient > 0)) | (
        (point.points >= box.upper) & (gradient < 0)
    )
    free = jnp.where(held, 0, gradient)
    change = jnp.where(held, 0, gradient - path.gradient)
    # Where the function curves down, pretend that it curves up gently: the step then grows.
    gentle = 0.25 * moved * jnp.abs(product(path.gradient, moved)) / product(moved, moved)
    change = jnp.where(product(change, moved) > 0, change, gentle)
    curvature = path.curvature.learn(moved, change)
    step = curvature.newton_step(free, ~held)

    unit = free / jnp.maximum(jnp.abs(free).max(), jnp.finfo(free.dtype).tiny)
    informed = jnp.isfinite(step).all() & (product(step, free) < 0)
    direction = jnp.where(informed, step, -_FIRST_STEP * unit)
    length = jnp.minimum(1, 1 / jnp.abs(direction).max())
    return Path(point, gradient, direction, length, jnp.int32(0), curvature)
