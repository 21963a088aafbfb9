"""Basin hopping's random move, which `polish` and the descents of ARQ2+ share."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from arq2_jax.operators.box import Box
from arq2_jax.operators.random import Stream


def hop(stream: Stream, box: Box, minimum: Array, reach: Array, share: ArrayLike = 1) -> Array:
    """A start about `reach` box widths from `minimum`, in that `share` of the coordinates."""
    moved = stream.fork("moved").coin(share, len(minimum))
    away = box.reflect(box.scatter_around(stream.fork("hop"), minimum, reach))
    return jnp.where(moved, away, minimum)
