"""SciPy's bounds, constraints and ways of calling a function, on rows of points."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from arq2_jax.runners.host import Caller, host
from arq2_jax.runners.layout import Layout


def lower_and_upper(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, Bounds):
        lower, upper = np.broadcast_arrays(np.asarray(bounds.lb, float), bounds.ub)
        return lower.copy(), upper.astype(float)
    demand = "bounds must be a Bounds, or a finite (min, max) pair for each variable"
    try:
        pairs = np.array(bounds, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{demand}: {error}") from None
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"{demand}, got {bounds!r}")
    return pairs[:, 0], pairs[:, 1]


@dataclasses.dataclass(frozen=True)
class _WithArgs:
    """Unlike a closure, this can be sent to the processes of a user's pool."""

    func: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: np.ndarray) -> Any:
        return self.func(x, *self.args)


class Function:
    """The objective, with a count of the points that it was given."""

    def __init__(
        self, func: Callable[..., Any], args: Any, dim: int, workers: Any, vectorized: bool
    ) -> None:
        if not callable(func):
            raise TypeError(f"func must be a function, got {type(func).__name__}")
        bound = _WithArgs(func, () if args is None else tuple(args))
        if callable(workers) and not isinstance(workers, Executor):
            wrapped = host(lambda rows: list(workers(bound, rows)), vectorized=True)
        elif vectorized:
            wrapped = host(lambda rows: bound(rows.T), vectorized=True)
        else:
            wrapped = host(func, workers=workers)
        layout = Layout(jax.tree.structure(0), ((dim,),), np.dtype(float))
        self._caller = Caller("fun", wrapped, () if wrapped.vectorized else bound.args, layout)
        self.nfev = 0

    def __call__(self, points: np.ndarray, values: list[float]) -> None:
        """Append the points' values to `values`, as far as they get."""
        before = len(values)
        try:
            if len(points):
                self._caller(points, values, np.zeros(len(points), bool))
        finally:
            self.nfev += len(values) - before


def _as_constraint(given: Any, dim: int) -> LinearConstraint | NonlinearConstraint:
    if isinstance(given, Bounds):  # SciPy's local methods take no Bounds among the constraints.
        return LinearConstraint(np.eye(dim), given.lb, given.ub)
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        raise ValueError(
            "constraints must be NonlinearConstraint, LinearConstraint or Bounds objects, "
            f"got {type(given).__name__}"
        )
    return given


class Constraints:
    def __init__(self, given: Any, dim: int, vectorized: bool) -> None:
        listed = given if isinstance(given, list | tuple) else [given]
        self.objects = [_as_constraint(each, dim) for each in listed]
        self._vectorized = vectorized

    def excesses(self, points: np.ndarray) -> list[np.ndarray]:
        """For each constraint, how far each point's components lie outside their limits."""
        excesses = []
        for each in self.objects:
            values = self._values(each, points)
            with np.errstate(invalid="ignore"):  # An infinite value at an infinite limit.
                excess = np.fmax(each.lb - values, 0) + np.fmax(values - each.ub, 0)
            excesses.append(np.where(np.isnan(values), np.inf, excess))
        return excesses

    def violation(self, points: np.ndarray) -> np.ndarray:
        return sum((excess.sum(axis=1) for excess in self.excesses(points)), np.zeros(len(points)))

    def _values(self, constraint: Any, points: np.ndarray) -> np.ndarray:
        if isinstance(constraint, LinearConstraint):
            return np.asarray(constraint.A @ points.T).T
        if self._vectorized:
            return np.reshape(constraint.fun(points.T.copy()), (-1, len(points))).T
        return np.array([np.ravel(constraint.fun(point.copy())) for point in points], float)
