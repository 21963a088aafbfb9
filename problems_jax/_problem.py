"""The `Problem` type: an objective with its box and what is known about it."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

Formula = Callable[[jax.Array], jax.Array]
Table = NDArray[np.float64]
Recipe = tuple[Callable[..., Any], tuple[Any, ...]]

_REMEDY = "Pass dtype=jnp.float64 to minimize, or give it a float64 x under jax.enable_x64(True)."


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An immutable objective to minimize over a box. Call it on one point of shape ``(dim,)``.

    The value is computed in the floating type of the point.

    Attributes:
        name: The name in the catalogue, with a suffix for each wrapper.
        formula: The objective without the checks on its argument.
        lower, upper: The box, as read-only float64 NumPy arrays.
        best_known: The lowest value known, or None where there is none at this dimension.
        best_x: A point whose value is `best_known` or next to it, or None.
        description: One line on what the function is.
        valid_everywhere: The formula also holds outside the box, and is no lower there.
        float32_error: Why float32 values are meaningless. If set, such a call is refused.
        float32_warning: What float32 loses. If set, such a call warns.
    """

    name: str
    formula: Formula
    lower: Table
    upper: Table
    _: KW_ONLY
    best_known: float | None = None
    best_x: Table | None = None
    description: str = ""
    valid_everywhere: bool = False
    float32_error: str | None = None
    float32_warning: str | None = None
    _recipe: Recipe | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        for attribute in ("lower", "upper", "best_x"):
            if (values := getattr(self, attribute)) is not None:
                object.__setattr__(self, attribute, _read_only(values))
        lower, upper = self.lower, self.upper
        if lower.ndim != 1 or lower.size == 0 or lower.shape != upper.shape:
            raise ValueError(
                f"{self.name}: lower and upper must be non-empty vectors of one length, "
                f"got shapes {lower.shape} and {upper.shape}"
            )
        if not np.all(np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)):
            raise ValueError(f"{self.name}: the bounds must be finite, with lower <= upper")
        if (best := self.best_x) is not None and not (
            best.shape == lower.shape and np.all((lower <= best) & (best <= upper))
        ):
            raise ValueError(f"{self.name}: best_x must be one point inside the box")

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.lower.size

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, x: ArrayLike | jax.Array) -> jax.Array:
        point = jnp.asarray(x)
        if point.shape != (self.dim,):
            raise ValueError(
                f"{self.name} takes one point of shape ({self.dim},), got shape {point.shape}. "
                "Use jax.vmap(problem) for a batch, and get(name, dim) for another dimension."
            )
        if jnp.iscomplexobj(point):
            raise TypeError(f"{self.name} takes real numbers, got {point.dtype}")
        if not jnp.issubdtype(point.dtype, jnp.floating):
            point = point.astype(float)
        if point.dtype != np.float64:
            self._check_precision(point.dtype)
        # In a trace the operations stay at the caller's level, where they can be rewritten.
        if isinstance(point, jax.core.Tracer):
            return self.formula(point)
        return self._compiled(point)

    @cached_property
    def _compiled(self) -> Formula:
        return jax.jit(self.formula)

    def _check_precision(self, dtype: np.dtype) -> None:
        subject = f"{self.name} (dim {self.dim})"
        if self.float32_error:
            raise TypeError(f"{subject} cannot work in {dtype}: {self.float32_error}. {_REMEDY}")
        if self.float32_warning:
            message = f"{subject} is inexact in {dtype}: {self.float32_warning}. {_REMEDY}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim}, best_known={self.best_known})"

    def __reduce__(self) -> Recipe:
        if self._recipe is not None:
            return self._recipe
        return partial(
            Problem, **{f.name: getattr(self, f.name) for f in fields(self) if f.init}
        ), ()


def with_recipe(problem: Problem, build: Callable[..., Problem], *args: Any) -> Problem:
    """Make `problem` travel to other processes as the call ``build(*args)``.

    Its formula is a closure, which cannot be sent; and a worker that rebuilds it through a cache
    gets the same object each time, so it compiles once.
    """
    object.__setattr__(problem, "_recipe", (build, args))
    return problem


def _read_only(values: ArrayLike) -> Table:
    array = np.asarray(values, dtype=np.float64)
    # Backed by bytes, so the write flag cannot be turned back on.
    return np.frombuffer(array.tobytes(), dtype=np.float64).reshape(array.shape)
