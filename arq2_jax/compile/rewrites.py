"""Faster forms, on a CPU, of operations in a user's function.

A rewrite returns `None` to keep the original.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.operators.reductions import total
from arq2_jax.operators.trigonometry import PRECISIONS, cosine, sine


def _in_floats(function: Callable[[Array], Array]) -> Callable[..., Array | None]:
    return lambda x, **_: function(jnp.asarray(x)) if jax.typeof(x).dtype in PRECISIONS else None


def _sum(terms: Array, *, axes: tuple[int, ...], **_: Any) -> Array | None:
    return total(terms, *axes) if len(axes) == 1 else None


REWRITES = {lax.sin_p: _in_floats(sine), lax.cos_p: _in_floats(cosine), lax.reduce_sum_p: _sum}
