"""A layout as JSON, and back. What is not plain data must be supplied again by the caller."""

import dataclasses
from typing import Any

import jax
import numpy as np

from arq2_jax.space import trees
from arq2_jax.space.forms.typed import options_of
from arq2_jax.space.kinds import Constant, Floats, Grid, LeafKind, Numbers, Options
from arq2_jax.space.layout import Layout
from arq2_jax.space.variables import Choice
from arq2_jax.storage import plain

_HOLDERS: dict[str, type[Constant | Options]] = {"constant": Constant, "options": Options}


def as_json(layout: Layout) -> dict[str, Any]:
    places = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
    return {
        "dtype": layout.dtype.name,
        "tree": _tree_as_json(places),
        "shapes": layout.shapes,
        "kinds": list(map(_kind_as_json, layout.kinds)),
    }


def from_json(saved: dict[str, Any], like: Any) -> Layout:
    shapes, kinds = tuple(map(tuple, saved["shapes"])), saved.get("kinds", [])
    leaves, structure = jax.tree.flatten(_tree_from_json(saved["tree"]) if like is None else like)
    if len(leaves) != len(shapes):  # A list of numbers may have been one array.
        named, structure = trees.flatten(like)
        leaves = [leaf for _, leaf in named]
    if len(leaves) != len(shapes):
        raise ValueError(f"like must have {len(shapes)} leaves, got {len(leaves)}")
    layout = Layout(structure, shapes, np.dtype(saved["dtype"]))
    read = (
        _kind_from_json(kind, shape, leaf, like is not None)
        for kind, shape, leaf in zip(kinds, shapes, leaves, strict=False)
    )
    return dataclasses.replace(layout, kinds=tuple(read))


def _kind_as_json(kind: LeafKind) -> dict[str, Any]:
    if isinstance(kind, Floats):
        return {"floats": None if kind.dtype is None else kind.dtype.name}
    if isinstance(kind, Numbers):
        return {"whole": kind.whole}
    if isinstance(kind, Grid):
        return {"grid": dataclasses.asdict(kind)}
    try:
        held = plain.as_json(kind.held)
    except plain.NotPlainError as error:
        held = {"class": str(error)}
    return {"constant" if isinstance(kind, Constant) else "options": held}


def _kind_from_json(saved: dict[str, Any], shape: Any, like: Any, has_like: bool) -> LeafKind:
    ((form, content),) = saved.items()
    if form == "floats":
        return Floats(None if content is None else np.dtype(content))
    if form == "whole":
        return Numbers(content)
    if form == "grid":
        return Grid(**content | {key: tuple(content[key]) for key in ("lower", "upper", "shape")})
    try:
        return _HOLDERS[form](plain.from_json(content))
    except plain.NotPlainError as error:
        if not has_like:
            raise _needs_like(str(error)) from None
    if form == "constant":
        return Constant((like,))
    options = options_of("like", like.options) if isinstance(like, Choice) else ()
    if (len(options),) != shape:
        raise ValueError(f"like must hold the saved Choice of {shape[0]} options, got {like!r}")
    return Options(options)


def _needs_like(name: str) -> ValueError:
    return ValueError(
        f"the saved variables hold a {name}; pass load(path, like=lower), with the bounds, the "
        "space or the x0 that the run began with"
    )


def _tree_as_json(node: Any) -> Any:
    """Dictionaries, lists and tuples as JSON; any other class by its name alone."""
    if node is None or isinstance(node, int):
        return node
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return {"dict": [[key, _tree_as_json(child)] for key, child in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_tree_as_json(child) for child in node]}
    return {"class": type(node).__name__}


def _tree_from_json(node: Any) -> Any:
    try:
        return plain.from_json(node)
    except plain.NotPlainError as error:
        raise _needs_like(str(error)) from None
