"""The descent branch: L-BFGS in the box, on finite differences.

It alternates between measuring a slope and searching along a line. Steps and gradients are in
box widths.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.base import State
from arq2_jax.methods.plus.common import merit, resolution, unevaluated
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score, best_index, better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.quasi_newton import Curvature
from arq2_jax.operators.ranking import indices

LENGTHS = 3.0 ** np.arange(-2, 3)  # of one line search, in units of the Newton step
FIRST_STEP = 0.1  # the largest coordinate of a step that no curvature informs
ROUGHNESS = 300  # the steepest first slope worth following, in reliefs per box width
PATIENCE = 30  # give up if this many steps at the present pace would not reach the record
KNOWN_RADIUS = 0.1  # a descent that trails the record, this near it in every coordinate, gives up


class Descent(NamedTuple):
    point: Population  # where the slope is measured, and the line starts
    fallback: Array  # the last line's best evaluated point; `point` may be interpolated
    origin: Population  # where the last line started
    gradient: Array  # the last one measured
    curvature: Curvature
    probes: Score  # at the point, then one step ahead in each coordinate, then one behind
    cursor: Array  # how many probes are in
    on_line: Array
    direction: Array
    reach: Array  # multiplies LENGTHS
    spacing: Array  # of one-sided differences
    central: Array  # whether differences are two-sided
    misses: Array  # line searches in a row that found nothing
    pace: Array  # the recent gain per step
    finished: Array


def begin(state: State, start: Array) -> Descent:
    dim, zero, no = state.dim, jnp.int32(0), jnp.bool_(False)
    point = unevaluated(start, state.best.score)
    pairs = jnp.zeros((min(3 * dim + 4, 64), dim), state.dtype)
    return Descent(
        point=point,
        fallback=start,
        origin=point,
        gradient=jnp.zeros_like(start),
        curvature=Curvature(pairs, pairs),
        probes=jax.tree.map(lambda field: jnp.full(2 * dim + 1, field), point.score),
        cursor=zero,
        on_line=no,
        direction=jnp.zeros_like(start),
        reach=jnp.ones((), state.dtype),
        spacing=jnp.asarray(_widest_spacing(start), state.dtype),
        central=no,
        misses=zero,
        pace=jnp.zeros((), state.dtype),
        finished=no,
    )


def _widest_spacing(point: Array) -> float:
    return 0.25 * float(jnp.finfo(point.dtype).eps) ** 0.5


def _neighbours(box: Box, descent: Descent) -> tuple[Array, Array]:
    """Each coordinate's two probes. The first one never runs into a bound."""
    point = descent.point.points
    spacing = jnp.where(descent.central, _widest_spacing(point), descent.spacing)
    step = spacing * box.width + 4 * jnp.finfo(point.dtype).eps * jnp.abs(point)
    step = jnp.where(point + step > box.upper, -step, step)
    return box.clip(point + step), box.clip(point - step)


def _probes_left(descent: Descent) -> Array:
    dim = len(descent.gradient)
    return jnp.where(descent.central, 2 * dim + 1, dim + 1).astype(jnp.int32) - descent.cursor


def propose_slope(state: State, descent: Descent, size: int) -> tuple[Array, Array]:
    point = descent.point.points
    ahead, behind = _neighbours(state.box, descent)
    probe = (descent.cursor + indices(size))[:, None] - 1
    axis = indices(state.dim)
    rows = jnp.where(probe == axis, ahead, jnp.where(probe == axis + state.dim, behind, point))
    return rows, jnp.minimum(_probes_left(descent), size)


def select_slope(state: State, descent: Descent, score: Score, typical: Score) -> Descent:
    """Take in a batch of probes. `typical` is the score of an ordinary point of the box."""
    size = len(score.value)
    row = indices(2 * state.dim + 1) - descent.cursor
    arrived = jax.tree.map(lambda field: pick(field, jnp.clip(row, 0, size - 1)), score)
    descent = descent._replace(probes=arrived.where(row >= 0, descent.probes))
    complete = _probes_left(descent) <= size
    # An interpolated point can be a bad guess; then measure again at the evaluated one.
    misled = ~better(descent.probes.take(0), descent.origin.score) & jnp.any(
        descent.point.points != descent.fallback
    )
    point = jnp.where(misled, descent.fallback, descent.point.points)
    descent = descent._replace(
        point=Population(point, descent.probes.take(0)),
        cursor=jnp.where(complete | misled, 0, descent.cursor + size),
    )
    return jax.lax.cond(complete & ~misled, lambda: _aim(state, descent, typical), lambda: descent)


