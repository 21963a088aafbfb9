"""A start: the floating leaves of `x0` are the variables."""

import numbers
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from arq2_jax.notices import warn
from arq2_jax.space import trees
from arq2_jax.space.forms.common import (
    Declared,
    checked_flags,
    floating_type,
    has_type,
    is_none,
    per_variable,
)
from arq2_jax.space.kinds import Constant, Floats, LeafKind
from arq2_jax.space.layout import Layout
from arq2_jax.space.trees import FLAGS, as_array, is_array, is_traced, list_shape


def is_start(lower: Any, upper: Any, x0: Any, integer: Any) -> bool:
    """Whether x0 is a start. If not, the bounds give the layout, or all leaves are variables."""
    if x0 is None:
        return False
    if not all(_is_real(leaf) for leaf in jax.tree.leaves(x0)):
        return True
    if all(bound is None or list_shape(bound) == () for bound in (lower, upper)):
        unbounded = (
            b is None or (not is_traced(b) and b in (-np.inf, np.inf)) for b in (lower, upper)
        )
        return integer is None and any(unbounded)
    return any(
        bound is not None and _count_none(bound) > _count_none(x0) for bound in (lower, upper)
    )


def _count_none(tree: Any) -> int:
    return sum(map(is_none, jax.tree.leaves(tree, is_leaf=is_none)))


def _is_real(leaf: Any) -> bool:
    if is_array(leaf) or isinstance(leaf, np.generic):
        return has_type(leaf, *trees.REALS) or leaf.dtype == object
    array_like = hasattr(leaf, "__array__") or isinstance(leaf, range)
    return array_like or (isinstance(leaf, numbers.Real) and not isinstance(leaf, bool))


def read_start(lower: Any, upper: Any, x0: Any, integer: Any, dtype: np.dtype) -> Declared:
    leaves, structure, searched = _start_leaves(x0)
    arrays = [as_array(f"x0{keystr(path)}", leaf) for path, leaf in searched.items()]
    # A module of mixed precision keeps it. Rounding could take a leaf across a bound, though.
    keeps_types = lower is None and upper is None and dtype == floating_type(x0)
    kinds: list[LeafKind] = []
    for path, leaf in leaves:
        narrow = (
            keeps_types and has_type(leaf, jnp.floating) and leaf.dtype.itemsize < dtype.itemsize
        )
        kinds.append(
            Floats(leaf.dtype if narrow else None) if path in searched else Constant((leaf,))
        )
    found = iter(arrays)
    shapes = tuple(next(found).shape if path in searched else (0,) for path, _ in leaves)
    layout = Layout(structure, shapes, dtype, () if set(kinds) == {Floats()} else tuple(kinds))
    if layout.dim == 0:
        raise ValueError(f"x0 has no floating arrays or numbers to search, got {repr(x0)[:60]}")
    flags = None if integer is None else per_variable("integer", integer, layout, False, FLAGS)
    return Declared(
        layout,
        per_variable("lower", lower, layout, -np.inf),
        per_variable("upper", upper, layout, np.inf),
        flags and [checked_flags("integer", each) for each in flags],
        x0=[array.reshape(1, -1) for array in arrays],
    )


def _start_leaves(x0: Any) -> tuple[list[tuple[trees.Path, Any]], Any, dict[trees.Path, Any]]:
    """The leaves, the structure, and those leaves that are variables.

    The variables are the floating arrays, and Python's floats unless they are a module's settings.
    If there are none of either, the whole numbers are variables, so that `x0=[0, 0]` works.
    """
    has_arrays = any(is_array(x) and has_type(x, jnp.floating) for x in jax.tree.leaves(x0))
    loose = paths_outside_modules(x0) if has_arrays else None

    def is_floating(path: trees.Path, leaf: Any) -> bool:
        if is_array(leaf) or isinstance(leaf, np.generic):
            return has_type(leaf, jnp.floating)
        if list_shape(leaf) is None:
            return _is_real(leaf)  # Such as a pandas Series.
        items = jax.tree.leaves(leaf)
        in_module = loose is not None and path not in loose
        return any(
            has_type(x, jnp.floating) or (isinstance(x, float) and not in_module) for x in items
        )

    leaves, structure = trees.flatten(x0)
    state = _paths_of_state(x0)
    searched = {p: leaf for p, leaf in leaves if p not in state and is_floating(p, leaf)}
    whole = {
        path: leaf
        for path, leaf in leaves
        if path not in searched and (items := jax.tree.leaves(leaf)) and all(map(_is_real, items))
    }
    if searched and whole and not has_arrays:
        warn(
            f"x0{keystr(next(iter(whole)))} holds whole numbers, so it is a constant; write it "
            "with floats to have it searched, or move it to args",
        )
    return leaves, structure, searched or whole


def _paths_of_state(tree: Any) -> set[trees.Path]:
    """What Flax NNX keeps beside its parameters, such as a batch norm's running statistics."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return set()
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, nnx.Variable))
    if not any(isinstance(node, nnx.Param) for _, node in nodes):
        return set()
    return {
        path + inner
        for path, node in nodes
        if isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)
        for inner, _ in jax.tree.leaves_with_path(node)
    }


def paths_outside_modules(tree: Any) -> set[trees.Path]:
    def is_leaf(node: Any) -> bool:
        return list_shape(node) is not None or not isinstance(node, Mapping | list | tuple)

    return {path for path, _ in jax.tree.leaves_with_path(tree, is_leaf=is_leaf)}
