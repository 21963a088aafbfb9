"""ARQ2 as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, OptimizeWarning

from arq2_jax.run.options import CallOptions
from arq2_jax.scipy._evolution import differential_evolution, takes_result
from arq2_jax.scipy._problem import as_list, lower_and_upper

_DERIVATIVES = {"jac", "hess", "hessp"}


def arq2(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method=` to `scipy.optimize.minimize`, with finite `bounds`.

    The `options` are the other arguments of `differential_evolution`, such as `maxiter` and `rng`.

    >>> from scipy.optimize import minimize, rosen
    >>> minimize(rosen, [0, 0], method=arq2, bounds=[(-2, 2)] * 2).x.round(3).tolist()
    [1.0, 1.0]
    """
    if bounds is None:
        raise ValueError("method=arq2 searches a box: pass finite bounds")
    lower, upper = lower_and_upper(bounds)
    if lower.size == 1:
        lower, upper = np.resize(lower, np.size(x0)), np.resize(upper, np.size(x0))
    known = inspect.signature(differential_evolution).parameters
    if unknown := sorted(set(options) - set(known) - _DERIVATIVES):
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    # arq2+ applies the tolerance of equalities itself.
    band = 0 if options.get("method") == "arq2+" else CallOptions.equality_tol

    def report(intermediate_result: OptimizeResult) -> None:
        """Only StopIteration stops `minimize`; what the callback returns means nothing."""
        if callback is not None and takes_result(callback):
            callback(intermediate_result=intermediate_result)
        elif callback is not None:
            callback(intermediate_result.x)

    result = differential_evolution(
        fun,
        Bounds(lower, upper),
        args,
        x0=x0,
        constraints=[_as_object(each, band) for each in as_list(constraints) if each is not None],
        callback=None if callback is None else report,
        **{name: value for name, value in options.items() if name in known},
    )
    result.status = int(not result.success)
    return result


def _as_object(constraint: Any, band: float) -> Any:
    """`minimize` also takes a constraint as a dictionary."""
    if not isinstance(constraint, dict):
        return constraint
    limits = {"ineq": (0, np.inf), "eq": (-band, band)}
    kind = str(constraint.get("type")).lower()
    if kind not in limits or "fun" not in constraint:
        raise ValueError(f'a constraint needs "fun", and "type": "eq" or "ineq"; got {constraint}')
    function, args = constraint["fun"], constraint.get("args", ())
    return NonlinearConstraint(lambda x: function(x, *args), *limits[kind])
