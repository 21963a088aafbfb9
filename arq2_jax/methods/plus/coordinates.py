"""The coordinate branch: change one coordinate at a time, then merge the changes that helped.

Probes alternate between jumps anywhere along an axis and small steps of a learned size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.base import State
from arq2_jax.methods.plus.common import clearly_better, resolution, unevaluated
from arq2_jax.operators.order import Score, best_index, better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.ranking import count_true, indices

MERGED_SHARES = (1.0, 0.4, 0.15, 0.05)  # of the helpful changes, in each row of a merge
FIRST_SCALE = 0.05
GOLDEN = np.uint32(0x9E3779B9)  # 2³²/φ: its multiples cover a circle as evenly as any can


class Coordinates(NamedTuple):
    point: Population
    scale: Array  # per coordinate, of the small steps, in box widths
    sweeps: Array  # over all coordinates, so far
    first_axis: Array  # of the next batch, when a batch cannot hold them all
    changed: Array  # the point with every helpful change made
    promise: Array  # the further gain of `changed`, if the changes add up
    telling: Array  # whether the changes are large enough to show that they do
    merging: Array
    separable: Array  # whether they added up, the last time that it showed
    idle: Array  # probes since the last clear gain


def initial(state: State) -> Coordinates:
    point, zero, no = state.best.points, jnp.int32(0), jnp.bool_(False)
    return Coordinates(
        point=state.best,
        scale=jnp.full_like(point, FIRST_SCALE),
        sweeps=zero,
        first_axis=zero,
        changed=point,
        promise=jnp.zeros((), state.dtype),
        telling=no,
        merging=no,
        separable=no,
        idle=zero,
    )


def begin(state: State, search: Coordinates, start: Array) -> Coordinates:
    """Move to `start`, which the first merge evaluates."""
    return search._replace(
        point=unevaluated(start, state.best.score),
        scale=jnp.where(start == search.point.points, search.scale, FIRST_SCALE),
        changed=start,
        telling=jnp.bool_(False),
        merging=jnp.bool_(True),
        idle=jnp.int32(0),
    )


def _layout(dim: int, size: int) -> tuple[int, int]:
    """The probes per coordinate in one batch, and the coordinates that it covers."""
    return max(2, min(size // dim // 2 * 2, 6)), min(dim, size // 2)


def _axes(state: State, search: Coordinates, size: int) -> Array:
    return (search.first_axis + indices(_layout(state.dim, size)[1])) % state.dim


def propose_probes(state: State, search: Coordinates, size: int) -> tuple[Array, Array]:
    box, point = state.box, search.point.points
    depth, breadth = _layout(state.dim, size)
    shape, axes = (depth // 2, breadth), _axes(state, search, size)
    here, lower, upper, width = (pick(field, axes) for field in (point, *box[:3]))

    # Jumps follow an even sequence, so no gap stays unvisited for long. Cubing favours near ones.
    sweep = search.sweeps + (search.first_axis + indices(breadth) >= state.dim)
    number = (sweep * shape[0] + indices(shape[0])[:, None]).astype(jnp.uint32)
    phase = number * GOLDEN + pick(state.source.fork("jumps").bits(state.dim), axes)
    jumped = here + 0.5 * width * (phase.astype(state.dtype) * 2.0**-31 - 1) ** 3
    jumped += jnp.where(jumped < lower, width, jnp.where(jumped > upper, -width, 0))
    noise = state.stream.fork("steps").normal(shape, state.dtype)
    stepped = here + width * pick(search.scale, axes) * noise

    values = jnp.concatenate([jumped, stepped]).reshape(-1, 1)
    moved = jnp.tile(axes, depth)[:, None] == indices(state.dim)
    rows = box.clip(jnp.where(moved, values, point))
    return state.box.pad(rows, size), jnp.int32(len(rows))


def select_probes(state: State, search: Coordinates, rows: Array, score: Score) -> Coordinates:
    base, dim = search.point, state.dim
    depth, breadth = _layout(dim, len(rows))
    column = (indices(dim) - search.first_axis) % dim
    probed = column < breadth
    candidates = jnp.minimum(column, breadth - 1)[:, None] + breadth * indices(depth)
    choice = best_index(score.take(candidates))
    row = candidates[:, 0] + breadth * choice
    helped = probed & better(score.take(row), base.score)
    changed = jnp.where(helped, rows[row, indices(dim)], base.points)

    distance = jnp.abs(changed - base.points) * state.box.inverse_width
    learned = jnp.where(choice < depth // 2, 0.1 * distance, 0.5 * search.scale + distance)
    shrunk = jnp.where(probed, search.scale * 0.7 ** (depth // 2), search.scale)
    scale = jnp.where(helped, learned, shrunk)

    leader = Population(rows, score).take(best_index(score))
    gains = jnp.where(helped, gain(score.take(row), base.score), 0)
    advanced = search.first_axis + breadth
    return search._replace(
        point=base.replaced(helped.any(), leader),
        # A step that has shrunk to nothing starts over, and so tries every scale again.
        scale=jnp.where(scale < jnp.finfo(state.dtype).eps, FIRST_SCALE, scale),
        sweeps=search.sweeps + (advanced >= dim),
        first_axis=advanced % dim,
        changed=changed,
        promise=gains.sum() - gains.max(),
        telling=count_true(distance > 1e-2) >= 2,
        merging=count_true(helped) >= 2,
        idle=jnp.where(clearly_better(leader.score, base.score), 0, search.idle + depth * breadth),
    )


def propose_merge(state: State, search: Coordinates, size: int) -> tuple[Array, Array]:
    """All helpful changes at once, and random subsets in case that they get in each other's way."""
    shares = jnp.asarray(MERGED_SHARES, jnp.float32)[:, None]
    taken = state.stream.fork("merge").uniform(state.dim) < shares
    rows = jnp.where(taken, search.changed, search.point.points)
    starting = jnp.all(search.changed == search.point.points)
    return state.box.pad(rows, size), jnp.where(starting, 1, jnp.int32(len(rows)))


def select_merge(state: State, search: Coordinates, rows: Array, score: Score) -> Coordinates:
    base = search.point
    leader = Population(rows, score).take(best_index(score.take(slice(len(MERGED_SHARES)))))
    surprise = jnp.abs(gain(score.take(0), base.score) - search.promise)
    adds_up = surprise < 1e-6 * search.promise + state.dim * resolution(base.score)
    return search._replace(
        point=base.replaced(better(leader.score, base.score), leader),
        merging=jnp.bool_(False),
        separable=jnp.where(search.telling, adds_up, search.separable),
    )
