"""Reading what a host function returned, as checked NumPy numbers."""

import contextlib
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from arq2_jax.compile.outputs import SEVERAL_OBJECTIVES, check_real, parts_of
from arq2_jax.host.missing_rows import MissingRows


def values(output: Any, count: int, vectorized: bool) -> Sequence[float]:
    if count == 1 and isinstance(output, float):
        return (output,)
    demand = "fun must return one real number"
    if vectorized:
        demand += f" for each of the {count} points"
    if isinstance(output, numbers.Real):
        output = float(output)
    elif output is not None and (vectorized or np.iterable(output)):
        with contextlib.suppress(ValueError):  # A ragged tuple is described as it is.
            array = _as_array(output)
            output = output if array.dtype == object else array
    if isinstance(output, np.ndarray | tuple | list):
        shape = output.shape if isinstance(output, np.ndarray) else (len(output),)
        if math.prod(shape) > count:
            kind = "" if isinstance(output, np.ndarray) else f"a {type(output).__name__} of "
            raise (TypeError if kind else ValueError)(
                f"{demand}, got {kind}shape {shape}. For (value, aux), pass has_aux=True"
                + SEVERAL_OBJECTIVES
            )
    check_real(demand, output, size=count)
    if isinstance(output, np.ma.MaskedArray):
        output = output.astype(float).filled(np.nan)
    flat: list[float] = np.ravel(output).tolist()
    return flat


def tables(role: str, output: Any, count: int, vectorized: bool) -> list[np.ndarray]:
    """Each array of an output, with a row for each point."""
    if vectorized and isinstance(output, list) and len(output) == count:
        output = _as_array(output)
    parts = [
        np.asarray(part) if hasattr(part, "to_numpy") else part  # such as a column of pandas
        for part in jax.tree.leaves(output, is_leaf=lambda part: part is None)
    ]
    parts_of(role, parts)
    for part in parts if vectorized else ():
        if np.shape(part)[:1] != (count,):
            raise ValueError(
                f"{role} must return a row for each of the {count} points, "
                f"got shape {np.shape(part)}"
            )
    return [np.asanyarray(part).reshape(count, -1) for part in parts]


def residuals(points: np.ndarray, tables: list[np.ndarray], missing: MissingRows) -> np.ndarray:
    """A row for each point. A complex array gives its real parts, then its imaginary parts."""
    numbers = np.hstack([np.zeros((len(points), 0)), *map(np.ma.getdata, tables)])
    masks = np.hstack(list(map(np.ma.getmaskarray, tables)))
    filled = np.stack(list(map(missing.filled, points, numbers, masks)))
    if not np.iscomplexobj(numbers):
        return filled
    parts = np.hsplit(filled, np.cumsum([table.shape[1] for table in tables[:-1]], dtype=int))
    halves = [
        np.hstack([part.real, part.imag]) if np.iscomplexobj(table) else part.real
        for part, table in zip(parts, tables, strict=True)
    ]
    return np.hstack(halves)


def _as_array(output: Any) -> np.ndarray:
    """As `np.asarray`, but it keeps the masks of a list's items."""
    if isinstance(output, tuple | list) and not all(isinstance(item, float) for item in output):
        items = list(map(_as_array, output))
        if any(map(np.ma.isMaskedArray, items)):
            return np.ma.stack(items)
    return np.asanyarray(output)


def unmasked(table: np.ndarray) -> np.ndarray:
    return np.asarray(
        np.ma.filled(table.astype(float), np.nan) if np.ma.is_masked(table) else table
    )
