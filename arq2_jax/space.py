"""The search space: bounds, integer flags and starting points, from pytrees to flat arrays.

Concrete input is handled in NumPy, which compiles nothing, and raises if it is bad. Traced input
is handled in JAX, and a bad one is replaced by something harmless and marked as not valid.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from arq2_jax.runners.layout import Layout


class Space(NamedTuple):
    layout: Layout
    lower: Any
    upper: Any
    integer: Any
    x0: Any
    valid: Any


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> Any:
    return jnp if is_traced(*trees) else np


def checked_dtype(dtype: Any) -> np.dtype:
    try:
        kind = jnp.dtype(dtype)
    except TypeError:
        kind = np.dtype(object)
    if not jnp.issubdtype(kind, jnp.floating) or not 2 <= kind.itemsize <= 8:
        raise TypeError(f"dtype must be a floating type such as jnp.float64, got {dtype!r}")
    return kind


def natural_dtype(lower: Any, upper: Any) -> np.dtype:
    """The bounds' floating type as JAX resolves it."""
    floats = [
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves((lower, upper))
        if jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    return np.dtype(jnp.result_type(*floats, 0.0))


def make_space(lower: Any, upper: Any, x0: Any, integer: Any, dtype: np.dtype) -> Space:
    layout, lows, highs = _matched_bounds(lower, upper, x0, dtype)
    wide_low, wide_high = _flat(lows), _flat(highs)
    xp = array_module(wide_low, wide_high)
    valid = _require(
        xp.isfinite(wide_low) & xp.isfinite(wide_high),
        lambda at: (
            f"bounds must be finite, but {_bounds_at(layout, at, wide_low, wide_high)}; "
            "choose a finite range that holds the minimum"
        ),
    )
    valid = valid & _require(
        wide_low <= wide_high,
        lambda at: (
            f"lower must not exceed upper, but {_bounds_at(layout, at, wide_low, wide_high)}"
            "; swap them"
        ),
    )
    low, high = _narrowed(wide_low, wide_high, layout)
    valid = valid & _require(
        xp.isfinite(low) & xp.isfinite(high),
        lambda at: (
            f"{_bounds_at(layout, at, wide_low, wide_high)}, beyond the range of {dtype}; "
            "pass dtype=jnp.float64"
        ),
    )
    mask = None if integer is None else _integer_mask(integer, layout)
    if mask is not None:
        xp = array_module(low, high, mask)
        low, high = xp.where(mask, xp.ceil(low), low), xp.where(mask, xp.floor(high), high)
        valid = valid & _require(
            low <= high,
            lambda at: (
                f"integer: {_bounds_at(layout, at, wide_low, wide_high)}, with no whole "
                "number between them; widen them"
            ),
        )
    if is_traced(low, high):
        usable = jnp.isfinite(low) & jnp.isfinite(high) & (low <= high)
        low, high = jnp.where(usable, low, 0), jnp.where(usable, high, 0)
    space = Space(layout, low, high, mask, None, valid)
    return space if x0 is None else _with_start(space, x0, wide_low, wide_high)


def _require(holds: Any, complaint: Any) -> Any:
    """Whether all of `holds` is true. If it is concrete and is not, raise at the first index."""
    if is_traced(holds):
        return holds.all()
    if not holds.all():
        raise ValueError(complaint(*map(int, np.unravel_index(np.argmin(holds), holds.shape))))
    return np.True_


def _bounds_at(layout: Layout, at: int, low: Any, high: Any) -> str:
    return f"coordinate {at} ({layout.name(at)}) has lower {low[at]} and upper {high[at]}"


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a scalar, or of a rectangular list or tuple of scalars; else None."""
    if type(node) not in (list, tuple):
        scalar = isinstance(node, numbers.Number) or getattr(node, "shape", None) == ()
        return () if scalar else None
    shapes = set(map(_list_shape, node)) or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(node), *inner)


def _as_array(name: str, leaf: Any, kinds: tuple[Any, ...] = (jnp.floating, jnp.integer)) -> Any:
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


def _arrays(name: str, tree: Any) -> tuple[list[Any], Any]:
    if tree is None:
        raise TypeError(f"{name} must be given: the search needs a finite box")
    named, structure = jax.tree.flatten_with_path(
        tree, is_leaf=lambda node: _list_shape(node) is not None
    )
    return [_as_array(name + jax.tree_util.keystr(path), leaf) for path, leaf in named], structure


def _matched_bounds(
    lower: Any, upper: Any, x0: Any, dtype: np.dtype
) -> tuple[Layout, list[Any], list[Any]]:
    """The layout, and both bounds' leaves broadcast to it."""
    lows, low_structure = _arrays("lower", lower)
    highs, high_structure = _arrays("upper", upper)
    low_scalar, high_scalar = _list_shape(lower) == (), _list_shape(upper) == ()
    if not (low_scalar or high_scalar or low_structure == high_structure):
        raise ValueError(
            f"lower and upper must have the same tree structure, got {low_structure} and "
            f"{high_structure}; only a scalar broadcasts"
        )
    model, structure = (highs, high_structure) if low_scalar else (lows, low_structure)
    if low_scalar and high_scalar and x0 is not None:
        model, structure = _arrays("x0", x0)
    lows, highs = (
        lows * len(model) if low_scalar else lows,
        highs * len(model) if high_scalar else highs,
    )
    shapes = tuple(like.shape or high.shape for like, high in zip(model, highs, strict=True))
    layout = Layout(structure, shapes, dtype)
    for name, low, high in zip(layout.leaf_names(), lows, highs, strict=True):
        if low.shape and high.shape and low.shape != high.shape:
            raise ValueError(
                f"lower{name} has shape {low.shape} and upper{name} has shape {high.shape}; "
                "they must be equal, or one a scalar"
            )
    if layout.dim == 0:
        raise ValueError("lower and upper are empty; there must be at least one variable")
    return layout, _spread(lows, layout), _spread(highs, layout)


def _spread(leaves: list[Any], layout: Layout) -> list[Any]:
    pairs = zip(leaves, layout.shapes, strict=True)
    return [array_module(leaf).broadcast_to(leaf, shape).reshape(-1) for leaf, shape in pairs]


def _flat(leaves: list[Any]) -> Any:
    """Join along the last axis, in the widest floating type at hand."""
    xp = array_module(leaves)
    return xp.concatenate([xp.asarray(leaf, dtype=float) for leaf in leaves], axis=-1)


def _narrowed(low: Any, high: Any, layout: Layout) -> tuple[Any, Any]:
    """The bounds rounded inward to the layout's type, or to the nearest if none lies between."""
    tiny = float(jnp.finfo(layout.dtype).tiny)

    def rounded_up(wide: Any) -> Any:
        xp = array_module(wide)
        near = wide.astype(layout.dtype)
        above = xp.nextafter(near, xp.asarray(np.inf, layout.dtype))
        near = xp.where(near.astype(wide.dtype) < wide, above, near).astype(layout.search_dtype)
        # XLA reads a subnormal number as zero, which may be outside.
        return xp.where((wide > 0) & (near < tiny), tiny, near).astype(layout.search_dtype)

    with np.errstate(over="ignore", invalid="ignore"):
        inner_low, inner_high = rounded_up(low), -rounded_up(-high)
        nearest = low.astype(layout.dtype).astype(layout.search_dtype)
    xp, empty = array_module(low, high), inner_low > inner_high
    return xp.where(empty, nearest, inner_low), xp.where(empty, nearest, inner_high)


def _leaves_like(name: str, tree: Any, layout: Layout, *kinds: Any) -> list[Any]:
    try:
        leaves = layout.structure.flatten_up_to(tree)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must have the tree structure of the bounds, {layout.structure}, "
            f"got {jax.tree.structure(tree)}"
        ) from None
    named = zip(layout.leaf_names(), leaves, strict=True)
    return [_as_array(name + path, leaf, *kinds) for path, leaf in named]


