"""How a flat vector maps to the user's pytree."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any  # a PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype  # of the points that the user sees

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def search_dtype(self) -> np.dtype:
        """Half precision is too coarse for the adaptation, so it is searched in single."""
        return self.dtype if self.dtype.itemsize >= 4 else np.dtype(np.float32)

    def unflatten(self, flat: Any) -> Any:
        """The pytree of a NumPy or JAX array of shape (..., D). Leading axes stay in front."""
        flat = flat.astype(self.dtype)
        ends = itertools.accumulate(map(math.prod, self.shapes))
        leaves = [
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            for shape, end in zip(self.shapes, ends, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def leaf_names(self) -> list[str]:
        """Such as "['weights']", and "" for a plain array."""
        tree = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]

    def name(self, coordinate: int) -> str:
        """A flat coordinate as the user would write it: "x['weights'][1, 0]"."""
        for leaf, shape in zip(self.leaf_names(), self.shapes, strict=True):
            if coordinate < math.prod(shape):
                index = ", ".join(map(str, np.unravel_index(coordinate, shape)))
                return f"x{leaf}[{index}]" if shape else f"x{leaf}"
            coordinate -= math.prod(shape)
        raise IndexError(coordinate)
