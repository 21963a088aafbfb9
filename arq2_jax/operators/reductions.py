"""Sums and maxima along one short axis.

On a CPU, XLA cuts a plain reduction over more than 32 elements into several passes, or hands it to
a library and splits it over threads. At our sizes that costs ten times the reduction. These forms
give the same result up to the order of the terms, and XLA compiles them as they stand.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.operators.control import lowest

_WIDEST = 32  # XLA leaves a reduction of this many elements whole.
_MOST_FOLDS = 16  # Beyond them its own passes pay.

Combine = Callable[[Array, Array], Array]


def total(array: Array, axis: int = -1) -> Array:
    return _reduce(array, lax.add, 0, axis % array.ndim)


def totals(*vectors: Array) -> list[Array]:
    """The sum of each, in one kernel: a CPU needs them stacked for that, an accelerator apart."""
    return lax.platform_dependent(
        *vectors,
        cpu=lambda *vectors: list(total(jnp.stack(vectors))),
        default=lambda *vectors: [vector.sum() for vector in vectors],
    )


def largest(array: Array, axis: int = -1) -> Array:
    return _reduce(array, lax.max, lowest(array.dtype).item(), axis % array.ndim)


@partial(jax.jit, static_argnums=(1, 2, 3))  # Traced once for each shape.
def _reduce(array: Array, combine: Combine, start: Any, axis: int) -> Array:
    neutral, length = np.asarray(start, array.dtype), array.shape[axis]
    plain = partial(lax.reduce, init_values=neutral, computation=combine, dimensions=(axis,))
    if jnp.issubdtype(array.dtype, jnp.integer) and length > _WIDEST:
        on_cpu = _paired
    elif array.dtype in (np.float32, np.float64) and 1 < length <= _WIDEST * _MOST_FOLDS:
        on_cpu = _folded
    else:
        return plain(array)
    return lax.platform_dependent(
        array, cpu=lambda array: on_cpu(array, combine, neutral, axis), default=plain
    )


def _paired(array: Array, combine: Combine, neutral: np.ndarray, axis: int) -> Array:
    """XLA leaves a reduction of two arrays alone, but vectorizes it only for integers."""
    both = lax.reduce(
        (array, lax.full_like(array, neutral)),
        (neutral, neutral),
        lambda left, right: tuple(map(combine, left, right)),
        (axis,),
    )
    return combine(*both)


def _folded(array: Array, combine: Combine, neutral: np.ndarray, axis: int) -> Array:
    """Combine equal slices element by element, and reduce what is left."""
    length, info = array.shape[axis], np.finfo(array.dtype)
    fewest = -(-length // _WIDEST)
    folds = min(range(fewest, fewest + 3), key=lambda folds: length % folds)
    width = length // folds
    slices = (lax.slice_in_dim(array, n * width, (n + 1) * width, 1, axis) for n in range(folds))
    rest = (lax.index_in_dim(array, n, axis, keepdims=False) for n in range(folds * width, length))
    # Rounding to the type's own precision does nothing, but the library does not know it.
    reduced = lax.reduce(
        functools.reduce(combine, slices),
        neutral,
        lambda left, right: lax.reduce_precision(combine(left, right), info.nexp, info.nmant),
        (axis,),
    )
    return functools.reduce(combine, rest, reduced)
