"""Functions that JAX cannot trace, called from Python, here or on workers."""

import atexit
import contextlib
import dataclasses
import functools
import numbers
import os
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import jax
import numpy as np

from arq2_jax.runners.layout import Layout
from arq2_jax.runners.tracing import BOOLEAN_CONSTRAINTS, check_real

_IDLE_SECONDS = 120  # after which a worker process leaves
_pools: dict[int, Executor] = {}


@dataclasses.dataclass(frozen=True)
class Host:
    """What `host` returns. Calling it calls the function."""

    fun: Callable[..., Any]
    vectorized: bool
    workers: int | Executor
    on_error: str

    def __call__(self, *args: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            raise TypeError("aj.host must wrap the whole objective; it cannot be called in a trace")
        return self.fun(*args)


def host(
    fun: Callable[..., Any],
    *,
    vectorized: bool = False,
    workers: int | Executor = 1,
    on_error: str = "raise",
) -> Host:
    """Wrap an objective or constraints that JAX cannot trace: NumPy, a simulator, a subprocess.

    The function gets float64 NumPy arrays of its own, and is called for real points only.

    Args:
        fun: `fun(x, *args)`.
        vectorized: `x` has a leading axis of points, and so has what `fun` returns.
        workers: A number of processes (-1 for one per core), or any `concurrent.futures.Executor`.
            The processes are started afresh, not forked, and accept lambdas.
        on_error: "raise" ends the call, with the point in `error.x` and the result so far in
            `error.result`. "nan" counts a failed call as NaN, and reports it in a warning and in
            `result.info["failures"]`.
    """
    if not callable(fun):
        raise TypeError(f"host: fun must be callable, got {type(fun).__name__}")
    if on_error not in ("raise", "nan"):
        raise ValueError(f'host: on_error must be "raise" or "nan", got {on_error!r}')
    if not isinstance(workers, Executor):
        if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
            raise TypeError(
                "host: workers must be a number or a concurrent.futures.Executor (from a Dask "
                f"client, client.get_executor()), got {workers!r}"
            )
        workers = (os.cpu_count() or 1) if workers == -1 else int(workers)
        if workers < 1:
            raise ValueError(f"host: workers must be at least 1, or -1 for all, got {workers}")
    return Host(fun, bool(vectorized), workers, on_error)


class Caller:
    """Evaluates batches with one `Host`, as "fun" or as "constraints"."""

    def __init__(self, role: str, host: Host, args: tuple[Any, ...], layout: Layout) -> None:
        self.role, self.host, self.args, self.layout = role, host, args, layout
        self.first_failure: str | None = None
        self._plain = layout.shapes == ((layout.dim,),) and jax.tree_util.treedef_is_leaf(
            layout.structure
        )

    def __call__(self, points: np.ndarray, numbers: list[float], failed: np.ndarray) -> None:
        """Append each point's value or violation to `numbers`, which an error leaves usable."""
        pieces = self._pieces(points)
        with self._calls(pieces) as calls:
            for piece, call in zip(pieces, calls, strict=True):
                count = len(piece) if self.host.vectorized else 1
                try:
                    output = call()
                except BaseException as error:
                    if self.host.on_error == "raise" or not isinstance(error, Exception):
                        self._name_point(error, piece)
                        raise
                    self.first_failure = self.first_failure or f"{type(error).__name__}: {error}"
                    failed[len(numbers) : len(numbers) + count] = True
                    numbers.extend([np.nan] * count)
                else:
                    numbers.extend(self._numbers(output, count))

    def _pieces(self, points: np.ndarray) -> list[np.ndarray]:
        """The argument of each call: a point, or a share of the points for each worker."""
        if not self.host.vectorized:
            return list(points)
        workers = self.host.workers
        shares = workers if isinstance(workers, int) else getattr(workers, "_max_workers", 16)
        return np.array_split(points, min(shares, len(points)))

    def _argument(self, piece: np.ndarray) -> Any:
        return piece.astype(self.layout.dtype) if self._plain else self.layout.unflatten(piece)

    @contextlib.contextmanager
    def _calls(self, pieces: list[np.ndarray]) -> Iterator[Any]:
        """For each piece, a function that returns its output or raises its error."""
        fun, workers = self.host.fun, self.host.workers
        if workers == 1:
            yield (functools.partial(fun, self._argument(piece), *self.args) for piece in pieces)
            return
        futures: list[Future[Any]] = []
        try:
            for piece in pieces:
                futures.append(_submit(workers, fun, self._argument(piece), *self.args))
            yield (future.result for future in futures)
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()

    def _name_point(self, error: BaseException, piece: np.ndarray) -> None:
        error.x = self._argument(piece)  # type: ignore[attr-defined]
        if self.host.vectorized:
            error.add_note(f"{self.role} was called on {len(piece)} points, which are in error.x")
        else:
            with np.printoptions(floatmode="unique", threshold=50):
                error.add_note(f"{self.role} was called at x = {error.x!r} (error.x)")  # type: ignore[attr-defined]

    def _numbers(self, output: Any, count: int) -> Any:
        if self.role == "constraints":
            return self._violations(output, count)
        if count == 1 and isinstance(output, float):
            return (output,)
        demand = "fun must return one real number"
        if self.host.vectorized:
            demand += f" for each of the {count} points"
        if isinstance(output, numbers.Real):
            output = float(output)
        elif output is not None and (self.host.vectorized or np.iterable(output)):
            with contextlib.suppress(ValueError):  # A ragged tuple is described as it is.
                output = np.asarray(output)
        check_real(demand, output, size=count)
        return np.ravel(output).tolist()

    def _violations(self, output: Any, count: int) -> np.ndarray:
        if self.host.vectorized and isinstance(output, list) and len(output) == count:
            output = np.asarray(output)
        total = np.zeros(count)
        for part in jax.tree.leaves(output, is_leaf=lambda part: part is None):
            check_real("constraints must return real numbers, at most 0 where feasible", part)
            if self.host.vectorized and np.shape(part)[:1] != (count,):
                raise ValueError(
                    f"constraints must return a row for each of the {count} points, "
                    f"got shape {np.shape(part)}"
                )
            total += violations(np.reshape(part, (count, -1)))
        return total


def violations(constraints: np.ndarray) -> np.ndarray:
    """For rows of constraint values, the sums of their positive parts. NaN stays NaN."""
    if constraints.dtype == bool:
        raise TypeError(BOOLEAN_CONSTRAINTS)
    return np.maximum(constraints, 0).sum(axis=1)


def _submit(workers: int | Executor, *call: Any) -> Future[Any]:
    if not isinstance(workers, int):
        # Dask would compute equal calls once, and a noisy point needs each of its repeats.
        is_dask = type(workers).__module__.startswith("distributed.")
        return workers.submit(*call, **({"pure": False} if is_dask else {}))
    if workers in _pools:
        with contextlib.suppress(BrokenExecutor):  # A worker crashed: a new pool takes over.
            return _pools[workers].submit(*call)
    import loky

    _pools[workers] = loky.ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS)
    atexit.register(_pools.clear)  # While the modules that a pool's clean-up uses still exist.
    return _pools[workers].submit(*call)
