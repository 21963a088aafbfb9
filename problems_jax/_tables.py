"""Constants of the problems: loaded on demand, kept in NumPy, and cast where they are used."""

import json
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from problems_jax._problem import Table


def load(name: str) -> dict[str, Any]:
    """Read ``data/<name>.json``."""
    file = resources.files("problems_jax") / "data" / f"{name}.json"
    return json.loads(file.read_text(encoding="utf-8"))


def best(name: str, value: float, *, applies: bool = True) -> dict[str, Any]:
    """The `Problem` fields for a best value and its stored point; none at another dimension."""
    return {"best_known": value, "best_x": load("best_points")[name]} if applies else {}


def cube(dim: int, low: float, high: float) -> tuple[Table, Table]:
    """The bounds of [low, high]^dim."""
    return np.full(dim, float(low)), np.full(dim, float(high))


def like(x: jax.Array, table: ArrayLike) -> jax.Array:
    """`table` in the type of `x`, so that a float64 constant never widens a float32 point."""
    return jnp.asarray(np.asarray(table, dtype=x.dtype))
