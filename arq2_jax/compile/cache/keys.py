"""Pytree structures and static values as JSON, for a key. Their classes must be ours or Python's.

A value that JSON cannot describe in full raises a KeyError, and its program is not cached.
"""

import enum
from typing import Any

from jax.tree_util import PyTreeDef

from arq2_jax.compile.cache import code
from arq2_jax.compile.formula import Formula

_CONTAINERS = (tuple, list, dict, type(None))


def as_json(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return list(map(as_json, value))
    if isinstance(value, tuple):
        return {"tuple": _class_name(type(value)), "items": as_json(list(value))}
    if isinstance(value, enum.Enum):
        return {"enum": code.name_of(type(value)), "name": value.name}
    if isinstance(value, Formula) and value.is_self_contained:
        return {"formula": value.fingerprint}
    if not isinstance(value, PyTreeDef):
        raise KeyError(type(value))
    if (node := value.node_data()) is None:
        return {"leaf": None}
    parts = as_json([node[1], *value.children()])
    return {"node": _class_name(node[0]), "parts": parts}


def _class_name(kind: type) -> str:
    return kind.__name__ if kind in _CONTAINERS else code.name_of(kind)
