"""Helpers on scores, populations and the box that several searches use."""

import jax
import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.search import Turn
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score, better, gain
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import count_true


def unevaluated(points: Array, like: Score) -> Population:
    """The points with the worst possible score."""
    worst = jax.tree.map(lambda field: jnp.full(points.shape[:-1], jnp.inf, field.dtype), like)
    return Population(points, worst)


def joined(first: Population, second: Population) -> Population:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)


def resized(members: Population, rows: int) -> Population:
    """The first `rows` members, padded with unevaluated copies of the first."""
    missing = max(rows - len(members.points), 0)
    filler = unevaluated(jnp.repeat(members.points[:1], missing, axis=0), members.score)
    return jax.tree.map(lambda own, more: jnp.concatenate([own[:rows], more]), members, filler)


def is_continuous(box: Box) -> Array:
    """Per coordinate, whether a small step changes what the objective sees."""
    continuous = box.inverse_width > 0
    if box.whole is not None:
        continuous &= ~box.whole
    return continuous if box.choice is None else continuous & (box.choice < 0)


def near_bounds(box: Box, points: Array, distance: float) -> Array:
    """The number of free coordinates within `distance` box widths of a bound."""
    gap = jnp.minimum(points - box.lower, box.upper - points) * box.inverse_width
    return count_true((box.lower < box.upper) & (gap < distance))


def faces(turn: Turn) -> Array:
    """The number of bounds that the best point touches."""
    return near_bounds(turn.box, turn.best.points, turn.tuning.face_distance)


def may_search_faces(turn: Turn) -> Array:
    """Whether the best point touches a bound, and the budget allows a long DE turn there."""
    return (faces(turn) > 0) & (turn.remaining > turn.tuning.face_turn_least * turn.dim)


def smallest_step(box: Box, point: Array) -> Array | float:
    """The shortest step that rounding keeps, in box widths. In an open box it shrinks near zero."""
    eps = float(jnp.finfo(point.dtype).eps)
    if box.centre is None:
        return eps
    sizes = jnp.where(box.inverse_width > 0, jnp.abs(point) * box.inverse_width, 1)
    return eps * jnp.clip(sizes.min(), jnp.finfo(point.dtype).tiny / eps**2, 1)


def widest_step(turn: Turn, if_closed: float) -> float:
    """The largest step size, in box widths. In an open box, only overflow sets a limit."""
    return float(jnp.finfo(turn.dtype).max) ** 0.9 if turn.is_open else if_closed


def merit(score: Score, base: Score) -> Array:
    """What a step from `base` should lower: the violation until it is feasible, then the value."""
    if score.violation is None or base.violation is None:
        return score.value
    return jnp.where(base.violation > 0, score.violation, score.value)


def resolution(score: Score) -> Array:
    """The largest change in this score that rounding could explain."""
    return 4 * jnp.finfo(score.value.dtype).eps * jnp.abs(merit(score, score))


def clearly_better(new: Score, old: Score) -> Array:
    """Whether `new` is better by more than the last few digits, or is finite where `old` is not."""
    drop = gain(new, old)
    margin = jnp.finfo(drop.dtype).eps ** -0.2 * resolution(new)
    return better(new, old) & ((drop == 0) | (drop > margin))


def is_flat(top: Score, low: Score) -> Array:
    """Whether a good and a poor point of one sample differ by no more than rounding."""
    spread = gain(top, low)
    return ~better(top, low) | ((spread > 0) & (spread <= resolution(top)))


def is_outclassed(top: Score, low: Score, best: Score, margin: Array | float) -> Array:
    """Whether `top` lags behind `best` by over `margin` times its lead over `low`."""
    spread = gain(top, low)
    return (spread > 0) & (margin * spread < gain(best, top))


def parabola_minimum(
    places: Array | tuple[Array, ...], heights: Array | tuple[Array, ...]
) -> Array:
    """The minimizer of the parabola through three points, or else the middle point."""
    left, right = places[1] - places[0], places[2] - places[1]
    fall, rise = (heights[0] - heights[1]) * right, (heights[2] - heights[1]) * left
    shift = 0.5 * (fall * right - rise * left) / (fall + rise)
    return places[1] + jnp.where((fall >= 0) & (rise >= 0) & jnp.isfinite(shift), shift, 0)
