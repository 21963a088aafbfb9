"""`differential_evolution`, with SciPy's arguments and result."""

import contextlib
import functools
import inspect
import itertools
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult

from arq2_jax.methods.arq2 import ARQ2
from arq2_jax.methods.plus import ARQ2Plus
from arq2_jax.notices import warn
from arq2_jax.optimizer import Optimizer
from arq2_jax.run.checks import LARGEST_BUDGET, count, number
from arq2_jax.run.options import CallOptions
from arq2_jax.scipy._problem import Constraints, Function, lower_and_upper, with_callers_errstate
from arq2_jax.scipy._start import first_population, generator
from arq2_jax.space.bounds import Space, make_space

_CONVERGED = "Optimization terminated successfully."
_OUT_OF_ITERATIONS = "Maximum number of iterations has been exceeded."
_STOPPED = "callback function requested stop early"
_CLASSIC: dict[str, Any] = {"strategy": "best1bin", "mutation": (0.5, 1), "recombination": 0.7}
_PATIENCE = 30  # iterations
_PLUS_PATIENCE = 100  # iterations without progress, after which arq2+ may stop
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
    method: str = "arq2",
) -> OptimizeResult:
    """Minimize `func` with ARQ2, given the arguments of SciPy's function of this name.

    The population has N = `popsize` × (free variables) members, and an iteration is N
    evaluations. ARQ2 adapts its own `strategy`, `mutation` and `recombination`: other values than
    the defaults are ignored, with a warning. Updating is always deferred.

    `method="arq2+"` is not SciPy's. It follows constraints by their gradients, and so calls `func`
    at infeasible points too. A constraint with equal limits is then an equality that holds to 1e-6.

    >>> result = differential_evolution(scipy.optimize.rosen, [(0, 2)] * 3, rng=1)
    >>> result.x.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    if method not in ("arq2", "arq2+"):
        raise ValueError(f'method must be "arq2" or "arq2+", got {method!r}')
    plus = method == "arq2+"
    if ignored := _changed(strategy=strategy, mutation=mutation, recombination=recombination):
        _warn(f"ignoring {', '.join(ignored)}; ARQ2 adapts its own")
    if vectorized and workers != 1:
        _warn("the 'workers' keyword is given, and workers overrides vectorized")
        vectorized = False
    if vectorized and updating == "immediate":
        _warn("the 'vectorized' keyword has overridden updating='immediate'; pass 'deferred'")
    tol, atol = number("tol", tol), number("atol", atol)
    iterations = count("maxiter", 1000 if maxiter is None else maxiter, 0, 10**308)
    lower, upper = lower_and_upper(bounds)
    integer = None if integrality is None else np.broadcast_to(integrality, lower.shape) != 0
    function = Function(func, args, len(lower), workers, vectorized)
    limits = Constraints(constraints, len(lower), vectorized, plus * CallOptions.equality_tol)
    random = generator(rng, seed)
    report = _as_result_callback(callback)
    polish = with_callers_errstate(polish) if callable(polish) else polish
    with np.errstate(all="ignore"):
        if x0 is not None:  # Checked against the bounds as given, before any is rounded.
            make_space(lower, upper, np.ravel(x0), None, np.dtype(float))
        space = make_space(lower, upper, None, integer, np.dtype(float))
        population = first_population(space, init, popsize, x0, random)
    size = len(population)
    optimizer = Optimizer(
        space.lower,
        space.upper,
        method=(ARQ2Plus if plus else ARQ2)(population_size=size),
        budget=min((iterations + 1) * size, LARGEST_BUDGET),
        seed=int(random.integers(2**63)),
        x0=population,
        integer=integer,
    )
    search = (_PlusSearch if plus else _Search)(optimizer, function, limits, size)
    try:
        with np.errstate(all="ignore"):
            result = search.result(search.run(tol, atol, _EPSILON * (upper - lower), report, disp))
            if polish and not (integer is not None and integer.all()):
                _polish(result, polish, space, function, limits, disp)
            return _with_feasibility(result, limits)
    except BaseException as error:
        with contextlib.suppress(AttributeError):
            error.result = search.result("interrupted")  # type: ignore[attr-defined]
        raise
    finally:
        function.close()


def _changed(**given: Any) -> list[str]:
    return [name for name, value in given.items() if not np.array_equal(value, _CLASSIC[name])]


def _warn(text: str) -> None:
    warn(f"differential_evolution: {text}")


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
        return with_callers_errstate(lambda result: callback(intermediate_result=result))
    return with_callers_errstate(lambda result: callback(result.x, result.convergence))


class _Search:
    def __init__(self, optimizer: Optimizer, function: Function, limits: Constraints, size: int):
        self.optimizer, self.function, self.limits, self.size = optimizer, function, limits, size
        self.charged = self.idle = self.given_up = 0
        self.worst = np.zeros(0)
        self.unfinished: list[tuple[float, np.ndarray]] = []  # the values of a batch that failed

    @property
    def iterations(self) -> int:
        return max(self.charged // self.size - 1, 0)

    def run(
        self, tol: float, atol: float, resolution: np.ndarray, callback: Any, disp: bool
    ) -> str:
        """Search until there is a reason to stop, and return its message."""
        while not self.optimizer.done:
            before = self.iterations
            self._evaluate_batch()
            if self.iterations == before:
                continue
            result = self.result("in progress")
            self._give_up_stuck_members(result, tol, atol)
            spread, level = self._spread_and_level(result)
            finite = np.isfinite(spread)
            if disp:
                print(f"differential_evolution step {result.nit}: f(x)= {result.fun}")
            # SciPy scales the box to [0, 1], so to it points this close are one, with one value.
            collapsed = (np.ptp(result.population, axis=0) <= resolution).all()
            if callback is not None:
                result.update(self.limits.report(result.x))
                result.success = not result.get("maxcv")
                result.convergence = (
                    tol / (spread / (level + _EPSILON) + _EPSILON) if finite else 0.0
                )
                try:
                    if callback(result):
                        return _STOPPED
                except StopIteration:
                    return _STOPPED
            if finite and (0.0 if collapsed else spread) <= atol + tol * level:
                return _CONVERGED
        return _OUT_OF_ITERATIONS

    def _give_up_stuck_members(self, result: OptimizeResult, tol: float, atol: float) -> None:
        """Give up the worst few members once they alone have long kept the rest from converging.

        In a thin feasible region, an ARQ2 member that changes one coordinate at a time never moves.
        """
        energies, few = result.population_energies, max(self.size // 10, 1)
        rest, worst = energies[:-few], result.population[-1]
        agree = np.isfinite(rest).all() and rest.std() <= atol + tol * abs(rest.mean())
        self.idle = self.idle + 1 if agree and np.array_equal(worst, self.worst) else 0
        self.worst = worst.copy()
        if self.idle >= _PATIENCE:
            self.given_up = few
            result.update(self.result(result.message))

    def _spread_and_level(self, result: OptimizeResult) -> tuple[float, float]:
        return result.population_energies.std(), abs(result.population_energies.mean())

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
        # Among equal values, as those of infeasible points are, the best point still comes first.
        order = np.lexsort([(run.population != run.x).any(axis=1), run.population_fun])
        order = np.r_[[order[0]] * self.given_up, order[: len(order) - self.given_up]].astype(int)
        return OptimizeResult(
            x=np.array(x),
            fun=np.float64(fun),
            nfev=self.function.nfev,
            nit=self.iterations,
            message=message,
            success=message == _CONVERGED,
            population=run.population[order],
            population_energies=run.population_fun[order],
        )


class _PlusSearch(_Search):
    """The population mixes many searches, so convergence is judged by the best value over time."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self._bests: list[float] = []

    def _give_up_stuck_members(self, result: OptimizeResult, tol: float, atol: float) -> None:
        """No member can delay its convergence."""

    def _spread_and_level(self, result: OptimizeResult) -> tuple[float, float]:
        bests = self._bests
        bests.append(np.inf if self.optimizer.result.violation else result.fun)
        window = max(_PLUS_PATIENCE, len(bests) // 2)
        return bests[-window] - bests[-1] if len(bests) > window else np.inf, abs(result.fun)

    def _evaluate_batch(self) -> None:
        points = self.optimizer.ask()
        terms, values = self.limits.terms(points), list[float]()
        try:
            self.function(points, values)
        except BaseException:
            feasible = self.limits.violation(points) == 0
            self.unfinished = list(itertools.compress(zip(values, points, strict=False), feasible))
            raise
        self.optimizer.tell(values, **terms)
        self.charged += len(points)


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

    own_args = False

    def value(x: np.ndarray, *args: Any) -> Any:
        nonlocal own_args
        x = np.clip(x, lower, upper)  # trust-constr steps outside the bounds.
        if args:  # SciPy gives a user's polish the bare function, so it passes `args` itself.
            own_args = True
            return function.with_args(x, args)
        found: list[float] = []
        function(x[None], found)
        return found[0]

    built_in = not callable(polish)
    if built_in:
        method = "trust-constr" if limits.objects else "L-BFGS-B"
        # At its default, trust-constr stops while its barrier still holds it off the constraints.
        options = {"gtol": 1e-10} if limits.objects else None
        polish = functools.partial(scipy.optimize.minimize, method=method, options=options)
        if disp:
            print(f"Polishing solution with '{method}'")
    local = polish(value, result.x.copy(), bounds=Bounds(lower, upper), constraints=limits.objects)
    if not isinstance(local, OptimizeResult) or np.size(local.get("x", ())) != len(lower):
        raise ValueError(
            "The result from a user defined polishing function is unusable: polish must return an "
            f"OptimizeResult whose x has shape {lower.shape}, got {reprlib.repr(local)}"
        )
    x, fun = np.clip(np.ravel(local.x), lower, upper), local.get("fun")
    if np.isfinite(x).all():
        vouched = local.get("success") and fun is not None and np.array_equal(x, local.x)
        if own_args or not (built_in or vouched):
            fun = value(x)
        new, old = limits.violation(np.stack([x, result.x]))
        if fun < np.inf and (new, fun) < (old, result.fun):
            result.update(x=x, fun=np.float64(fun), jac=local.get("jac"))
            result.population[0], result.population_energies[0] = x, fun
    result.nfev = function.nfev


def _with_feasibility(result: OptimizeResult, limits: Constraints) -> OptimizeResult:
    if result.fun == np.inf:
        result.update(success=False, message="No finite value was found.")
    result.update(limits.report(result.x))
    if result.get("maxcv"):
        message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
        result.update(success=False, message=message)
    return result
