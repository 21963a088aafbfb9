"""A space, whose leaves are `Real`, `Integer` and `Choice`."""

import collections
import math
import numbers
from collections.abc import Iterable, KeysView, Mapping, Set, Sized
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from arq2_jax.machine import usable_bytes
from arq2_jax.space import trees
from arq2_jax.space.forms.common import Declared, as_rows, has_type
from arq2_jax.space.kinds import (
    Constant,
    Grid,
    LeafKind,
    Numbers,
    Options,
    is_same_option,
    option_hash,
)
from arq2_jax.space.layout import Layout
from arq2_jax.space.trees import as_array, is_array, is_traced, require, spread
from arq2_jax.space.variables import Choice, Integer, Range, is_variable

# The least that any search holds for each coordinate: 16 arrays the size of a population of 5.
_NUMBERS_PER_COORDINATE = 80


def is_space(tree: Any) -> bool:
    return any(map(is_variable, jax.tree.leaves(tree)))


class _Leaf(NamedTuple):
    kind: LeafKind
    shape: tuple[int, ...]
    low: Any = None
    high: Any = None
    log: bool = False
    whole: bool = False  # in a row


def read_space(space: Any, x0: Any, dtype: np.dtype) -> Declared:
    named, structure = jax.tree.flatten_with_path(space)
    _check_size({f"x{keystr(path)}": leaf for path, leaf in named}, dtype)
    leaves = [_read(f"x{keystr(path)}", leaf, dtype) for path, leaf in named]
    shapes, kinds = tuple(leaf.shape for leaf in leaves), tuple(leaf.kind for leaf in leaves)
    layout = Layout(structure, shapes, dtype, kinds)
    if layout.dim == 0:
        raise ValueError("the space is empty; there must be at least one variable")
    variables = [leaf for leaf in leaves if not isinstance(leaf.kind, Constant)]
    return Declared(
        layout,
        [leaf.low for leaf in variables],
        [leaf.high for leaf in variables],
        [np.full(len(leaf.low), leaf.whole) for leaf in variables],
        [np.full(len(leaf.low), leaf.log) for leaf in variables],
        None if x0 is None else rows_of("x0", x0, layout),
    )


def _check_size(leaves: dict[str, Any], dtype: np.dtype) -> None:
    """Refuse what no search could hold, before any array of that size is made."""
    sizes = {name: _size(name, leaf) for name, leaf in leaves.items()}
    needed = sum(sizes.values()) * _NUMBERS_PER_COORDINATE * max(dtype.itemsize, 4)
    if needed > (room := usable_bytes()):
        name = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"the space has {sum(sizes.values()):,} variables ({sizes[name]:,} in {name}), so a "
            f"search needs at least {needed // 2**30:,} GiB, more than the memory of this machine "
            f"({room / 2**30:,.1f} GiB); use fewer variables"
        )


def _size(name: str, leaf: Any) -> int:
    if isinstance(leaf, Choice):
        is_scalar = is_array(leaf.options) and not leaf.options.ndim
        return len(leaf.options) if isinstance(leaf.options, Sized) and not is_scalar else 0
    return math.prod(_ends(name, leaf)[2]) if isinstance(leaf, Range) else 0


def _read(name: str, leaf: Any, dtype: np.dtype) -> _Leaf:
    if isinstance(leaf, Choice):
        options = options_of(name, leaf.options)
        count = len(options)
        return _Leaf(Options(options), (count,), np.full(count, float(count == 1)), np.ones(count))
    if isinstance(leaf, type) and issubclass(leaf, Range | Choice):
        raise TypeError(f"{name} is the class {leaf.__name__}; call it with its arguments")
    if not isinstance(leaf, Range):
        return _Leaf(Constant((leaf,)), (0,))
    if not isinstance(leaf.log, bool | np.bool_):
        raise TypeError(f"{name}: log must be True or False, got {leaf.log!r}")
    low, high, shape = _ends(name, leaf)
    low, high = spread(f"{name}: lower", low, shape), spread(f"{name}: upper", high, shape)
    whole, log, step = isinstance(leaf, Integer), bool(leaf.log), _step(name, leaf)
    if step is None or (whole and step == 1):
        return _Leaf(Numbers(whole), shape, low, high, log, whole)
    low, high = _grid_ends(name, leaf, low, high, step, dtype)
    grid = Grid(whole, tuple(low.tolist()), tuple(high.tolist()), step, log, shape)
    return _Leaf(grid, shape, np.ravel(grid.first), np.ravel(grid.last), log, whole=True)


def _ends(name: str, leaf: Range) -> tuple[Any, Any, tuple[int, ...]]:
    """A range's lower end, upper end and shape. The ends are not yet broadcast."""
    low = as_array(f"{name}: lower", -np.inf if leaf.lower is None else leaf.lower)
    high = as_array(f"{name}: upper", np.inf if leaf.upper is None else leaf.upper)
    sizes = leaf.shape if isinstance(leaf.shape, tuple | list) else (leaf.shape,)
    if not all(isinstance(size, numbers.Integral) and size >= 0 for size in sizes):
        raise ValueError(f"{name}: shape must be a tuple of sizes, got {leaf.shape!r}")
    shape = tuple(map(int, sizes)) or max(low.shape, high.shape, key=lambda s: (len(s), s))
    return low, high, shape


def _as_written(array: Any) -> np.ndarray:
    """The decimals as written, in float64: float32's 0.1 is 0.1 and not 0.10000000149."""
    array = np.asarray(array)
    return (array.astype(str) if array.dtype == np.float32 else array).astype(float)


