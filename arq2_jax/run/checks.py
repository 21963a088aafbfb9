"""Checks of single arguments. Each takes the argument's name, for its error message."""

import math
import numbers
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from arq2_jax.space.trees import is_traced

LARGEST_BUDGET = 2**31 - 1


def number(name: str, value: Any, least: float = -math.inf) -> float:
    """A concrete real number that is not NaN."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced; pass a Python number")
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not value >= least:  # type: ignore[operator]
        demand = "a number" if least == -math.inf else f"at least {least}"
        raise ValueError(f"{name} must be {demand}, got {value}")
    return float(value)


def count(name: str, value: Any, least: int, most: int = LARGEST_BUDGET) -> int:
    real = number(name, value, least)
    if real > most or real % 1:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, got {value}")
    return int(real)


def tolerances(name: str, value: Any) -> Any:
    """A number or a flat array, as an array. It may be traced."""
    array: Any = jax.numpy.asarray(value) if is_traced(value) else np.array(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        raise TypeError(f"{name} must be a number or a flat array of them, got {value!r}")
    if not is_traced(array) and not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be finite and at least 0, got {value}")
    return array


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {type(value).__name__}")
    return value


def file(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {value!r}")
    if Path(value).is_dir():
        raise ValueError(f"{name} must name a file, but {str(value)!r} is a folder")
    return Path(value)


def traced_scalar(name: str, value: Any) -> Any:
    if not isinstance(value, jax.Array) or value.shape:
        shape = jax.numpy.asarray(value).shape
        raise ValueError(f"{name} must be one number, got shape {shape}")
    return value
