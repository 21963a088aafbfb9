"""Control flow, and barriers that steer XLA's fusion and copying on a CPU."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

_Tree = TypeVar("_Tree")


def chosen(condition: Array, first: _Tree, second: _Tree) -> _Tree:
    """`jnp.where` over the leaves of two pytrees, at no cost for the leaves that they share."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)


def update_if(due: Array, update: Callable[[_Tree], _Tree], value: _Tree) -> _Tree:
    """`update(value) if due else value`.

    A `cond` copies what it passes through; a loop that runs at most once does not. On an
    accelerator such a loop would cost a round trip to the host, so there it stays a `cond`.
    """
    update = jax.jit(update, inline=True)  # Traced once for both.

    def loop() -> _Tree:
        return lax.while_loop(
            lambda carry: carry[0], lambda carry: (jnp.array(False), update(carry[1])), (due, value)
        )[1]

    return lax.platform_dependent(
        cpu=loop, default=lambda: lax.cond(due, update, lambda x: x, value)
    )


def materialized(rows: Array) -> Array:
    """`rows` behind a fusion barrier, so that a CPU does not compute them inside their readers.

    The oldest supported JAX drops an `optimization_barrier` too early. No version fuses through a
    scatter, and this one is out of bounds, so it changes nothing.
    """

    def through_a_scatter(rows: Array) -> Array:
        # Constants with a pattern would each be made by a kernel of their own.
        beyond = len(rows) + np.repeat(np.array([[1], [0]], np.int32), rows.ndim, axis=1)
        axes = tuple(range(rows.ndim))
        numbers = lax.ScatterDimensionNumbers((), axes, axes)
        return lax.scatter(rows, beyond, np.array([1, 0], rows.dtype), numbers, mode="drop")

    if not rows.size:
        return rows
    return lax.platform_dependent(rows, cpu=through_a_scatter, default=lambda rows: rows)


def together(arrays: _Tree) -> _Tree:
    """The same arrays, all of one shape, computed and stored by a single kernel on a CPU.

    XLA gives each result its own kernel, unless they come from one reduction. It also recomputes a
    cheap result for each of its readers, but not that of a reduction.
    """
    distinct = {id(leaf): leaf for leaf in jax.tree.leaves(arrays)}
    written = dict(zip(distinct, _from_one_kernel(*distinct.values()), strict=True))
    return jax.tree.map(lambda leaf: written[id(leaf)], arrays)


@jax.jit  # Traced once for each shape.
def _from_one_kernel(*arrays: Array) -> list[Array]:
    def as_maxima() -> list[Array]:
        """Each element's maximum with `lowest`. Paired with itself, divisions would not fuse."""
        nothing = [lowest(array.dtype) for array in arrays]
        widths = [(1, 0, 0)] + [(0, 0, 0)] * arrays[0].ndim
        pairs = [
            lax.pad(lax.expand_dims(array, [0]), least, widths)
            for array, least in zip(arrays, nothing, strict=True)
        ]
        return lax.reduce(pairs, nothing, lambda *sides: list(map(lax.max, *sides)), [0])

    return lax.platform_dependent(cpu=as_maxima, default=lambda: [*arrays])


def lowest(dtype: np.dtype) -> np.ndarray:
    """The lowest value of this type."""
    if jnp.issubdtype(dtype, jnp.integer):
        return np.asarray(np.iinfo(dtype).min, dtype)
    return np.asarray(False if dtype == np.bool_ else -np.inf, dtype)


def overwritten(rows: Array, *parts: Array) -> Array:
    """`rows`, with its first rows replaced by the concatenated `parts`."""
    if len(parts[0]) == len(rows):
        return parts[0]
    # Fused into a concatenation, the parts' computation would be only partly vectorized.
    start = 0
    for part in parts:
        rows = lax.dynamic_update_slice_in_dim(rows, part, start, 0)
        start += len(part)
    # Under `vmap` a choice of branch follows, and fused with that this would not vectorize.
    return materialized(rows)


def after(array: Array, mask: Array) -> Array:
    """`mask`, but on a CPU only once `array` is written.

    XLA copies an array that one operation reads and another updates in place, unless the update
    has to wait for the reader. No number is both below zero and above one, but XLA cannot tell.
    """
    corner = array[(0,) * array.ndim]
    waiting = mask | ((corner < 0) & (corner > 1))
    return lax.platform_dependent(cpu=lambda: waiting, default=lambda: mask)


def on_one_core(looped: Callable[..., Array], whole: Callable[..., Array]) -> Callable[..., Array]:
    """`looped` for a single run on a CPU; the equal `whole` under `vmap` and on accelerators.

    `looped` must hold no constant array: `vmap` of a `cond` batches it, which JAX then refuses.
    """
    single = custom_vmap(looped)

    @single.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        return jax.vmap(whole, [0 if each else None for each in batched])(*arrays), True

    return lambda *arrays: lax.platform_dependent(*arrays, cpu=single, default=whole)
