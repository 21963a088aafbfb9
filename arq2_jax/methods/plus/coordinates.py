"""Coordinate search: change one coordinate at a time, then merge the changes that helped.

Probes alternate between jumps anywhere along an axis and small steps of a learned size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.plus.common import clearly_better, resolution
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import MERGED_SHARES
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import best_index, better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.ranking import count_true, indices

GOLDEN = np.uint32(0x9E3779B9)  # 2³²/φ: its multiples cover a circle as evenly as any can


class Coordinates(NamedTuple):
    point: Population
    scale: Array  # per coordinate, of the small steps, in box widths
    sweeps: Array  # over all coordinates, so far
    first_axis: Array  # of the next batch, when a batch cannot hold them all
    changed: Array  # the point with every helpful change made
    promise: Array  # the further gain of `changed`, if the changes add up
    telling: Array  # whether the changes are large enough to test for separability
    merging: Array  # whether the next batch combines the changes
    separable: Array  # whether the gains added up in the last such test
    idle: Array  # probes since the last clear gain


def _blank(turn: Turn) -> Coordinates:
    point, zero, no = turn.best.points, jnp.int32(0), jnp.bool_(False)
    return Coordinates(
        point=turn.best,
        scale=jnp.full_like(point, turn.tuning.coordinates_first_scale),
        sweeps=zero,
        first_axis=zero,
        changed=point,
        promise=jnp.zeros((), turn.dtype),
        telling=no,
        merging=no,
        separable=no,
        idle=zero,
    )


def _claim(turn: Turn, search: Coordinates, standing: Standing) -> Claim:
    tuning, dim = turn.tuning, float(turn.dim)
    planned = tuning.coordinates_turn * turn.budget
    # A separable objective may still have several basins, and another start is cheap.
    retries = standing.holds_record & (standing.turns < tuning.coordinates_starts)
    return Claim(
        share=tuning.coordinates_share,
        allowance=jnp.clip(
            planned, tuning.coordinates_shortest * dim, tuning.coordinates_longest * dim
        ),
        urgent=search.separable & ((standing.went_last & standing.new_record) | retries),
    )


def _begin(turn: Turn, search: Coordinates, standing: Standing, fresh: Population) -> Coordinates:
    """Start at a random point, where large gains can show separability; or later at the best."""
    start = chosen((standing.turns == 0) | search.separable, fresh, turn.best)
    same = start.points == search.point.points
    return search._replace(
        point=start,
        scale=jnp.where(same, search.scale, turn.tuning.coordinates_first_scale),
        merging=jnp.bool_(False),
        idle=jnp.int32(0),
    )


def _is_over(turn: Turn, search: Coordinates) -> Array:
    dried_up = search.idle // turn.dim > turn.tuning.coordinates_patience
    goes_on = search.separable
    if turn.box.centre is not None:  # Far outside the box it is slow, and the next box is wider.
        goes_on &= (jnp.abs(search.point.points - turn.box.centre) <= turn.box.width).all()
    return ~search.merging & jnp.where(goes_on, dried_up, turn.left <= 0)


def _layout(dim: int, size: int) -> tuple[int, int]:
    """The probes per coordinate in one batch, and the coordinates that it covers."""
    return max(2, min(size // dim // 2 * 2, 6)), min(dim, size // 2)


def _axes(turn: Turn, search: Coordinates) -> Array:
    return (search.first_axis + indices(_layout(turn.dim, turn.rows)[1])) % turn.dim


def _propose_probes(turn: Turn, search: Coordinates) -> tuple[Array, Array]:
    box, point = turn.box, search.point.points
    depth, breadth = _layout(turn.dim, turn.rows)
    shape, axes = (depth // 2, breadth), _axes(turn, search)
    here, lower, upper, width = (pick(field, axes) for field in (point, *box[:3]))

    # Jumps follow a low-discrepancy sequence, which leaves no gaps. Cubing favours short ones.
    sweep = search.sweeps + (search.first_axis + indices(breadth) >= turn.dim)
    number = (sweep * shape[0] + indices(shape[0])[:, None]).astype(jnp.uint32)
    phase = number * GOLDEN + pick(turn.source.fork("jumps").bits(turn.dim), axes)
    jumped = here + 0.5 * width * (phase.astype(turn.dtype) * 2.0**-31 - 1) ** 3
    jumped += jnp.where(jumped < lower, width, jnp.where(jumped > upper, -width, 0))
    noise = turn.stream.fork("steps").normal(shape, turn.dtype)
    step = width * pick(search.scale, axes) * noise
    if box.whole is not None:  # A shorter step would round to nothing.
        step = jnp.where(pick(box.whole, axes) & (jnp.abs(step) < 1), jnp.sign(noise), step)
    stepped = here + step

    values = jnp.concatenate([jumped, stepped]).reshape(-1, 1)
    moved = jnp.tile(axes, depth)[:, None] == indices(turn.dim)
    rows = box.clip(jnp.where(moved, values, point))
    return rows, jnp.int32(len(rows))


def _learn_probes(turn: Turn, search: Coordinates, told: Told) -> Coordinates:
    base, dim, (rows, score) = search.point, turn.dim, told.rows
    depth, breadth = _layout(dim, turn.rows)
    column = (indices(dim) - search.first_axis) % dim
    probed = column < breadth
    candidates = jnp.minimum(column, breadth - 1)[:, None] + breadth * indices(depth)
    choice = best_index(score.take(candidates))
    row = candidates[:, 0] + breadth * choice
    helped = probed & better(score.take(row), base.score)
    changed = jnp.where(helped, rows[row, indices(dim)], base.points)

    distance = jnp.abs(changed - base.points) * turn.box.inverse_width
    learned = jnp.where(choice < depth // 2, 0.1 * distance, 0.5 * search.scale + distance)
    shrunk = jnp.where(
        probed, search.scale * turn.tuning.coordinates_shrink ** (depth // 2), search.scale
    )
    scale = jnp.where(helped, learned, shrunk)

    leader = Population(rows, score).take(best_index(score))
    gains = jnp.where(helped, gain(score.take(row), base.score), 0)
    advanced = search.first_axis + breadth
    return search._replace(
        point=base.replaced(helped.any(), leader),
        # A step that has shrunk to nothing starts over, and so tries every scale again.
        scale=jnp.where(
            scale < jnp.finfo(turn.dtype).eps, turn.tuning.coordinates_first_scale, scale
        ),
        sweeps=search.sweeps + (advanced >= dim),
        first_axis=advanced % dim,
        changed=changed,
        promise=gains.sum() - gains.max(),
        telling=count_true(distance > 1e-2) >= 2,
        merging=count_true(helped) >= 2,
        idle=jnp.where(clearly_better(leader.score, base.score), 0, search.idle + depth * breadth),
    )


def _propose_merge(turn: Turn, search: Coordinates) -> tuple[Array, Array]:
    """All helpful changes at once, and random subsets of them in case they interact."""
    shares = jnp.asarray(MERGED_SHARES, jnp.float32)[:, None]
    taken = turn.stream.fork("merge").uniform(turn.dim) < shares
    rows = jnp.where(taken, search.changed, search.point.points)
    return rows, jnp.int32(len(rows))


def _learn_merge(turn: Turn, search: Coordinates, told: Told) -> Coordinates:
    base, score = search.point, told.score
    leader = told.rows.take(best_index(score))
    surprise = jnp.abs(gain(score.take(0), base.score) - search.promise)
    adds_up = surprise < 1e-6 * search.promise + turn.dim * resolution(base.score)
    return search._replace(
        point=base.replaced(better(leader.score, base.score), leader),
        merging=jnp.bool_(False),
        separable=jnp.where(search.telling, adds_up, search.separable),
    )


SEARCH = Search(
    name="coordinates",
    account=Account.COORDINATES,
    blank=_blank,
    suits=lambda tuning, budget, dim: budget >= tuning.coordinates_least_budget * dim,
    claim=_claim,
    begin=_begin,
    kinds=(Kind(_propose_probes, _learn_probes), Kind(_propose_merge, _learn_merge)),
    next_kind=lambda turn, search: search.merging,
    is_over=_is_over,
)
