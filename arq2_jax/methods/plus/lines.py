"""The search `lines`: a global line search along every axis at once, for a separable objective.

An objective is separable if it is a sum of functions of one coordinate each. The initial population
tests that at no cost. Each axis then keeps all its samples, and gets new ones as in Brent-STEP
(Baudiš and Pošík): at the minimum of a parabola through three neighbours if that promises a gain,
and otherwise in the gap where a better point needs the least curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.methods.plus.common import clearly_better, resolution
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import LINE_DEPTH, LINE_SAMPLES
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import Score, best_index
from arq2_jax.operators.ranking import indices


class Lines(NamedTuple):
    """The samples are of one block of axes, as many as a batch has room for."""

    separable: Array
    base: Array  # the best sample of every axis so far
    record: Score  # the best of the last batch, which `base` must match
    first_axis: Array  # of the block
    places: Array  # (axes, samples), sorted, in box widths from the lower bound; inf if unused
    heights: Array  # above the axis's best sample
    trials: Array  # the places of the next batch
    count: Array  # type: ignore[assignment]  # the samples of each axis
    finished: Array


def crossed(points: Array) -> Array:
    """Random points in which rows 2 and 3 of each test exchange coordinates of rows 0 and 1."""
    for first, part in _tests(points):
        pair = points[first : first + 2]
        points = points.at[first + 2 : first + 4].set(jnp.where(part, pair, pair[::-1]))
    return points


def _tests(points: Array) -> list[tuple[int, np.ndarray]]:
    """Each test's first row, and the coordinates that it keeps. Row 0 is left for a user's x0."""
    axes = np.arange(points.shape[1])
    tests = [(1, axes % 2 == 0), (5, 2 * axes < len(axes))]
    return [test for test in tests if test[0] + 4 <= len(points) and len(axes) > 1]


def _is_separable(turn: Turn) -> Array:
    """Whether no exchange changed the sum of a pair's values, and at least one was evaluated."""
    points, values = turn.population.points, turn.population.score.feasible_value
    intact = (crossed(points) == points).all()
    passed, failed = jnp.bool_(turn.dim == 1), jnp.bool_(False)
    for first, _ in _tests(points):
        four = values[first : first + 4]
        error = jnp.abs(four[0] + four[1] - four[2] - four[3])
        margin = 8 * jnp.finfo(turn.dtype).eps * jnp.abs(four).sum()
        passed |= jnp.ptp(four) > 100 * margin
        failed |= error > margin
    return intact & passed & ~failed & (not turn.is_open)


