"""Coordinate search: probe each coordinate alone, and then make all the helpful changes at once.

A coordinate gets jumps of all lengths along its axis. Until it has converged, it also gets a close
pair of probes, one on each side, and moves to the minimum of the parabola through them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.methods.plus.common import clearly_better, merit, parabola_minimum, resolution
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import best_index, better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.ranking import count_true, indices

GOLDEN = np.uint32(0x9E3779B9)  # 2³²/φ: its multiples cover a circle as evenly as any can
_MERGES = 2  # The first rows of a batch: `base` and `merged`.


class Coordinates(NamedTuple):
    point: Population  # the best of this turn
    base: Array  # of the next probes; it is evaluated with them
    merged: Array  # the last base with the best probe of each coordinate
    promise: Array  # the value of `merged`, if the gains add up
    margin: Array  # the error that this allows; 0 if the changes are too small to tell
    separable: Array  # whether the gains added up in the last such test
    share: Array  # of the changes that the next base gets; it falls if they interact
    scale: Array  # per coordinate, the distance of the pair, in box widths
    jumps: Array  # per coordinate, how many it has had
    first_axis: Array  # of the next batch, when a batch cannot hold them all
    idle: Array  # probes since the last clear gain


def _blank(turn: Turn) -> Coordinates:
    point, zero, real = turn.best.points, jnp.int32(0), jnp.zeros((), turn.dtype)
    return Coordinates(
        point=turn.best,
        base=point,
        merged=point,
        promise=real,
        margin=real,
        separable=jnp.bool_(False),
        share=real + 1,
        scale=jnp.full_like(point, turn.tuning.coordinates_first_scale),
        jumps=jnp.zeros(turn.dim, jnp.uint32),
        first_axis=zero,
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
    return _blank(turn._replace(best=start))._replace(
        separable=search.separable, jumps=search.jumps, first_axis=search.first_axis
    )


def _is_over(turn: Turn, search: Coordinates) -> Array:
    dried_up = search.idle // turn.dim > turn.tuning.coordinates_patience
    goes_on = search.separable
    if turn.box.centre is not None:  # Far outside the box it is slow, and the next box is wider.
        goes_on &= (jnp.abs(search.point.points - turn.box.centre) <= turn.box.width).all()
    return jnp.where(goes_on, dried_up, turn.left <= 0)


def _layout(turn: Turn) -> tuple[int, int]:
    """The probes per coordinate in one batch, and the coordinates that it covers."""
    room = turn.rows - _MERGES
    depth = min(max(room // turn.dim, 4), 256 if turn.wide else 6, room)
    return depth, min(turn.dim, room // depth)


def _has_pair(turn: Turn, search: Coordinates) -> Array:
    return search.scale > turn.tuning.coordinates_finest * jnp.finfo(turn.dtype).eps ** 0.75


def _probes(turn: Turn, search: Coordinates) -> Array:
    """For every coordinate, the values that it is to take: an array of shape (depth, D)."""
    box, here, paired = turn.box, search.base, _has_pair(turn, search)
    level = indices(_layout(turn)[0])[:, None]
    # Jumps follow a low-discrepancy sequence, which leaves no gaps. A cubic favours short ones.
    number = search.jumps + (level - 2 * paired).astype(jnp.uint32)
    phase = number * GOLDEN + turn.source.fork("jumps").bits(turn.dim)
    share = phase.astype(turn.dtype) * 2.0**-31 - 1
    jumped = here + 0.5 * box.width * share * (
        1 + turn.tuning.coordinates_short_jumps * (share**2 - 1)
    )
    jumped += jnp.where(jumped < box.lower, 1, jnp.where(jumped > box.upper, -1, 0)) * box.width
    step = search.scale * box.width
    if box.whole is not None:  # A shorter step would round to nothing.
        step = jnp.where(box.whole, jnp.maximum(step, 1), step)
    return box.clip(jnp.where(paired & (level < 2), here + (2 * level - 1) * step, jumped))


def _columns(turn: Turn, search: Coordinates) -> Array:
    """Each coordinate's place among those of this batch."""
    return lax.rem(indices(turn.dim) + turn.dim - search.first_axis, jnp.int32(turn.dim))


def _propose(turn: Turn, search: Coordinates) -> tuple[Array, int]:
    moved = _columns(turn, search) == indices(_layout(turn)[1])[:, None]
    probes = jnp.where(moved, _probes(turn, search)[:, None], search.base).reshape(-1, turn.dim)
    rows = jnp.concatenate([search.base[None], search.merged[None], probes])
    return rows, len(rows)


def _learn(turn: Turn, search: Coordinates, told: Told) -> Coordinates:
    tuning, box, (depth, breadth) = turn.tuning, turn.box, _layout(turn)
    here, base, column = search.base, told.score.take(0), _columns(turn, search)
    probed, paired, places = column < breadth, _has_pair(turn, search), _probes(turn, search)
    rows = _MERGES + jnp.minimum(column, breadth - 1) + breadth * indices(depth)[:, None]
    scores = jax.tree.map(lambda field: pick(field, rows.T), told.score)
    choice = best_index(scores)
    found, place = jax.tree.map(lambda field: field[indices(turn.dim), choice], (scores, places.T))
    helped = probed & better(found, base)
    merged = jnp.where(helped, place, here)

    heights = merit(scores, base)
    vertex = parabola_minimum(
        (places[0], here, places[1]), (heights[:, 0], merit(base, base), heights[:, 1])
    )
    changed = jnp.where(probed & paired & ~helped, vertex, merged)
    distance = jnp.abs(changed - here) * box.inverse_width
    jumped = ~paired | (choice >= 2)
    shrunk = tuning.coordinates_shrink * search.scale + 0.5 * distance
    scale = jnp.where(
        helped,
        jnp.where(jumped, tuning.coordinates_after_jump, tuning.coordinates_growth) * distance,
        shrunk,
    )

    surprise = jnp.abs(told.score.value[1] - search.promise)
    separable = jnp.where(search.margin > 0, surprise < search.margin, search.separable)
    leader = told.rows.take(best_index(told.score))
    point = search.point.replaced(~better(search.point.score, leader.score), leader)
    holds = separable | ~better(search.point.score, base)
    share = jnp.where(separable, 1, jnp.minimum(search.share * jnp.where(holds, 2, 0.3), 1))
    taken = turn.stream.fork("merge").uniform(turn.dim, turn.dtype) < share
    gains = jnp.where(helped, gain(found, base), 0).sum()
    margin = 1e-6 * gains + turn.dim * resolution(base)
    telling = (count_true(helped & (distance > 1e-2)) >= 2) & (base.feasible_value < jnp.inf)
    return Coordinates(
        point=point,
        base=jnp.where(holds & taken, changed, point.points),
        merged=merged,
        promise=base.value - gains,
        margin=jnp.where(telling, margin, 0),
        separable=separable,
        share=jnp.maximum(share, 1 / turn.dim),
        scale=jnp.where(probed, jnp.minimum(scale, 0.5), search.scale),
        jumps=search.jumps + (probed * (depth - 2 * paired)).astype(jnp.uint32),
        first_axis=lax.rem(search.first_axis + breadth, jnp.int32(turn.dim)),
        idle=jnp.where(
            clearly_better(leader.score, search.point.score), 0, search.idle + depth * breadth
        ),
    )


SEARCH = Search(
    name="coordinates",
    account=Account.COORDINATES,
    blank=_blank,
    suits=lambda tuning, budget, dim: budget >= tuning.coordinates_least_budget * dim,
    claim=_claim,
    begin=_begin,
    kinds=(Kind(_propose, _learn),),
    is_over=_is_over,
)
