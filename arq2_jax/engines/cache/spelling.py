"""Pytree structures and static values as JSON, with no class in them but ours and Python's.

What cannot be spelled out whole raises a KeyError, and its program is not kept.
"""

import enum
from typing import Any

import jax
from jax.tree_util import PyTreeDef, default_registry

from arq2_jax.engines.cache import code
from arq2_jax.objective.formula import Formula

_CONTAINERS = {kind.__name__: kind for kind in (tuple, list, dict, type(None))}


def spelled(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return list(map(spelled, value))
    if isinstance(value, tuple):
        return {"tuple": _class_name(type(value)), "items": spelled(list(value))}
    if isinstance(value, enum.Enum):
        return {"enum": code.name_of(type(value)), "name": value.name}
    if isinstance(value, Formula) and value.is_self_contained:
        return {"formula": value.fingerprint}
    if not isinstance(value, PyTreeDef):
        raise KeyError(type(value))
    if (node := value.node_data()) is None:
        return {"leaf": None}
    parts = spelled([node[1], *value.children()])
    return {"node": _class_name(node[0]), "parts": parts}


def read(text: Any) -> Any:
    """The structure of a program's outputs, whose static parts are plain."""
    match text:
        case [*items]:
            return list(map(read, items))
        case {"tuple": "tuple", "items": items}:
            return tuple(read(items))
        case {"leaf": _}:
            return jax.tree.structure(0)
        case {"node": name, "parts": parts}:
            static, *children = read(parts)
            node = _CONTAINERS.get(name) or code.named(name), static
            return PyTreeDef.from_node_data_and_children(default_registry, node, children)
        case dict():
            raise KeyError(text)
    return text


def _class_name(kind: type) -> str:
    return kind.__name__ if kind in _CONTAINERS.values() else code.name_of(kind)
