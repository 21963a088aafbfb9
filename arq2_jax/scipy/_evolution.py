"""`differential_evolution`, with SciPy's arguments and result."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult

from arq2_jax.methods.arq2 import ARQ2
from arq2_jax.optimizer import Optimizer
from arq2_jax.options import LARGEST_BUDGET, count, number
from arq2_jax.scipy._problem import Constraints, Function, lower_and_upper
from arq2_jax.scipy._start import first_population, generator
from arq2_jax.space import Space, make_space

_CONVERGED = "Optimization terminated successfully."
_OUT_OF_ITERATIONS = "Maximum number of iterations has been exceeded."
_STOPPED = "callback function requested stop early"
_CLASSIC: dict[str, Any] = {"strategy": "best1bin", "mutation": (0.5, 1), "recombination": 0.7}
_EPSILON = np.finfo(float).eps


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., Any] = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Minimize `func` with ARQ2, given the arguments of SciPy's function of this name.

    The population has N = `popsize` × (free variables) members, and an iteration is N
    evaluations. ARQ2 adapts its own `strategy`, `mutation` and `recombination`: other values than
    the defaults are ignored, with a warning. Updating is always deferred.

    >>> result = differential_evolution(scipy.optimize.rosen, [(0, 2)] * 3, rng=1)
    >>> result.x.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    _warn_of_classic_settings(strategy=strategy, mutation=mutation, recombination=recombination)
    if vectorized and workers != 1:
        warnings.warn("differential_evolution: workers overrides vectorized", stacklevel=2)
        vectorized = False
    tol, atol = number("tol", tol), number("atol", atol)
    iterations = count("maxiter", 1000 if maxiter is None else maxiter, 0)
    lower, upper = lower_and_upper(bounds)
    integer = None if integrality is None else np.broadcast_to(integrality, lower.shape) != 0
    if x0 is not None:  # Checked against the bounds as given, before any is rounded to an integer.
        make_space(lower, upper, np.ravel(x0), None, np.dtype(float))
    space = make_space(lower, upper, None, integer, np.dtype(float))
    function = Function(func, args, len(lower), workers, vectorized)
    limits = Constraints(constraints, len(lower), vectorized)
    random = generator(rng, seed)
    population = first_population(space, init, popsize, x0, random)
    size = len(population)
    optimizer = Optimizer(
        space.lower,
        space.upper,
        method=ARQ2(population_size=size),
        budget=min((iterations + 1) * size, LARGEST_BUDGET),
        seed=int(random.integers(2**63)),
        x0=population,
        integer=integer,
    )
    search = _Search(optimizer, function, limits, size)
    try:
        message = search.run(
            tol, atol, _EPSILON * (upper - lower), _as_result_callback(callback), disp
        )
    except BaseException as error:
        with contextlib.suppress(AttributeError):
            error.result = search.result("interrupted")  # type: ignore[attr-defined]
        raise
    result = search.result(message)
    if polish and not (integer is not None and integer.all()):
        _polish(result, polish, space, function, limits, disp)
    return _with_verdict(result, limits)


def _warn_of_classic_settings(**given: Any) -> None:
    changed = [name for name, value in given.items() if not np.array_equal(value, _CLASSIC[name])]
    if changed:
        warnings.warn(
            f"differential_evolution: ignoring {', '.join(changed)}; ARQ2 adapts its own",
            stacklevel=3,
        )


def takes_result(callback: Callable[..., Any]) -> bool:
    """SciPy tells its two forms of callback apart by the parameter's name."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # A built-in function may have no signature.
        return False


def _as_result_callback(callback: Any) -> Callable[[OptimizeResult], Any] | None:
    if callback is None:
        return None
    if takes_result(callback):
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x, result.convergence)


