"""The search `descent`: L-BFGS within the bounds, on finite differences.

Batches alternate between the probes of a gradient and a line search. Steps and gradients are in box
widths. Integers, choices and fixed coordinates take no part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.plus.common import (
    is_continuous,
    merit,
    parabola_minimum,
    resolution,
    smallest_step,
    unevaluated,
)
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import EVOLUTION_LIMIT, FULL_LIMIT, LINE_LENGTHS
from arq2_jax.operators.box import Box
from arq2_jax.operators.control import chosen
from arq2_jax.operators.hopping import hop
from arq2_jax.operators.order import Score, best_index, better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.quasi_newton import Curvature
from arq2_jax.operators.ranking import count_before, count_true, indices


class Descent(NamedTuple):
    box: Box  # with no width in the coordinates that take no part
    slots: Array  # per coordinate, its index among those that take part
    moving: Array  # how many coordinates take part
    point: Population  # where the gradient is measured, and the line search starts
    fallback: Array  # the last line's best evaluated point; `point` may be interpolated
    origin: Population  # where the last line started
    gradient: Array  # the last one measured
    curvature: Curvature
    probes: Score  # at the point, then one step ahead in each coordinate, then one behind
    cursor: Array  # how many probes are evaluated
    on_line: Array  # whether the next batch is a line search
    brief: Array  # whether the line search tries one length at a time
    direction: Array
    fall: Array  # the decrease along `direction` that the gradient predicts
    reach: Array  # multiplies LINE_LENGTHS
    spacing: Array  # of one-sided differences
    central: Array  # whether differences are two-sided
    misses: Array  # line searches in a row that found nothing
    pace: Array  # the recent gain per step
    rough: Array  # whether it gave up because its first gradient was implausibly steep, or 0
    smooth: Array  # whether an earlier descent converged to a smooth minimum
    finished: Array


def at_rest(turn: Turn, start: Array) -> Descent:
    dim, zero, no = turn.dim, jnp.int32(0), jnp.bool_(False)
    point, moves = unevaluated(start, turn.best.score), is_continuous(turn.box)
    widths = (jnp.where(moves, each, 0) for each in (turn.box.width, turn.box.inverse_width))
    pairs = jnp.zeros((min(3 * dim + 4, 64 if dim <= EVOLUTION_LIMIT else 16), dim), turn.dtype)
    return Descent(
        box=Box(turn.box.lower, turn.box.upper, *widths),
        slots=count_before(moves),
        moving=count_true(moves),
        point=point,
        fallback=start,
        origin=point,
        gradient=jnp.zeros_like(start),
        curvature=Curvature(pairs, pairs),
        probes=jax.tree.map(lambda field: jnp.full(2 * dim + 1, field), point.score),
        cursor=zero,
        on_line=no,
        brief=no,
        direction=jnp.zeros_like(start),
        fall=jnp.zeros((), turn.dtype),
        reach=jnp.ones((), turn.dtype),
        spacing=jnp.asarray(_widest_spacing(start), turn.dtype),
        central=no,
        misses=zero,
        pace=jnp.zeros((), turn.dtype),
        rough=no,
        smooth=jnp.asarray(turn.smooth),
        finished=no,
    )


def _blank(turn: Turn) -> Descent:
    return at_rest(turn, turn.best.points)._replace(finished=jnp.bool_(True))


def is_settled(turn: Turn, descent: Descent) -> Array:
    """Whether the gradient fell to rounding level. Ripples and kinks stop a descent earlier."""
    relief, eps = gain(descent.point.score, turn.typical), jnp.finfo(turn.dtype).eps
    # Near a minimum of 0 the value has digits to spare, and those of the point set the limit.
    noise = jnp.sqrt(jnp.maximum(resolution(descent.point.score), 1e-4 * eps * relief) * relief)
    flat = jnp.abs(descent.gradient).max() < turn.tuning.descent_settled * noise
    return descent.finished & (descent.pace > 0) & flat


def _is_refining(standing: Standing) -> Array:
    return standing.new_record & ~standing.went_last


def _claim(turn: Turn, descent: Descent, standing: Standing) -> Claim:
    """Urgent to refine a new best point, to resume a competitive descent, or for a few starts."""
    tuning, dim, budget = turn.tuning, descent.moving.astype(jnp.float32), turn.budget
    many = turn.dim > FULL_LIMIT
    repaid = turn.remaining >= dim * tuning.descent_least_left
    repaid &= (dim > 0) & (budget >= many * dim * tuning.descent_least_budget_if_many)
    leads = gain(turn.best.score, descent.point.score) < tuning.descent_lead * descent.pace
    resumes = ~descent.finished & leads & ~standing.went_last
    allowance = jnp.clip(
        tuning.descent_turn * budget, tuning.descent_shortest * dim, tuning.descent_longest * dim
    )
    allowance = jnp.where(_is_refining(standing), tuning.descent_refining * dim, allowance)
    early = jnp.minimum(tuning.descent_starts_share * budget, tuning.descent_starts * dim)
    restarts = turn.smooth & (turn.spent[Account.DESCENT] < early)
    return Claim(
        share=repaid
        * jnp.where(descent.rough, tuning.descent_share_if_rough, tuning.descent_share),
        allowance=allowance,
        urgent=_is_refining(standing)
        | restarts
        | (resumes & (turn.allowance > tuning.descent_pause * dim)),
        refines=_is_refining(standing),
    )


def _begin(turn: Turn, paused: Descent, standing: Standing, fresh: Population) -> Descent:
    """Start at the best point at first and to refine; else at random, or every third by a hop."""
    stream, best, tuning = turn.stream.fork("descent start"), turn.best.points, turn.tuning
    share, scale = stream.fork("sizes").uniform(2, turn.dtype)
    reach = tuning.descent_hop * 0.1**scale
    near = hop(stream, turn.box, best, reach, jnp.maximum(share**2, 2 / turn.dim))
    start = jnp.where(standing.turns % 3 == 2, near, fresh.points)
    from_best = _is_refining(standing) | (standing.turns == 0)
    begun = at_rest(turn, jnp.where(from_best, best, start))
    known = turn.best.score.where(from_best, begun.probes)
    begun = begun._replace(probes=known, cursor=from_best.astype(jnp.int32))
    return chosen(from_best | paused.finished, begun, paused)


def _widest_spacing(point: Array) -> float:
    return 0.25 * float(jnp.finfo(point.dtype).eps) ** 0.5


def _neighbours(descent: Descent) -> tuple[Array, Array]:
    """Each coordinate's two probes. The first one never runs into a bound."""
    box, point = descent.box, descent.point.points
    spacing = jnp.where(descent.central, _widest_spacing(point), descent.spacing)
    step = spacing * box.width + 4 * jnp.finfo(point.dtype).eps * jnp.abs(point)
    step = jnp.where(point + step > box.upper, -step, step)
    return box.clip(point + step), box.clip(point - step)


