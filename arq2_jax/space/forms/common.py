"""What the three forms share: their result, `Declared`, and the reading of leaves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from arq2_jax.space import trees
from arq2_jax.space.layout import Layout, Part
from arq2_jax.space.trees import as_array, is_array, is_traced, spread


class Declared(NamedTuple):
    """The variables as given. Each list has a flat array per variable leaf, in its own type."""

    layout: Layout
    lows: list[Any]
    highs: list[Any]
    integer: list[Any] | None
    log: list[Any] | None = None
    x0: list[Any] | None = None  # each with a leading axis of points


def floating_type(tree: Any) -> np.dtype:
    floats = [
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(tree)
        if has_type(leaf, jnp.floating) and not getattr(leaf, "weak_type", False)
    ]
    return np.dtype(jnp.result_type(*floats, 0.0))


def has_type(leaf: Any, *kinds: Any) -> bool:
    typed = is_array(leaf) or isinstance(leaf, np.generic)
    return typed and any(jnp.issubdtype(leaf.dtype, kind) for kind in kinds)


def per_variable(name: str, tree: Any, layout: Layout, absent: Any, *kinds: Any) -> list[Any]:
    """A number or a pytree of them, spread over each variable. None stands for `absent`."""
    paths, variables = [part.path for part in layout.parts], layout.variables
    found = trees.entries(name, tree, paths, [part.path for part in variables], inherited=True)
    filled = jax.tree.map(lambda x: absent if x is None else x, found, is_leaf=is_none)
    return [
        spread(name + part.name, as_array(name + part.name, entry, *kinds), part.shape)
        for part, entry in zip(variables, filled, strict=True)
    ]


def is_none(node: Any) -> bool:
    return node is None


def checked_flags(name: str, flags: Any) -> Any:
    if not is_traced(flags) and not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{name} must be booleans, not indices; got {flags}")
    return flags


def as_rows(parts: list[Part], leaves: list[Any], name: str = "x0") -> list[Any]:
    """The leaves of x0, each as (points, coordinates)."""
    several = leaves[0].shape[:1] if leaves[0].ndim > len(parts[0].shape) else ()
    for part, leaf in zip(parts, leaves, strict=True):
        if leaf.shape != several + part.shape or several == (0,):
            raise ValueError(
                f"{name}{part.name} has shape {leaf.shape}; it must have the bounds' shape "
                f"{part.shape}, or that with one leading axis for several points"
            )
    return [leaf.reshape((*(several or (1,)), -1)) for leaf in leaves]
