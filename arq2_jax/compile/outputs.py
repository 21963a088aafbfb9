"""Checks of what a user's function returns, traced or on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.operators.order import total_violation

BOOLEAN_CONSTRAINTS = (
    "constraints returned booleans; return numbers that are at most 0 where feasible, "
    "such as g(x) - limit for g(x) <= limit"
)
SEVERAL_OBJECTIVES = ". If these are several objectives, use pareto; if residuals, least_squares"
MOST_OBJECTIVES = 5
_MEANINGS = {
    "residuals": ", such as model - data",
    "objectives": ", two to five of them",
    "constraints": ", at most 0 where feasible",
    "equalities": ", near 0 where feasible",
}


def check_real(demand: str, output: Any, size: int | None = None) -> None:
    if isinstance(output, tuple | list):
        shapes = ", ".join(str(getattr(part, "shape", ())) for part in output[:4])
        kind = type(output).__name__
        hint = "; for (value, aux), pass has_aux=True" * (size == 1 and len(output) == 2)
        hint += SEVERAL_OBJECTIVES * (size == 1)
        raise TypeError(
            f"{demand}, got a {kind} of shape ({len(output)},), with parts {shapes}{hint}"
        )
    if not isinstance(output, Array | np.ndarray | np.generic | int | float):
        raise TypeError(f"{demand}, got {type(output).__name__}")
    dtype = getattr(output, "dtype", np.dtype(float))
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{demand}, got {dtype}")
    if size is not None and np.size(output) != size:
        raise ValueError(
            f"{demand}, got shape {np.shape(output)}" + SEVERAL_OBJECTIVES * (size == 1)
        )


def violation_of(constraints: Any) -> Any:
    """The total violation of constraint values that lie along the last axis."""
    if constraints.dtype == bool:
        raise TypeError(BOOLEAN_CONSTRAINTS)
    return total_violation(constraints)


def traced_value(output: Any) -> Array:
    if isinstance(output, tuple | list) and len(output) == 1:
        (output,) = output
    check_real("fun must return one real number", output, size=1)
    return jnp.reshape(output, ())


def parts_of(role: str, output: Any) -> list[Any]:
    """The arrays in what a function returned, whose role is a field of `Terms`."""
    parts = jax.tree.leaves(output, is_leaf=lambda part: part is None)
    if role == "residuals":  # |r|² is the sum of the squares of its two parts.
        parts = [each for x in parts for each in ((x.real, x.imag) if _is_complex(x) else (x,))]
    for part in parts:
        check_real(f"{role} must return real numbers{_MEANINGS[role]}", part)
        if isinstance(part, bool) or getattr(part, "dtype", None) == bool:  # noqa: E721
            refusal = f"{role} returned booleans; return numbers{_MEANINGS[role]}"
            raise TypeError(BOOLEAN_CONSTRAINTS if role == "constraints" else refusal)
    if role == "residuals" and not sum(map(np.size, parts)):
        raise ValueError("residuals returned no numbers")
    return parts


def _is_complex(part: Any) -> bool:
    return isinstance(part, Array | np.ndarray | np.generic | complex) and np.iscomplexobj(part)


def some_of(rows: Any) -> str:
    """The first few of these numbers, for a message."""
    return ", ".join(map(str, rows[:10])) + f" and {len(rows) - 10:,} more" * (len(rows) > 10)


def traced_terms(role: str, output: Any) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts_of(role, output)] or [jnp.zeros(0)])


def traced_violation(output: Any) -> Array:
    return violation_of(traced_terms("constraints", output))


class Objectives:
    """Checks the number of objectives that a function returns, and keeps their names."""

    def __init__(self) -> None:
        self.names: list[str] = []  # empty unless each has one

    def note(self, output: Any, count: int) -> None:
        if not 2 <= count <= MOST_OBJECTIVES:
            remedy = (
                "for one, use minimize" if count < 2 else "combine some, or make them constraints"
            )
            raise ValueError(
                f"fun must return 2 to {MOST_OBJECTIVES} objectives, got {count}; {remedy}"
            )
        paths = [path for path, _ in jax.tree.leaves_with_path(output)]
        named = all(path and not isinstance(path[0], jax.tree_util.SequenceKey) for path in paths)
        if named and len(paths) == count:
            self.names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def check_tolerances(tolerance: Any, count: int) -> None:
    if np.ndim(tolerance) and len(tolerance) != count:
        raise ValueError(
            f"equality_tol must be one number, or one for each of the {count} equalities; got "
            f"{len(tolerance)}"
        )