def _step(name: str, leaf: Range) -> float | None:
    if leaf.step is None:
        return None
    step = as_array(f"{name}: step", leaf.step)
    if is_traced(step):
        raise TypeError(f"{name}: step cannot be traced; pass a Python number")
    whole = isinstance(leaf, Integer)
    if step.shape or not 0 < step < np.inf or (whole and step % 1):
        wanted = "whole number" if whole else "number"
        raise ValueError(f"{name}: step must be one positive {wanted}, got {leaf.step!r}")
    return float(_as_written(step))


def _grid_ends(
    name: str, leaf: Range, low: Any, high: Any, step: float, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """A grid's ends, checked here because later checks see only places on the grid."""
    if is_traced(low, high):
        raise TypeError(
            f"{name} has a step, so its ends cannot be traced; search an Integer k, and use "
            "lower + k * step"
        )
    given = low, high = _as_written(low), _as_written(high)

    def check(holds: np.ndarray, message: str) -> None:
        ends = "{} has lower {}, upper {} and step {}".format
        require(holds, lambda at: message.format(ends(name, given[0][at], given[1][at], step)))

    check(np.isfinite(low), "a grid starts from a finite lower, but {}")
    check(low <= high, "lower must not exceed upper, but {}; swap them")
    check((low > 0) | (not leaf.log), "a log scale needs positive bounds, but {}")
    info, size = jnp.finfo(dtype), np.maximum(abs(low), np.where(high < np.inf, abs(high), 0))
    remedy = "pass dtype=jnp.float64" if dtype.itemsize < 8 else "shift the variable"
    if isinstance(leaf, Integer):
        most = 2.0 ** (info.nmant + 1)
        check(size <= most, f"{{}}, but {dtype} holds whole numbers only to {most:,.0f}; {remedy}")
        low, high = np.ceil(low), np.floor(high)
        check(low <= high, "{}, with no whole number between its ends; widen them")
    else:
        resolved = step >= np.maximum(2 * float(info.eps) * size, float(info.tiny))
        check(resolved & (size <= float(info.max)), f"{{}}, which {dtype} cannot resolve; {remedy}")
    return low, high


def options_of(name: str, options: Any) -> tuple[Any, ...]:
    """Each option once. A set is refused because its order, and so a seed's run, would vary."""
    unfit = isinstance(options, str | bytes | Set | Mapping) and not isinstance(options, KeysView)
    if unfit or not isinstance(options, Iterable) or iter(options) is options:
        raise TypeError(f"{name}: a Choice takes a list of options, got {repr(options)[:60]}")
    if isinstance(options, np.ndarray | jax.Array) and options.ndim == 1 and not is_traced(options):
        options = options.tolist()
    distinct: list[Any] = []
    by_hash = collections.defaultdict[int, list[Any]](list)
    for option in options:
        similar = by_hash[option_hash(option)]
        if not any(is_same_option(option, other) for other in similar):
            similar.append(option)
            distinct.append(option)
    if any(map(_holds_variable, distinct)):
        raise TypeError(
            f"{name}: an option cannot hold a Real, Integer or Choice. Put that variable beside "
            "the Choice, and ignore it where it does not apply"
        )
    if not distinct:
        raise ValueError(f"{name} is an empty Choice; give it at least one option")
    return tuple(distinct)


def _holds_variable(option: Any) -> bool:
    try:
        return is_space(option)
    except (ValueError, TypeError):  # A dictionary whose keys have no order is no pytree.
        return False


def rows_of(name: str, points: Any, layout: Layout) -> list[Any]:
    """The leaves of one point or of several, in the user's values, as (points, coordinates)."""
    paths, parts = [part.path for part in layout.parts], layout.variables
    given = trees.entries(name, points, paths, [part.path for part in parts], inherited=False)
    leaves = [
        _one_hot(name + part.name, part.kind, leaf, layout.dtype)
        if isinstance(part.kind, Options)
        else as_array(name + part.name, leaf)
        for part, leaf in zip(parts, given, strict=True)
    ]
    return [
        _on_grid(name + part.name, part.kind, rows) if isinstance(part.kind, Grid) else rows
        for part, rows in zip(parts, as_rows(parts, leaves, name), strict=True)
    ]


def _on_grid(name: str, grid: Grid, rows: Any) -> Any:
    """Values as places. A traced one that is not on the grid gives NaN."""
    places = grid.places(rows.reshape(len(rows), *grid.shape)).reshape(rows.shape)
    require(
        places == places,
        lambda row, at: f"{name} is {rows[row, at]}, which is not on its grid, {grid.entry(at)}",
    )
    return places


def _one_hot(name: str, kind: Options, given: Any, dtype: np.dtype) -> Any:
    """An option, or a sequence of them, as one-hot rows. A traced non-option gives NaN."""
    if is_traced(given, kind.held):
        table, given = jnp.asarray(kind.table(dtype)), jnp.asarray(given)
        given = given.astype(table.dtype) if has_type(table, jnp.floating) else given
        same = jnp.expand_dims(given, -table.ndim) == table
        same = same.all(axis=tuple(range(1 - table.ndim, 0)))
        return jnp.where(same.any(axis=-1, keepdims=True), same, jnp.nan)
    places: Any = kind.find(given)
    if places is None and (isinstance(given, list | tuple) or (is_array(given) and given.ndim)):
        places = [kind.find(each) for each in (np.asarray(given) if is_array(given) else given)]
    if places is None or (isinstance(places, list) and (None in places or not places)):
        raise ValueError(
            f"{name} is {repr(given)[:60]}, which is not among its options, "
            f"{repr(list(kind.held))[:80]}"
        )
    return (np.arange(len(kind.held)) == np.asarray(places)[..., None]).astype(float)
