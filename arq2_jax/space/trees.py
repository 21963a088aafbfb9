"""Reading the user's pytrees. Concrete input stays in NumPy, which compiles nothing."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Path = tuple[Any, ...]
REALS = (jnp.floating, jnp.integer)
FLAGS = (jnp.bool_, jnp.integer)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> Any:
    return jnp if is_traced(*trees) else np


def is_array(node: Any) -> bool:
    return isinstance(node, np.ndarray | jax.Array)


def require(holds: Any, message: Callable[..., str]) -> Any:
    """Whether all of `holds` is true. If it is concrete and is not, raise at the first index."""
    if is_traced(holds):
        return holds.all()
    if not holds.all():
        raise ValueError(message(*map(int, np.unravel_index(np.argmin(holds), holds.shape))))
    return np.True_


def list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a scalar, or of a rectangular list or tuple of scalars; else None."""
    if type(node) not in (list, tuple):
        scalar = isinstance(node, numbers.Number) or (
            isinstance(node, np.ndarray | np.generic | jax.Array) and node.shape == ()
        )
        return () if scalar else None
    shapes = set(map(list_shape, node)) or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(node), *inner)


def flatten(tree: Any) -> tuple[list[tuple[Path, Any]], Any]:
    """The leaves with their paths, and the structure. A list of numbers is one leaf."""
    return jax.tree.flatten_with_path(tree, is_leaf=lambda node: list_shape(node) is not None)


def as_array(name: str, leaf: Any, kinds: tuple[Any, ...] = REALS) -> Any:
    if np.ma.is_masked(leaf):
        leaf = np.where(leaf.mask, np.nan, leaf.data)
    try:
        array = array_module(leaf).asarray(leaf)
        if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):
            array = array.astype(float)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in kinds):
        wanted = "booleans" if jnp.bool_ in kinds else "real numbers"
        raise TypeError(f"{name} must hold {wanted}, got {repr(leaf)[:60]}")
    return array


def spread(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    """An array broadcast to a variable's shape, and made flat."""
    try:
        return array_module(array).broadcast_to(array, shape).reshape(-1)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the variable's, {shape}"
        ) from None


def joined(leaves: Sequence[Any]) -> Any:
    """Join along the last axis, in the widest floating type available."""
    xp = array_module(leaves)
    return xp.concatenate([xp.asarray(leaf, dtype=float) for leaf in leaves], axis=-1)


def entries(
    name: str, tree: Any, paths: Sequence[Path], wanted: Sequence[Path], *, inherited: bool
) -> list[Any]:
    """What `tree` holds at each of the `wanted` paths. It may leave out the other `paths`.

    If `inherited`, one entry may stand for a whole branch.
    """
    known = set(paths)
    found = dict(
        jax.tree.leaves_with_path(
            tree, is_leaf=lambda path, node: node is None or path in known, is_leaf_takes_path=True
        )
    )
    branches = {path[:length] for path in paths for length in range(len(path) + 1)}
    for path, entry in found.items():
        if path not in branches and entry is not None:
            raise ValueError(f"{name}{jax.tree_util.keystr(path)} matches no variable")

    def entry_for(path: Path) -> Any:
        for length in range(len(path), -1 if inherited else len(path) - 1, -1):
            if path[:length] in found:
                return found[path[:length]]
        raise ValueError(f"{name} has no entry for x{jax.tree_util.keystr(path)}")

    return [entry_for(path) for path in wanted]
