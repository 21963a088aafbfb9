"""Control flow that spares a CPU the copying of large arrays."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

_Tree = TypeVar("_Tree")


def update_if(due: Array, update: Callable[[_Tree], _Tree], value: _Tree) -> _Tree:
    """`update(value) if due else value`.

    A `cond` copies what it passes through; a loop that turns at most once does not. On an
    accelerator such a loop would cost a round trip to the host, so there it stays a `cond`.
    """

    def loop() -> _Tree:
        return lax.while_loop(
            lambda carry: carry[0], lambda carry: (jnp.array(False), update(carry[1])), (due, value)
        )[1]

    return lax.platform_dependent(
        cpu=loop, default=lambda: lax.cond(due, update, lambda x: x, value)
    )