def _probes_left(descent: Descent) -> Array:
    return 1 + descent.moving * (1 + descent.central) - descent.cursor


def _propose_gradient(turn: Turn, descent: Descent) -> tuple[Array, Array]:
    size, (ahead, behind) = min(turn.rows, 2 * turn.dim + 1), _neighbours(descent)
    probe = (descent.cursor + indices(size))[:, None] - 1
    slots = jnp.where(descent.box.width > 0, descent.slots, -2 - descent.moving)
    rows = jnp.where(probe == slots + descent.moving, behind, descent.point.points)
    return jnp.where(probe == slots, ahead, rows), jnp.minimum(_probes_left(descent), size)


def _learn_gradient(turn: Turn, descent: Descent, told: Told) -> Descent:
    size, score = len(told.points), told.score
    row = indices(2 * turn.dim + 1) - descent.cursor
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
    if size > turn.dim:  # Most batches complete a gradient, and a branch would cost kernels.
        return chosen(complete & ~misled, _start_line_search(turn, descent), descent)
    return jax.lax.cond(
        complete & ~misled, lambda: _start_line_search(turn, descent), lambda: descent
    )


def _start_line_search(turn: Turn, descent: Descent) -> Descent:
    """Compute the gradient from a full set of probes, and the direction of the next line search."""
    box, point, tuning = descent.box, descent.point.points, turn.tuning
    heights = merit(descent.probes, descent.point.score)
    ahead, behind = _neighbours(descent)
    other = jnp.where(descent.central, 1 + descent.moving + descent.slots, 0)
    rise = pick(heights, 1 + descent.slots) - heights[other]
    measured = rise / ((ahead - jnp.where(descent.central, behind, point)) * box.inverse_width)
    gradient = jnp.where(jnp.isfinite(measured), measured, 0)
    step = (point - descent.origin.points) * box.inverse_width
    curvature = descent.curvature.learn(step, gradient - descent.gradient)

    blocked = jnp.where(gradient > 0, point <= box.lower, point >= box.upper)
    free = jnp.isfinite(measured) & ~blocked
    newton = curvature.newton_step(gradient, free, tuning.descent_boldness)
    downhill = jnp.where(free, -gradient, 0)
    steepness = jnp.abs(downhill).max()
    informed = jnp.isfinite(newton).all() & ((newton * downhill).sum() > 0)
    direction = jnp.where(informed, newton, tuning.descent_first_step * (downhill / steepness))
    # A first gradient far above the range of values comes from ripples or noise; 0, from terraces.
    relief = gain(turn.best.score, turn.typical) + gain(turn.best.score, descent.point.score)
    steep = jnp.linalg.norm(downhill / relief) > tuning.descent_roughness
    rough = (descent.pace == 0) & (relief > 0) & (steep | (gradient == 0).all())
    # This spacing balances rounding against the bias of a one-sided difference.
    spacing = jnp.sqrt(resolution(descent.point.score) / curvature.sharpest())
    widest = _widest_spacing(point)
    direction = jnp.where(steepness > 0, direction / jnp.maximum(jnp.abs(direction).max(), 1), 0)
    return descent._replace(
        spacing=jnp.where(spacing < widest, jnp.maximum(spacing, widest / 100), widest),
        origin=descent.point,
        fallback=point,
        gradient=gradient,
        curvature=curvature,
        on_line=jnp.bool_(True),
        direction=direction,
        fall=(downhill * direction).sum(),
        rough=rough,
        finished=(steepness == 0) | rough,
    )