def _layout(turn: Turn) -> tuple[int, int]:
    """The trials for each axis in a batch, and the axes of a block."""
    depth = min(LINE_DEPTH, turn.rows - 1)
    return depth, min(turn.dim, (turn.rows - 1) // depth)


def _axes(turn: Turn, lines: Lines) -> Array:
    """The last block overlaps the one before it."""
    breadth = _layout(turn)[1]
    return jnp.minimum(lines.first_axis, turn.dim - breadth) + indices(breadth)


def _with_new_block(turn: Turn, lines: Lines) -> Lines:
    """Each axis has the base as its one sample, and gets an even grid of trials."""
    depth, axes = _layout(turn)[0], _axes(turn, lines)
    here = ((lines.base - turn.box.lower) * turn.box.inverse_width)[axes, None]
    places = jnp.where(indices(LINE_SAMPLES) == 0, here, jnp.inf)
    grid = (here + np.arange(1, depth + 1, dtype=turn.dtype) / (depth + 1)) % 1
    return lines._replace(
        places=places,
        heights=jnp.where(places < jnp.inf, 0, places),
        trials=grid,
        count=jnp.int32(1),
    )


def _blank(turn: Turn) -> Lines:
    (base, score), zero = turn.best, jnp.int32(0)
    blank = Lines(_is_separable(turn), base, score, zero, base, base, base, zero, jnp.bool_(False))
    return _with_new_block(turn, blank)


def _claim(turn: Turn, lines: Lines, standing: Standing) -> Claim:
    share = (lines.separable & standing.opening) * turn.tuning.lines_turn
    return Claim(share, turn.tuning.lines_turn * turn.remaining, urgent=True)


def _coordinates(turn: Turn, lines: Lines) -> Array:
    box, axes = turn.box, _axes(turn, lines)[:, None]
    return jnp.clip(
        box.lower[axes] + lines.trials * box.width[axes], box.lower[axes], box.upper[axes]
    )


def _propose(turn: Turn, lines: Lines) -> tuple[Array, Array]:
    moved = (_axes(turn, lines)[:, None] == indices(turn.dim))[:, None]
    rows = jnp.where(moved, _coordinates(turn, lines)[..., None], lines.base).reshape(-1, turn.dim)
    count = jnp.where(lines.first_axis < turn.dim, len(rows) + 1, 1)  # At the end, the base alone.
    return jnp.concatenate([lines.base[None], rows]), count


def next_trials(places: Array, heights: Array, gain: Array, least: Array, count: int) -> Array:
    """For each axis, the places that are most likely to lie `gain` below its best sample.

    The best sample itself is refined for as long as its parabola promises more than `least`.
    """
    # Each end gets a neighbour that mirrors it, so that the gap has its middle on the bound.
    x = jnp.concatenate([-places[:, :1], places], axis=1)
    y = jnp.concatenate([heights[:, :1], heights], axis=1)
    beyond = places == jnp.inf
    after, rise = jnp.where(beyond, 2 - x[:, :-1], places), jnp.where(beyond, y[:, :-1], heights)
    gaps, slopes = after - x[:, :-1], (rise - y[:, :-1]) / (after - x[:, :-1])
    near, far = jnp.sqrt(y[:, :-1] + gain), jnp.sqrt(rise + gain)
    middles = x[:, :-1] + gaps * jnp.clip(near / (near + far), 0.3, 0.7)
    difficulty = jnp.where(gaps > 0, (near + far) / gaps, jnp.inf)

    left, right, low = gaps[:, :-1], gaps[:, 1:], heights[:, :-1]
    bend = (slopes[:, 1:] - slopes[:, :-1]) / (left + right)
    shift = 0.5 * (right - slopes[:, 1:] / bend)
    # Wide neighbours may hide a deeper minimum than the parabola's.
    promise = bend * (shift**2 + left * right) - low
    wanted = (
        (slopes[:, :-1] < 0) & (slopes[:, 1:] > 0) & (promise > jnp.where(low > 0, gain, least))
    )
    stuck = (low > 0) & (jnp.abs(shift) < 0.1 * jnp.maximum(left, right))
    shift = jnp.where(stuck | (shift == 0), 0.25 * jnp.where(right > left, right, -left), shift)

    # A parabola's trial takes the place of the one for the gap in which it lies.
    trials, order = middles, jnp.nan_to_num(difficulty, nan=jnp.inf, posinf=jnp.inf)
    for side, padding in ((shift < 0, (0, 1)), (shift > 0, (1, 0))):
        taken, vertex, height = (
            jnp.pad(each, ((0, 0), padding))
            for each in (wanted & side, places[:, :-1] + shift, low)
        )
        trials, order = (
            jnp.where(taken, vertex, trials),
            jnp.where(taken, -gain / (gain + height), order),
        )
    trials = jnp.take_along_axis(trials, lax.top_k(-order, count)[1], axis=1)
    return jnp.clip(jnp.nan_to_num(trials), 0, 1)


def _learn(turn: Turn, lines: Lines, told: Told) -> Lines:
    (depth, breadth), axes, at_base = _layout(turn), _axes(turn, lines), told.score.take(0)
    found = (told.score.feasible_value[1:] - at_base.value).reshape(breadth, depth)
    drop = jnp.minimum(found.min(axis=1, keepdims=True), 0)
    moved = _coordinates(turn, lines)[indices(breadth), found.argmin(axis=1)]
    base = lines.base.at[axes].set(jnp.where(drop[:, 0] < 0, moved, lines.base[axes]))

    places, heights = lax.sort(
        tuple(
            lax.dynamic_update_slice_in_dim(old, new, lines.count, axis=1)
            for old, new in ((lines.places, lines.trials), (lines.heights, found))
        ),
        num_keys=1,
    )
    heights, count, least = heights - drop, lines.count + depth, resolution(at_base)
    typical = jnp.sqrt(heights).mean(axis=1, where=heights < jnp.inf, keepdims=True) ** 2
    gain = turn.tuning.lines_gain * typical + jnp.finfo(turn.dtype).tiny
    lines = lines._replace(
        base=base,
        record=told.score.take(best_index(told.score)),
        places=places,
        heights=heights,
        trials=next_trials(places, heights, gain, least, depth),
        count=count,
        finished=(lines.first_axis >= turn.dim) | clearly_better(lines.record, at_base),
    )
    affordable = turn.allowance // (breadth * -(-turn.dim // breadth))
    full = count + depth > jnp.minimum(affordable, LINE_SAMPLES - 1)
    following = _with_new_block(turn, lines._replace(first_axis=lines.first_axis + breadth))
    return chosen(full, following, lines)


SEARCH = Search(
    name="lines",
    account=Account.COORDINATES,
    blank=_blank,
    suits=lambda tuning, budget, dim: budget >= tuning.coordinates_least_budget * dim,
    claim=_claim,
    begin=lambda turn, lines, standing, fresh: lines,
    kinds=(Kind(_propose, _learn),),
    is_over=lambda turn, lines: lines.finished,
)
