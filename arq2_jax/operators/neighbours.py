"""Nearest neighbours within given pools, for restricted tournament replacement."""

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.operators.control import on_one_core
from arq2_jax.operators.population import pick
from arq2_jax.operators.ranking import count_before, count_true, true_places
from arq2_jax.operators.reductions import largest, total

_WORTH_SKIPPING = 32  # From this many coordinates on, a row costs more than choosing it does.
_BLOCK = 4


def nearest(
    trials: Array, points: Array, pools: Array, inverse_width: Array, wanted: Array
) -> Array:
    """For each row of `pools`, the index in it whose point is nearest to that trial, in box widths.

    A trial that is not `wanted` may get any member of its pool. Trials without a pool are ignored.
    """
    given = trials, points, pools, inverse_width, wanted
    if trials.shape[1] < _WORTH_SKIPPING:
        return _for_all(*given)
    return on_one_core(_for_the_wanted, _for_all)(*given)


def _for_all(trials: Array, points: Array, pools: Array, inverse_width: Array, *_: Array) -> Array:
    # A short sum is not vectorized, and runs faster with the trials innermost.
    axis = 0 if trials.shape[1] < 36 else 1
    trials, pools = trials[: len(pools)], jnp.moveaxis(pools, 1, axis)
    gaps = (pick(points, pools) - jnp.expand_dims(trials, axis)) * inverse_width
    distances = total(gaps * gaps, -1)

    def in_two_passes() -> Array:
        """`argmin` would branch on each candidate, and be mispredicted."""
        shortest = -jnp.expand_dims(largest(-distances, axis), axis)
        return jnp.where(distances > shortest, 0, pools).max(axis)

    def in_one_pass() -> Array:
        place = jnp.expand_dims(lax.argmin(distances, axis, jnp.int32), axis)
        return jnp.take_along_axis(pools, place, axis, mode="promise_in_bounds").squeeze(axis)

    return lax.platform_dependent(cpu=in_two_passes, default=in_one_pass)


def _for_the_wanted(
    trials: Array, points: Array, pools: Array, inverse_width: Array, wanted: Array
) -> Array:
    blocks = -(-len(pools) // _BLOCK)
    queue = true_places(wanted, blocks * _BLOCK).reshape(blocks, _BLOCK)

    def add_block(block: Array, found: Array) -> Array:
        rows = pick(queue, block)
        own = _for_all(pick(trials, rows), points, pick(pools, rows), inverse_width)
        return lax.dynamic_update_index_in_dim(found, own, block, 0, allow_negative_indices=False)

    needed = (count_true(wanted) + _BLOCK - 1) // _BLOCK
    found = lax.fori_loop(jnp.int32(0), needed, add_block, queue)
    return jnp.where(wanted, pick(found.ravel(), count_before(wanted)), pools[:, 0])