def _aim(state: State, descent: Descent, typical: Score) -> Descent:
    """Turn a full set of probes into a gradient, and that into the next line."""
    box, point, dim = state.box, descent.point.points, state.dim
    heights = merit(descent.probes, descent.point.score)
    ahead, behind = _neighbours(box, descent)
    rise = heights[1 : dim + 1] - jnp.where(descent.central, heights[dim + 1 :], heights[0])
    slope = rise / ((ahead - jnp.where(descent.central, behind, point)) * box.inverse_width)
    gradient = jnp.where(jnp.isfinite(slope), slope, 0)
    step = (point - descent.origin.points) * box.inverse_width
    curvature = descent.curvature.learn(step, gradient - descent.gradient)

    blocked = jnp.where(gradient > 0, point <= box.lower, point >= box.upper)
    free = jnp.isfinite(slope) & ~blocked
    newton = curvature.newton_step(gradient, free)
    downhill = jnp.where(free, -gradient, 0)
    steepness = jnp.abs(downhill).max()
    informed = jnp.isfinite(newton).all() & ((newton * downhill).sum() > 0)
    direction = jnp.where(informed, newton, FIRST_STEP * (downhill / steepness))
    # A first slope that dwarfs the landscape's whole relief belongs to a ripple, or to noise.
    relief = gain(state.best.score, typical) + gain(state.best.score, descent.point.score)
    rough = (descent.pace == 0) & (relief > 0) & (jnp.linalg.norm(downhill / relief) > ROUGHNESS)
    # This spacing balances rounding against the bias of a one-sided difference.
    spacing = jnp.sqrt(resolution(descent.point.score) / curvature.sharpest())
    widest = _widest_spacing(point)
    return descent._replace(
        spacing=jnp.where(spacing < widest, jnp.maximum(spacing, widest / 100), widest),
        origin=descent.point,
        fallback=point,
        gradient=gradient,
        curvature=curvature,
        on_line=jnp.bool_(True),
        direction=jnp.where(steepness > 0, direction / jnp.maximum(jnp.abs(direction).max(), 1), 0),
        finished=(steepness == 0) | rough,
    )


def _along(box: Box, descent: Descent, length: Array) -> Array:
    return box.clip(descent.point.points + descent.reach * length * descent.direction * box.width)


def propose_line(state: State, descent: Descent, size: int) -> tuple[Array, Array]:
    rows = _along(state.box, descent, jnp.asarray(LENGTHS, state.dtype)[:, None])
    return state.box.pad(rows, size), jnp.int32(len(LENGTHS))


def parabola_minimum(places: Array, heights: Array) -> Array:
    """The lowest place of the parabola through three points, or else the middle one."""
    left, right = places[1] - places[0], places[2] - places[1]
    fall, rise = (heights[0] - heights[1]) * right, (heights[2] - heights[1]) * left
    shift = 0.5 * (fall * right - rise * left) / (fall + rise)
    return places[1] + jnp.where((fall >= 0) & (rise >= 0) & jnp.isfinite(shift), shift, 0)


def _distance(box: Box, point: Array, other: Array) -> Array:
    return jnp.abs((point - other) * box.inverse_width).max()


def select_line(
    state: State, descent: Descent, rows: Array, score: Score, record: Score
) -> Descent:
    """Take in a line's values. `record` is the best score before this turn."""
    box, base = state.box, descent.point
    score = score.take(slice(len(LENGTHS)))
    winner = best_index(score)
    found = Population(rows, score).take(winner)
    success = better(found.score, base.score)
    longest = winner == len(LENGTHS) - 1

    around = winner + indices(3)
    places = jnp.asarray([0, *LENGTHS, np.inf], state.dtype)
    heights = jnp.concatenate(
        [merit(base.score, base.score)[None], merit(score, base.score), places[-1:]]
    )
    guess = _along(box, descent, parabola_minimum(pick(places, around), pick(heights, around)))

    # A miss shortens the line. After two, the gradient is suspect, and then the curvature.
    misses = jnp.where(success, 0, descent.misses + 1)
    measure_again = success | (misses == 2) | (misses == 4)
    stride = _distance(box, found.points, base.points)
    pace = jnp.where(success, 0.5 * descent.pace + gain(found.score, base.score), descent.pace)
    hopeless = PATIENCE * pace < gain(state.best.score, found.score)
    # Finding the best minimum again would cost as much as several new starts.
    near_best = _distance(box, found.points, state.best.points) < KNOWN_RADIUS
    retracing = near_best & better(record, found.score)
    exhausted = (pace < resolution(found.score)) | (stride < jnp.finfo(state.dtype).eps)
    reach = jnp.where(success & longest, descent.reach * LENGTHS[-1].item(), 1)
    return descent._replace(
        point=base.replaced(success, Population(guess, found.score)),
        fallback=jnp.where(success, found.points, base.points),
        curvature=descent.curvature.cleared(misses == 4),
        on_line=~measure_again,
        reach=jnp.where(measure_again, reach, descent.reach / 3 ** len(LENGTHS)),
        central=descent.central | (misses == 2),
        misses=misses,
        pace=pace,
        finished=jnp.where(success, hopeless | retracing | exhausted, misses >= 8),
    )