def _along(descent: Descent, length: Array) -> Array:
    step = descent.reach * length * descent.direction * descent.box.width
    return descent.box.clip(descent.point.points + step)


def _propose_line(turn: Turn, descent: Descent) -> tuple[Array, Array]:
    rows = _along(descent, jnp.asarray(LINE_LENGTHS, turn.dtype)[:, None])
    rows = jnp.where(descent.brief, rows[LINE_LENGTHS.index(1)], rows)
    return rows, jnp.where(descent.brief, 1, len(rows))


def _distance(box: Box, point: Array, other: Array) -> Array:
    return jnp.abs((point - other) * box.inverse_width).max()


def _best_length(turn: Turn, descent: Descent, score: Score, winner: Array) -> Array:
    """The step length, by a parabola through three points, or through two and the gradient."""
    base, around = descent.point.score, winner + indices(3)
    places = jnp.asarray([0, *LINE_LENGTHS, np.inf], turn.dtype)
    heights = jnp.concatenate([merit(base, base)[None], merit(score, base), places[-1:]])
    fall = descent.reach * descent.fall
    bend = jnp.maximum(heights[1] - heights[0] + fall, 0)
    by_slope = jnp.minimum(jnp.nan_to_num(0.5 * fall / bend), turn.tuning.descent_stretch)
    by_three = parabola_minimum(pick(places, around), pick(heights, around))
    return jnp.where(descent.brief, by_slope, by_three)


def _learn_line(turn: Turn, descent: Descent, told: Told) -> Descent:
    box, base, score, tuning = descent.box, descent.point, told.score, turn.tuning
    winner = best_index(score)
    found = told.rows.take(winner)
    success = better(found.score, base.score)
    longest = winner == len(LINE_LENGTHS) - 1

    length = _best_length(turn, descent, score, winner)
    # An interpolated point costs an evaluation, so a trial close to it is used instead.
    guessing = success & ~(descent.brief & (jnp.abs(length - 1) < tuning.descent_near_enough))
    point = base.replaced(success, found)

    # A miss shortens the step. Two switch to central differences, and four reset the curvature.
    misses = jnp.where(success, 0, descent.misses + ~descent.brief)
    measure_again = success | (misses == 2) | (misses == 4)
    stride = _distance(box, found.points, base.points)
    pace = jnp.where(success, 0.5 * descent.pace + gain(found.score, base.score), descent.pace)
    hopeless = tuning.descent_patience * pace < gain(turn.best.score, found.score)
    # Finding the best minimum again would cost as much as several new starts.
    near_best = _distance(box, found.points, turn.best.points) < tuning.descent_known_radius
    retracing = near_best & better(turn.record, found.score)
    exhausted = (pace < resolution(found.score)) | (stride < smallest_step(turn.box, found.points))
    reach = jnp.where(success & longest, descent.reach * LINE_LENGTHS[-1], 1)
    shorter = jnp.clip(length, tuning.descent_shortening, 0.5)
    shorter = descent.reach * jnp.where(descent.brief, shorter, 3.0 ** -len(LINE_LENGTHS))
    too_short = longest | (length >= tuning.descent_stretch)
    retries = descent.brief & (shorter > tuning.descent_brief_until)
    return descent._replace(
        point=point._replace(points=jnp.where(guessing, _along(descent, length), point.points)),
        fallback=point.points,
        curvature=descent.curvature.cleared(misses == 4),
        probes=point.score.where(indices(2 * turn.dim + 1) == 0, descent.probes),
        cursor=jnp.where(guessing, 0, jnp.int32(1)),
        on_line=~measure_again,
        brief=jnp.where(success, ~too_short & (not turn.wide), retries),
        reach=jnp.where(measure_again, reach, shorter),
        central=descent.central | (misses == 2),
        misses=misses,
        pace=pace,
        finished=jnp.where(success, hopeless | retracing | exhausted, misses >= 8),
    )


SEARCH = Search(
    name="descent",
    account=Account.DESCENT,
    blank=_blank,
    claim=_claim,
    begin=_begin,
    kinds=(Kind(_propose_gradient, _learn_gradient), Kind(_propose_line, _learn_line)),
    next_kind=lambda turn, descent: descent.on_line,
    is_over=lambda turn, descent: descent.finished | (turn.left <= 0),
)
