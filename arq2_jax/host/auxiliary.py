"""`has_aux` for a host objective: reading, copying and storing what comes beside the value."""

import contextlib
import copy
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from arq2_jax.host.caller import Caller
from arq2_jax.notices import warn
from arq2_jax.run.steps import Run


def split(output: Any) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        length = f" of length {len(output)}" if isinstance(output, tuple | list) else ""
        raise TypeError(
            f"with has_aux=True, fun must return (value, aux), got {type(output).__name__}{length}"
        )
    return output[0], output[1]


class ValueWithAux(float):
    """A value that has its aux with it."""

    aux: Any


class AuxCaller(Caller):
    """Calls a host objective that returns `(value, aux)`. Its values are `ValueWithAux`."""

    def _read(self, output: Any, points: np.ndarray) -> tuple[Sequence[float], list[Any]]:
        (value, aux), count = split(output), len(points)
        numbers, terms = super()._read(value, points)
        values = list(map(ValueWithAux, numbers))
        for each, own in zip(values, _of_points(aux, count, self.host.vectorized), strict=True):
            each.aux = own
        return values, terms


class StoredAux(NamedTuple):
    """The aux of a host objective, at the points that one run may still end on."""

    by_row: dict[bytes, Any]

    def add(self, rows: np.ndarray, values: Sequence[float]) -> None:
        for row, value in zip(rows, values, strict=True):
            self.by_row[row.tobytes()] = getattr(value, "aux", None)

    def of_best(self, run: Run) -> Any:
        key = np.asarray(run.state.best.points).tobytes()
        if key not in self.by_row and np.asarray(run.state.best.score.value) < np.inf:
            warn(
                "result.aux is None: the best point has its value from f0, or from a checkpoint, "
                "which keeps only aux made of numbers, text and arrays. Call fun at result.x",
                RuntimeWarning,
            )
        return self.by_row.get(key)


def _of_points(aux: Any, count: int, vectorized: bool) -> list[Any]:
    """A copy of each point's aux, since the function may refill its arrays or refit its model."""
    if not vectorized:
        return [_copied(aux)]
    if all(
        np.shape(leaf)[:1] == (count,) and hasattr(leaf, "dtype") for leaf in jax.tree.leaves(aux)
    ):
        return [_copied(jax.tree.map(lambda leaf, at=at: leaf[at], aux)) for at in range(count)]
    if isinstance(aux, list | tuple) and len(aux) == count:
        return list(map(_copied, aux))
    raise ValueError(
        f"a vectorized fun must return aux for each of the {count} points: arrays with that "
        "leading axis, or a list"
    )


def _copied(aux: Any) -> Any:
    """A deep copy, except for the parts that cannot be copied, such as a lock or an open file."""
    shared: dict[int, Any] = {}
    seen: set[int] = set()

    def copied(node: Any) -> Any:
        seen.add(id(node))
        with contextlib.suppress(Exception):
            return copy.deepcopy(node, shared.copy())
        parts = node if isinstance(node, dict | list | tuple) else getattr(node, "__dict__", ())
        if not isinstance(node, ModuleType):
            for part in parts.values() if isinstance(parts, dict) else parts:
                if id(part) not in seen:
                    copied(part)
        with contextlib.suppress(Exception):
            return copy.deepcopy(node, shared.copy())
        return shared.setdefault(id(node), node)

    return copied(aux)


def stacked(of_runs: Sequence[Any]) -> Any:
    """The aux of several runs: a pytree of arrays if they are alike, else an array of objects."""

    def stack(*leaves: Any) -> np.ndarray:
        if all(isinstance(x, np.ndarray | np.generic | Array | int | float) for x in leaves):
            return np.stack(leaves)
        return np.fromiter(leaves, object, len(leaves))

    try:
        return jax.tree.map(stack, *of_runs)
    except (ValueError, TypeError):
        return np.fromiter(of_runs, object, len(of_runs))