class _Search:
    def __init__(self, optimizer: Optimizer, function: Function, limits: Constraints, size: int):
        self.optimizer, self.function, self.limits, self.size = optimizer, function, limits, size
        self.charged = 0
        self.unfinished: list[tuple[float, np.ndarray]] = []  # the values of a batch that failed

    @property
    def iterations(self) -> int:
        return max(self.charged // self.size - 1, 0)

    def run(
        self, tol: float, atol: float, resolution: np.ndarray, callback: Any, disp: bool
    ) -> str:
        """Search until a reason to stop, and return that."""
        while not self.optimizer.done:
            before = self.iterations
            self._evaluate_batch()
            if self.iterations == before:
                continue
            result = self.result("in progress")
            energies = result.population_energies
            with np.errstate(invalid="ignore", over="ignore"):
                spread, level = energies.std(), abs(energies.mean())
            finite = np.isfinite(spread)
            if disp:
                print(f"differential_evolution step {result.nit}: f(x)= {result.fun}")
            if callback is not None:
                result.convergence = (
                    tol / (spread / (level + _EPSILON) + _EPSILON) if finite else 0.0
                )
                try:
                    if callback(result):
                        return _STOPPED
                except StopIteration:
                    return _STOPPED
            # SciPy scales the box to [0, 1], so to it points this close are one, with one value.
            if (np.ptp(result.population, axis=0) <= resolution).all():
                spread = 0.0
            if finite and spread <= atol + tol * level:
                return _CONVERGED
        return _OUT_OF_ITERATIONS

    def _evaluate_batch(self) -> None:
        """As in SciPy, `func` never sees an infeasible point."""
        points = self.optimizer.ask()
        violation = self.limits.violation(points)
        feasible, values = violation == 0, np.full(len(points), np.inf)
        found: list[float] = []
        try:
            self.function(points[feasible], found)
        except BaseException:
            self.unfinished = list(zip(found, points[feasible], strict=False))
            raise
        values[feasible] = found
        self.optimizer.tell(values, violation)
        self.charged += len(points)

    def result(self, message: str) -> OptimizeResult:
        run = self.optimizer.result
        x, fun = run.x, run.fun
        for value, point in self.unfinished:
            x, fun = (point, value) if value < fun else (x, fun)
        order = np.argsort(run.population_fun, kind="stable")
        return OptimizeResult(
            x=x,
            fun=np.float64(fun),
            nfev=self.function.nfev,
            nit=self.iterations,
            message=message,
            success=message in (_CONVERGED, "in progress"),
            population=run.population[order],
            population_energies=run.population_fun[order],
        )


def _polish(
    result: OptimizeResult,
    polish: Any,
    space: Space,
    function: Function,
    limits: Constraints,
    disp: bool,
) -> None:
    """SciPy's own local search from the best point, kept only if it is better."""
    if not (limits.objects or np.isfinite(result.fun)):
        return
    frozen = False if space.integer is None else space.integer
    lower, upper = np.where(frozen, result.x, space.lower), np.where(frozen, result.x, space.upper)

    def value(x: np.ndarray) -> float:
        found: list[float] = []
        function(np.clip(x, lower, upper)[None], found)  # trust-constr steps outside the bounds.
        return found[0]

    if not callable(polish):
        method = "trust-constr" if limits.objects else "L-BFGS-B"
        polish = functools.partial(scipy.optimize.minimize, method=method)
        if disp:
            print(f"Polishing solution with '{method}'")
    local = polish(value, result.x.copy(), bounds=Bounds(lower, upper), constraints=limits.objects)
    if not isinstance(local, OptimizeResult):
        raise ValueError(f"polish must return an OptimizeResult, got {type(local).__name__}")
    result.nfev = function.nfev
    x = np.clip(local.x, lower, upper)
    new, old = limits.violation(np.stack([x, result.x]))
    if np.isfinite(x).all() and local.fun < np.inf and (new, local.fun) < (old, result.fun):
        result.update(x=x, fun=np.float64(local.fun), jac=local.get("jac"))
        result.population[0], result.population_energies[0] = x, local.fun


def _with_verdict(result: OptimizeResult, limits: Constraints) -> OptimizeResult:
    if result.fun == np.inf:
        result.update(success=False, message="No finite value was found.")
    if limits.objects:
        result.constr = [excess[0] for excess in limits.excesses(result.x[None])]
        result.maxcv = result.constr_violation = np.concatenate(result.constr).max()
        if result.maxcv > 0:
            message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
            result.update(success=False, message=message)
    return result
