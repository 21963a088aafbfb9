"""Converting the data that JAX does not accept: masked arrays and pandas objects."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def is_pandas(leaf: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame | pandas.Index)


@jax.tree_util.register_pytree_node_class
class Columns:
    """A data frame while it is traced: its columns by name, or all of them as a matrix."""

    def __init__(self, by_name: dict[Any, Any]) -> None:
        self._by_name = by_name

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self._by_name.values()), tuple(self._by_name)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: list[Any]) -> "Columns":
        return cls(dict(zip(names, columns, strict=True)))

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return jnp.column_stack([self._by_name[each] for each in name])
        return self._by_name[name]

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_by_name", {}):
            return self._by_name[name]
        raise AttributeError(f"a traced data frame has columns alone, and none is named {name!r}")

    def __len__(self) -> int:
        return len(next(iter(self._by_name.values())))

    def __jax_array__(self) -> Array:
        return self[list(self._by_name)]

    def __matmul__(self, other: Any) -> Array:
        return self.__jax_array__() @ other


def without_pandas(leaf: Any) -> Any:
    """A column of numbers as an array, with NaN for what is missing, and a frame as `Columns`."""
    if not is_pandas(leaf):
        return leaf
    if leaf.ndim == 2:
        return Columns({name: without_pandas(column) for name, column in leaf.items()})
    if leaf.dtype.kind not in "biufc":
        return leaf
    if leaf.hasnans and leaf.dtype.kind in "biu":
        return leaf.to_numpy(float, na_value=np.nan)
    return leaf.to_numpy()


def masks_in(tree: Any) -> list[np.ndarray]:
    leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ma.MaskedArray))
    return [np.ma.getmaskarray(leaf) for leaf in leaves if np.ma.is_masked(leaf)]


def zero_where_masked(residuals: Array, masks: list[Array]) -> Array:
    """Set to zero the NaN residuals of masked rows: a masked entry reaches the function as NaN.

    A NaN in any other row stays, or the search could lower the sum by making more of them.
    """
    masked = jnp.zeros(residuals.shape, bool)
    for mask in masks:
        shared = min(mask.ndim, residuals.ndim)
        if shared and mask.shape[:shared] == residuals.shape[:shared]:
            rows = mask.any(axis=range(shared, mask.ndim))
            masked |= rows.reshape(rows.shape + (1,) * (residuals.ndim - shared))
    return jnp.where(masked & jnp.isnan(residuals), 0, residuals)
