"""SciPy's bounds, constraints and ways of calling a function, on rows of points."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from arq2_jax.host.caller import Caller
from arq2_jax.host.function import host
from arq2_jax.operators.order import total_violation
from arq2_jax.space.layout import Layout


def with_callers_errstate(function: Callable[..., Any]) -> Callable[..., Any]:
    """The search ignores floating-point errors. The user's code keeps the handling set now."""
    handling: dict[str, Any] = dict(np.geterr())
    return np.errstate(**handling)(function)


def as_list(constraints: Any) -> list[Any]:
    several = isinstance(constraints, Iterable) and not isinstance(constraints, dict)
    return list(constraints) if several else [constraints]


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
        return _snapshot(self.func(x, *self.args))


def _snapshot(output: Any) -> Any:
    """A copy, since the next call may fill the same array or list again."""
    if isinstance(output, float):
        return output
    if isinstance(output, list | tuple):
        return [_snapshot(part) for part in output]
    return np.array(output, subok=True) if hasattr(output, "__array__") else output


class Function:
    """The objective, with a count of its calls: as in SciPy, a vectorized one counts once."""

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
        self._call, self._func = map(with_callers_errstate, (self._evaluate, func))
        self._vectorized = vectorized
        self.nfev = 0

    def __call__(self, points: np.ndarray, values: list[float]) -> None:
        """Append the points' values to `values`, as far as they get."""
        before = len(values)
        try:
            if len(points):
                self._call(points, values)
        except (TypeError, ValueError) as error:
            if not str(error).startswith("fun must return"):  # It is the function's own.
                raise
            raise self._in_scipys_terms(error) from None
        finally:
            found = len(values) - before
            self.nfev += min(found, 1) if self._vectorized else found

    def _evaluate(self, points: np.ndarray, values: list[float]) -> None:
        caller, before = self._caller, len(values)
        if not caller.is_plain:
            return caller.evaluate(points, lambda result: values.extend(result.numbers))
        try:
            caller.call_plain(points.copy(), values)
        except BaseException as error:
            caller.annotated(error, points[min(len(values) - before, len(points) - 1) :])
            raise

    def with_args(self, x: np.ndarray, args: tuple[Any, ...]) -> Any:
        """The output at one point, with other arguments than the search's."""
        self.nfev += 1
        return _snapshot(self._func(x, *args))

    def close(self) -> None:
        """End the worker processes, if there are any."""
        self._caller.close()

    def _in_scipys_terms(self, error: Exception) -> Exception:
        demand = (
            "The vectorized function must return one value for each column of x"
            if self._vectorized
            else "func(x, *args) must return a scalar value"
        )
        translated = RuntimeError(f"{demand} ({error})")
        vars(translated).update(vars(error))
        return translated


def _as_constraint(given: Any, dim: int) -> LinearConstraint | NonlinearConstraint:
    if isinstance(given, Bounds):  # SciPy's local methods take no Bounds among the constraints.
        return LinearConstraint(np.eye(dim), given.lb, given.ub)
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        raise ValueError(
            "constraints must be NonlinearConstraint, LinearConstraint or Bounds objects, "
            f"got {type(given).__name__}"
        )
    if isinstance(given, NonlinearConstraint):
        given = copy.copy(given)
        # So that the polish gets copies too.
        given.fun = with_callers_errstate(_WithArgs(given.fun, ()))
    return given


class Constraints:
    def __init__(self, given: Any, dim: int, vectorized: bool, tolerance: float = 0) -> None:
        """`tolerance` is that of the components whose two limits are equal."""
        self._tolerance = tolerance
        self.objects = [_as_constraint(each, dim) for each in as_list(given)]
        self._vectorized = vectorized

    def violation(self, points: np.ndarray) -> np.ndarray:
        """The sum of each point's excesses."""
        return total_violation(np.hstack([np.zeros((len(points), 0)), *self._excesses(points)]))

    def report(self, x: np.ndarray) -> dict[str, Any]:
        """The fields that SciPy's result has for the constraints at `x`."""
        if not self.objects:
            return {}
        # Each component alone, which clips it at 0 and makes NaN infinite.
        excesses = [total_violation(rows.T) for rows in self._excesses(x[None])]
        largest = np.concatenate(excesses).max(initial=0)
        return {"constr": excesses, "constr_violation": largest, "maxcv": largest}

    def terms(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each finite limit on its own, as `Optimizer.tell` takes them."""
        found: dict[str, list[np.ndarray]] = {"constraints": [], "equalities": []}
        for values, lower, upper in self._limited(points):
            equal = lower == upper
            below, above = ~equal & (lower > -np.inf), ~equal & (upper < np.inf)
            found["constraints"] += [
                lower[below] - values[:, below],
                values[:, above] - upper[above],
            ]
            found["equalities"] += [values[:, equal] - lower[equal]]
        return {name: np.hstack(parts) for name, parts in found.items() if sum(map(np.size, parts))}

    def _excesses(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """For each constraint, how far each point's components lie outside their limits."""
        for values, lower, upper in self._limited(points):
            # An infinite value at an infinite limit gives NaN, which `fmax` drops.
            excess = np.fmax(lower - values, 0) + np.fmax(values - upper, 0)
            yield np.where(np.isnan(values), np.nan, excess - self._tolerance * (lower == upper))

    def _limited(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each constraint, a row of values for each point, and their limits."""
        for each in self.objects:
            values = self._values(each, points)
            try:
                lower, upper, _ = np.broadcast_arrays(each.lb, each.ub, values[0])
            except ValueError:
                raise RuntimeError(
                    f"a constraint returned {values.shape[1]} values for a point, but its limits "
                    f"have shapes {np.shape(each.lb)} and {np.shape(each.ub)}"
                ) from None
            yield np.broadcast_to(values, (len(points), lower.size)), lower.ravel(), upper.ravel()

    def _values(self, constraint: Any, points: np.ndarray) -> np.ndarray:
        if isinstance(constraint, LinearConstraint):
            return np.asarray(constraint.A @ points.T).T
        if not self._vectorized:
            return np.array([np.ravel(constraint.fun(point.copy())) for point in points], float)
        values, count = np.asarray(constraint.fun(points.T.copy()), float), len(points)
        transposed = values.ndim > 1 and values.shape[-1] != count and values.size > count > 1
        if transposed or values.size % count:
            raise RuntimeError(
                f"a vectorized constraint must return shape (M, {count}) for x of shape "
                f"{points.T.shape}, got {values.shape}"
            )
        return values.reshape(-1, count).T
