"""The list of distinct minima, and the test that tells a new one from those on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.plus.common import joined, unevaluated
from arq2_jax.methods.plus.search import Turn
from arq2_jax.operators.box import Box
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import Score, better, gain
from arq2_jax.operators.population import Population
from arq2_jax.operators.random import Shape, Stream
from arq2_jax.operators.ranking import count_true, indices

# From the worse point to the better. The worse one's basin may be far the smaller.
_ALONG = np.array([0.5, 0.75, 0.25, 0.08, 0.02, 0.003])
PROBES = len(_ALONG) + 2  # The other two lie off the line.
BESIDE = 0.02  # box widths, from a minimum to the start that tests for a valley
_SAME = 1e-6  # Points closer than this, or than √ε, are one: a hill between them is rounding.
_LOW_HILL = 0.03  # of the rise off the line
_SPARE = 10  # Minima beyond the answer are kept too, so that they are not sought again.


class Basins(NamedTuple):
    minima: Population  # the best first; unused rows have the worst score
    in_valley: Array  # It stands for all minima of its value.


def empty(like: Population, size: int) -> Basins:
    points = jnp.tile(like.points, (size + _SPARE, 1))
    return Basins(unevaluated(points, like.score), jnp.zeros(len(points), bool))


def count(listed: Basins) -> Array:
    return count_true(listed.minima.score.value < jnp.inf)


def worst(listed: Basins) -> Population:
    return jax.tree.map(lambda field: field[-1], listed.minima)


def favoured(listed: Basins, stream: Stream, shape: Shape) -> Array:
    """Random places in the list, the better ones more often."""
    return (count(listed) * stream.uniform(shape) ** 2).astype(jnp.int32)


def _as_seen(box: Box, points: Array) -> Array:
    """One point for all that the objective cannot tell apart."""
    if box.whole is not None:
        points = jnp.where(box.whole, jnp.round(points), points)
    if box.choice is not None:
        rivals = jnp.where(box.choice == box.choice[:, None], points[..., None, :], -jnp.inf)
        points = jnp.where(
            box.choice >= 0, rivals.argmax(axis=-1) == indices(len(box.lower)), points
        )
    return box.clip(points)


def distances(box: Box, listed: Basins, point: Array) -> Array:
    """In box widths, and +inf for an unused row."""
    steps = (_as_seen(box, listed.minima.points) - _as_seen(box, point)) * box.inverse_width
    return jnp.where(listed.minima.score.value < jnp.inf, jnp.linalg.norm(steps, axis=1), jnp.inf)


def probes(turn: Turn, listed: Basins, point: Population) -> Array:
    """Points between this one and the nearest listed minimum, and two as far away from both."""
    box, gaps = turn.box, distances(turn.box, listed, point.points)
    other = listed.minima.take(gaps.argmin())
    ends = _as_seen(box, point.points), _as_seen(box, other.points)
    start, end = chosen(better(point.score, other.score), ends[::-1], ends)
    noise = turn.stream.fork("off the line").bell((2, turn.dim), turn.dtype)
    reach = 0.5 * jnp.minimum(gaps.min(), 1) / jnp.linalg.norm(noise, axis=1, keepdims=True)
    line = start + _ALONG.astype(turn.dtype)[:, None] * (end - start)
    return box.clip(jnp.concatenate([line, start + reach * noise * box.width]))


def judged(turn: Turn, listed: Basins, point: Population, probed: Score) -> tuple[Basins, Array]:
    """The list with this converged point, and whether it is new and ties with another."""
    values, value, eps = listed.minima.score.value, point.score.value, jnp.finfo(turn.dtype).eps
    gaps = distances(turn.box, listed, point.points)
    nearest, gap = gaps.argmin(), gaps.min()
    rises = probed.feasible_value[:PROBES] - jnp.maximum(value, values[nearest])
    hill, around = rises[: len(_ALONG)].max(), rises[len(_ALONG) :].max()
    relief = gain(point.score, turn.typical)
    rounding = 16 * eps * jnp.abs(value) + jnp.minimum(0.1 * eps * relief, 1e-3 * jnp.abs(around))
    is_same = (gap < max(_SAME, float(eps) ** 0.5)) | ((gap < jnp.inf) & (hill <= rounding))
    ties = jnp.abs(values - value) <= 64 * eps * jnp.abs(value) + max(float(eps), 1e-12) * relief
    # A straight line leaves a curved valley, but only just if its ends are close.
    in_valley = (
        ties[nearest]
        & ~is_same
        & (gap < 3 * BESIDE)
        & (hill < _LOW_HILL * around)
        & (around < jnp.inf)
    )
    in_valley |= (ties & listed.in_valley).any()
    merged = (is_same & (indices(len(values)) == nearest)) | (in_valley & ties)

    minima, marks = listed
    everyone = joined(minima, jax.tree.map(lambda field: field[None], point))
    group = jnp.append(merged, True)
    kept = ~group | (
        indices(len(group)) == jnp.where(group, everyone.score.value, jnp.inf).argmin()
    )
    marks = jnp.append(marks, False) | (group & in_valley)
    everyone = everyone._replace(score=everyone.score.worst_unless(kept))
    order = jnp.argsort(everyone.score.value)[:-1]
    return Basins(everyone.take(order), marks[order]), ties.any() & ~merged.any()
