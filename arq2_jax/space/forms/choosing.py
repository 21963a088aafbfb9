"""Detecting the form of the arguments, and the floating type that they imply."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from arq2_jax.space import trees
from arq2_jax.space.forms.box import read_box
from arq2_jax.space.forms.common import Declared, floating_type, has_type
from arq2_jax.space.forms.start import is_start, paths_outside_modules, read_start
from arq2_jax.space.forms.typed import is_space, read_space
from arq2_jax.space.variables import Range, is_variable


def declare(lower: Any, upper: Any, x0: Any, integer: Any, dtype: np.dtype) -> Declared:
    for name, tree in (("upper", upper), ("x0", x0)):
        if is_space(tree):
            raise TypeError(
                f"{name} holds a Real, Integer or Choice; a space goes in lower's place"
            )
    if is_space(lower):
        for name, given in (("upper", upper), ("integer", integer)):
            if given is not None:
                path = next(p for p, leaf in jax.tree.leaves_with_path(lower) if is_variable(leaf))
                raise TypeError(
                    f"{name} cannot be given beside a space: x{keystr(path)} and its other "
                    "variables have their own bounds and types"
                )
        return read_space(lower, x0, dtype)
    if is_start(lower, upper, x0, integer):
        return read_start(lower, upper, x0, integer, dtype)
    if x0 is not None:
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return read_box(lower, upper, x0, integer, dtype)


def natural_dtype(lower: Any, upper: Any, x0: Any = None) -> np.dtype:
    """The floating type, as JAX resolves it, of the bounds, or of a start's variables."""
    if is_space(lower):
        ranges = [leaf for leaf in jax.tree.leaves(lower) if isinstance(leaf, Range)]
        return floating_type([(each.lower, each.upper) for each in ranges])
    return floating_type(x0 if is_start(lower, upper, x0, None) else (lower, upper))


def host_dtype(lower: Any, upper: Any, x0: Any) -> np.dtype:
    """float64, unless x0 is a module: it computes in its own type, and would miss finer steps."""
    if is_space(lower) or not is_start(lower, upper, x0, None):
        return np.dtype(float)
    loose = paths_outside_modules(x0)
    arrays = (
        leaf
        for path, leaf in trees.flatten(x0)[0]
        if path not in loose and isinstance(leaf, jax.Array)
    )
    types = [leaf.dtype for leaf in arrays if has_type(leaf, jnp.floating)]
    return max(types, key=lambda each: each.itemsize, default=np.dtype(float))