def _integer_mask(integer: Any, layout: Layout) -> Any:
    if _list_shape(integer) == ():
        integer = jax.tree.unflatten(layout.structure, [integer] * len(layout.shapes))
    leaves = _leaves_like("integer", integer, layout, (jnp.bool_, jnp.integer))
    for name, leaf, shape in zip(layout.leaf_names(), leaves, layout.shapes, strict=True):
        if leaf.shape not in ((), shape):
            raise ValueError(
                f"integer{name} must be booleans shaped like the bounds, {shape}, got {leaf.shape}"
            )
        if not is_traced(leaf) and not np.isin(leaf, (0, 1)).all():
            raise ValueError(f"integer{name} must be booleans, not indices; got {leaf}")
    mask = _flat(_spread(leaves, layout)) != 0
    return mask if is_traced(mask) or mask.any() else None


def _with_start(space: Space, x0: Any, wide_low: Any, wide_high: Any) -> Space:
    layout = space.layout
    leaves = _leaves_like("x0", x0, layout)
    several = leaves[0].shape[:1] if leaves[0].ndim > len(layout.shapes[0]) else ()
    for name, leaf, shape in zip(layout.leaf_names(), leaves, layout.shapes, strict=True):
        if leaf.shape != several + shape or several == (0,):
            raise ValueError(
                f"x0{name} has shape {leaf.shape}; it must have the bounds' shape {shape}, or "
                "that with one leading axis for several points"
            )
    wide = _flat([leaf.reshape((*(several or (1,)), -1)) for leaf in leaves])
    with np.errstate(over="ignore"):
        points = wide.astype(layout.dtype).astype(layout.search_dtype)
    inside = (wide >= wide_low) & (wide <= wide_high)
    valid = _require(
        inside | ((points >= space.lower) & (points <= space.upper)),
        lambda row, at: (
            f"x0 must lie inside the bounds, but is {wide[row, at]} where "
            f"{_bounds_at(layout, at, wide_low, wide_high)}; move it inside, or leave x0 out"
        ),
    )
    xp = array_module(points, space.lower, space.integer)
    if space.integer is not None:
        valid = valid & _require(
            ~space.integer | (points == xp.round(points)),
            lambda row, at: (
                f"x0 is {wide[row, at]} at coordinate {at} ({layout.name(at)}), which "
                "is an integer one; round it"
            ),
        )
    points = xp.clip(xp.nan_to_num(points), space.lower, space.upper)
    return space._replace(x0=points, valid=space.valid & valid)
