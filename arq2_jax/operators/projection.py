"""The nearest point of a polyhedron, by Goldfarb and Idnani's dual active-set method.

Any strictly convex quadratic program takes this form once its Hessian is factored. An iteration
costs O(D² + M·D) for M limits, and there are about as many as limits that end up active.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import indices

_EMPTY = -1


class Projection(NamedTuple):
    point: Array
    multipliers: Array  # positive at an upper limit, and negative at a lower one
    broken: Array  # the limits that stay violated, because their price is below their multiplier


class _ActiveSet(NamedTuple):
    point: Array
    free: Array  # projects on the directions that keep the active limits
    inverse: Array  # the pseudo-inverse of their outward normals, with a row for each slot
    held: Array  # per slot, its limit
    sides: Array  # per slot, 1 for an upper limit and -1 for a lower one
    forces: Array  # per slot, its multiplier
    zones: Array  # per limit, 1 or -1 while it is violated, at its price, on that side
    entering: Array  # the limit that is being enforced
    side: Array
    force: Array
    count: Array  # type: ignore[assignment]  # Hides the method of a tuple.


def project(start: Array, normals: Array, lower: Array, upper: Array, prices: Array) -> Projection:
    """Minimize ½|y − start|² + Σ priceᵢ·(how far normalᵢ·y is outside [lowerᵢ, upperᵢ]).

    Prices and limits may be infinite. A limit whose normal is zero is ignored.
    """
    dim, dtype, eps = len(start), start.dtype, float(jnp.finfo(start.dtype).eps)
    lengths = jnp.linalg.norm(normals, axis=1)
    usable = lengths > 0
    lengths = jnp.where(usable, lengths, 1)
    normals, prices = normals / lengths[:, None], prices * lengths
    lower = jnp.where(usable, lower / lengths, -jnp.inf)
    upper = jnp.where(usable, upper / lengths, jnp.inf)
    slots, limits = indices(dim), indices(len(normals))

    def gaps(state: _ActiveSet) -> tuple[Array, Array]:
        """How far each limit is exceeded, above and below. A limit in `zones` is reversed."""
        top = jnp.where(state.zones > 0, jnp.inf, jnp.where(state.zones < 0, lower, upper))
        bottom = jnp.where(state.zones < 0, -jnp.inf, jnp.where(state.zones > 0, upper, lower))
        heights = product(normals, state.point)
        return heights - top, bottom - heights

    def step(state: _ActiveSet) -> _ActiveSet:
        above, below = gaps(state)
        active = state.held != _EMPTY
        # A far start leaves rounding errors behind, and these would hide a small gap.
        drift = jnp.where(
            active, jnp.where(state.sides > 0, above[state.held], below[state.held]), 0
        )
        state = state._replace(point=state.point - product(drift, state.inverse))
        above, below = gaps(state)
        gap = jnp.maximum(above, below).at[jnp.where(active, state.held, len(limits))].set(0)
        chooses = state.entering == _EMPTY
        limit = jnp.where(chooses, jnp.argmax(gap).astype(jnp.int32), state.entering)
        side = jnp.where(chooses, jnp.where(above[limit] > below[limit], 1, -1), state.side)
        force = jnp.where(chooses, 0, state.force)
        done = chooses & ~(gap[limit] > 8 * eps * jnp.abs(state.point).max())

        normal = side * normals[limit]
        along, relief = (
            product(state.free, product(state.free, normal)),
            product(state.inverse, normal),
        )
        square = (along * along).sum()
        to_meet = jnp.where((square > eps**1.4) & ~active.all(), gap[limit] / square, jnp.inf)
        spare = jnp.where(relief > 0, state.forces, prices[state.held] - state.forces)
        to_leave = jnp.where(active & (jnp.abs(relief) > eps), spare / jnp.abs(relief), jnp.inf)
        leaving = jnp.argmin(to_leave)
        ways = jnp.maximum(jnp.stack([to_meet, to_leave[leaving], prices[limit] - force]), 0)
        done |= ~(ways.min() < jnp.inf)
        length, event = jnp.where(done, 0, ways.min()), jnp.where(done, -1, jnp.argmin(ways))
        joins, leaves, pays = event == 0, event == 1, event == 2

        # Both joining and leaving change the two matrices by rank one.
        vector = jnp.where(joins, along, state.inverse[leaving])
        scaled = jnp.where(joins | leaves, vector / (vector * vector).sum(), 0)
        column = jnp.where(joins, relief, product(state.inverse, vector))
        taken, freed = joins & (slots == jnp.argmin(active)), leaves & (slots == leaving)
        inverse = jnp.where(taken[:, None], scaled, state.inverse - jnp.outer(column, scaled))
        turned = jnp.where(pays, limit, state.held[leaving])
        turn = jnp.where(pays, side, (leaves & (relief[leaving] < 0)) * state.sides[leaving])
        forces = jnp.where(taken, force + length, state.forces - length * relief)
        return _ActiveSet(
            point=state.point - length * along,
            free=state.free + jnp.outer(jnp.where(joins, -vector, vector), scaled),
            inverse=jnp.where(freed[:, None], 0, inverse),
            held=jnp.where(taken, limit, jnp.where(freed, _EMPTY, state.held)),
            sides=jnp.where(taken, side, state.sides),
            forces=jnp.where(freed, 0, forces),
            zones=state.zones + (limits == turned) * turn,
            entering=jnp.where(leaves, limit, _EMPTY),
            side=side,
            force=force + length,
            count=jnp.where(done, 0, state.count - 1),
        )

    zero, zeros = jnp.zeros((), dtype), jnp.zeros(dim, dtype)
    state = _ActiveSet(
        point=start,
        free=jnp.eye(dim, dtype=dtype),
        inverse=jnp.zeros((dim, dim), dtype),
        held=jnp.full(dim, _EMPTY, jnp.int32),
        sides=zeros,
        forces=zeros,
        zones=jnp.zeros_like(lower),
        entering=jnp.int32(_EMPTY),
        side=zero,
        force=zero,
        count=jnp.int32(10 * dim + 3 * min(len(normals), 200)),  # Rounding can make it cycle.
    )
    state = lax.while_loop(lambda state: state.count > 0, step, state)
    paid = jnp.where(state.zones != 0, state.zones * prices, 0)
    multipliers = paid.at[state.held].add(state.sides * state.forces)
    return Projection(state.point, multipliers / lengths, state.zones != 0)
