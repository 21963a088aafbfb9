"""How a flat row maps to the user's pytree."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from arq2_jax.space.kinds import (
    Constant,
    Floats,
    Grid,
    LeafKind,
    Numbers,
    Options,
    OptionsNotArraysError,
)
from arq2_jax.space.trees import Path


class Part(NamedTuple):
    """One leaf, and its place in a row."""

    path: Path
    kind: LeafKind
    shape: tuple[int, ...]
    place: slice

    @property
    def name(self) -> str:
        """Such as "['weights']", and "" for a plain array."""
        return jax.tree_util.keystr(self.path)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a point, and where each of its leaves lies in a row.

    A row holds values: no logarithms, and whole numbers rounded. A choice is one-hot, and a
    variable with a step is its place on its grid.
    """

    structure: Any  # a PyTreeDef
    shapes: tuple[tuple[int, ...], ...]  # (0,) for a constant, and (options,) for a choice
    dtype: np.dtype  # of the points that the user sees
    kinds: tuple[LeafKind, ...] = ()  # empty if every leaf is an array of that type

    @functools.cached_property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def search_dtype(self) -> np.dtype:
        """Half precision is too coarse for the adaptation, so it is searched in single."""
        return self.dtype if self.dtype.itemsize >= 4 else np.dtype(np.float32)

    @functools.cached_property
    def parts(self) -> list[Part]:
        tree = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        places = itertools.starmap(slice, itertools.pairwise(ends))
        kinds = self.kinds or [Floats()] * len(paths)
        return list(map(Part, paths, kinds, self.shapes, places))

    @property
    def variables(self) -> list[Part]:
        return [part for part in self.parts if not isinstance(part.kind, Constant)]

    @property
    def choices(self) -> tuple[tuple[int, int], ...]:
        """Where each choice starts and ends in a row."""
        places = (part.place for part in self.parts if isinstance(part.kind, Options))
        return tuple((place.start, place.stop) for place in places)

    def grids(self) -> dict[int, Grid]:
        """The grid of each coordinate that has one."""
        return {
            at: part.kind.entry(entry)
            for part in self.parts
            if isinstance(part.kind, Grid)
            for entry, at in enumerate(range(part.place.start, part.place.stop))
        }

    def in_steps(self, lengths: Any) -> Any:
        """Lengths in the user's values, such as `scale`, as lengths in a row."""
        steps = np.ones(self.dim)
        for part in self.parts:
            if isinstance(part.kind, Grid) and not part.kind.log:
                steps[part.place] = part.kind.step
        return lengths / steps

    @property
    def is_typed(self) -> bool:
        """Whether it comes from a space of `Real`, `Integer` and `Choice`."""
        return any(isinstance(kind, Numbers | Grid | Options) for kind in self.kinds)

    @functools.cached_property
    def is_flat(self) -> bool:
        """Whether a point is the row itself."""
        is_leaf = jax.tree_util.treedef_is_leaf(self.structure)
        return is_leaf and not self.kinds and self.shapes == ((self.dim,),)

    def unflatten(self, flat: Any, *, arrays: bool = False) -> Any:
        """The pytree of a NumPy or JAX array of shape (..., D). Leading axes stay in front.

        From NumPy, a space's variables come as a host objective gets them, unless `arrays`.
        """
        flat = flat.astype(self.dtype)
        if self.is_flat:
            return flat
        python = isinstance(flat, np.ndarray) and not arrays
        return jax.tree.unflatten(self.structure, [_leaf(p, flat, python) for p in self.parts])

    def per_variable(self, flat: Any) -> Any:
        """Floats in the structure of a point: one for a choice, and None for a constant."""

        def leaf(part: Part) -> Any:
            if isinstance(part.kind, Constant):
                return None
            block = flat[..., part.place].reshape(flat.shape[:-1] + part.shape)
            return block[..., 0] if isinstance(part.kind, Options) else block

        return jax.tree.unflatten(self.structure, map(leaf, self.parts))

    def leaf_names(self) -> list[str]:
        return [part.name for part in self.parts]

    def name(self, coordinate: int) -> str:
        """A flat coordinate as the user would write it: "x['weights'][1, 0]"."""
        for part in self.parts:
            if coordinate < part.place.stop:
                if isinstance(part.kind, Options) or not part.shape:
                    return f"x{part.name}"
                index = np.unravel_index(coordinate - part.place.start, part.shape)
                return f"x{part.name}[{', '.join(map(str, index))}]"
        raise IndexError(coordinate)

    # One row as single values by name, for a table or a command line.

    @functools.cached_property
    def labels(self) -> list[str]:
        """A short name for each leaf, such as "layers[0].weight", and "x" for a plain array."""
        short = [_label(part.path) for part in self.parts]
        return short if len(set(short)) == len(short) else [f"x{p.name}" for p in self.parts]

    @functools.cached_property
    def columns(self) -> list[str]:
        """A name for each single variable: "rate", "kernel", "weights[1,0]", "x[2]"."""
        names = []
        for label, (_, kind, shape, _) in zip(self.labels, self.parts, strict=True):
            if isinstance(kind, Options) or not shape:
                names.append(label)
            else:
                names += [f"{label}[{','.join(map(str, at))}]" for at in np.ndindex(shape)]
        return names

    def by_name(self, row: Any) -> dict[str, Any]:
        """Each of `columns` with its value in one row: a float, an int, or an option."""
        row = np.asarray(row).astype(self.dtype).astype(float)
        values: list[Any] = []
        for part in self.variables:
            if isinstance(part.kind, Options):
                values.append(part.kind.value(row[part.place], python=True))
            else:
                values.extend(_leaf(part, row, python=False).ravel().tolist())
        return dict(zip(self.columns, values, strict=True))

    # A point inside a result, which must be a pytree of arrays to leave `jit`.

    def outline(self) -> "Layout":
        """The layout without its constant arrays, which `dynamic_leaves` has instead."""
        kinds = (Floats() if isinstance(k, Constant) and k.is_array else k for k in self.kinds)
        return dataclasses.replace(self, kinds=tuple(kinds))

    def dynamic_leaves(self, point: Any) -> list[Any]:
        """The leaves of a point, but for constants that are not arrays."""
        leaves = self.structure.flatten_up_to(point)
        return [leaf for leaf, p in zip(leaves, self.parts, strict=True) if not _is_static(p.kind)]

    def from_dynamic_leaves(self, leaves: list[Any]) -> Any:
        given = iter(leaves)
        every = [p.kind.held[0] if _is_static(p.kind) else next(given) for p in self.parts]  # type: ignore[union-attr]
        return jax.tree.unflatten(self.structure, every)

    def as_python(self, point: Any) -> Any:
        """A point indexed out of a NumPy batch, with Python's values as `unflatten` gives them."""
        leaves = self.structure.flatten_up_to(point)
        for at, (leaf, part) in enumerate(zip(leaves, self.parts, strict=True)):
            if isinstance(part.kind, Numbers | Grid) and isinstance(leaf, np.generic):
                leaves[at] = leaf.item()
            elif isinstance(part.kind, Options) and isinstance(leaf, np.generic):
                place = part.kind.find(leaf.item())
                leaves[at] = leaf if place is None else part.kind.held[place]
        return jax.tree.unflatten(self.structure, leaves)


def _is_static(kind: LeafKind) -> bool:
    return isinstance(kind, Constant) and not kind.is_array


def _leaf(part: Part, flat: Any, python: bool) -> Any:
    block = flat[..., part.place].reshape(flat.shape[:-1] + part.shape)
    try:
        return part.kind.value(block, python)
    except (OptionsNotArraysError, ValueError) as error:
        raise type(error)(f"x{part.name}: {error}") from None


def _label(path: Path) -> str:
    text = "".join(
        f"[{key.idx}]"
        if isinstance(key, jax.tree_util.SequenceKey)
        else "." + jax.tree_util.keystr((key,), simple=True)
        for key in path
    )
    return text[1:] if text.startswith(".") else f"x{text}"
