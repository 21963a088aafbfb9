"""`minimize`, `maximize` and `least_squares`."""

import inspect
import os
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from arq2_jax.methods import Method
from arq2_jax.precision import solve
from arq2_jax.result import Result
from arq2_jax.run import checks
from arq2_jax.run.options import CallOptions


def minimize(
    fun: Callable[..., Any],
    lower: Any = None,
    upper: Any = None,
    *,
    method: str | Method | None = CallOptions.method,
    budget: Any = CallOptions.budget,
    batch: int | None = CallOptions.batch,
    seed: Any = CallOptions.seed,
    args: Any = CallOptions.args,
    x0: Any = CallOptions.x0,
    f0: Any = CallOptions.f0,
    scale: Any = CallOptions.scale,
    dtype: Any = CallOptions.dtype,
    target: Any = CallOptions.target,
    tol: Any = CallOptions.tol,
    max_time: float | None = CallOptions.max_time,
    history: int = CallOptions.history,
    parallel: str | Mesh = CallOptions.parallel,
    constraints: Callable[..., Any] | None = CallOptions.constraints,
    equalities: Callable[..., Any] | None = CallOptions.equalities,
    equality_tol: Any = CallOptions.equality_tol,
    integer: Any = CallOptions.integer,
    noisy: bool | str = CallOptions.noisy,
    polish: Any = CallOptions.polish,
    has_aux: bool = CallOptions.has_aux,
    progress: bool = CallOptions.progress,
    callback: Callable[[Result], Any] | None = CallOptions.callback,
    checkpoint: str | os.PathLike[str] | None = CallOptions.checkpoint,
    log: str | os.PathLike[str] | None = CallOptions.log,
) -> Result:
    """Find the minimum of `fun` in a box, in a space or from a start, for one seed or many.

    It needs no gradients. It works under `jax.jit` and `jax.vmap`, and `x` and `fun` of its result
    can be differentiated. An interrupt or a failing objective raises with the result so far as
    `error.result`.

    Args:
        fun: `fun(x, *args)` returns one number. Wrap one that JAX cannot trace in `host`.
        lower, upper: Arrays or matching pytrees; `x` has their structure. A scalar broadcasts
            against the other bound, or against `x0`. With an `x0`, either may be infinite or left
            out. Or `lower` alone is a space: a pytree of `Real`, `Integer`, `Choice` and constants.
        method: A name in `METHODS`, or an object with settings such as `ARQ2(population_size=50)`.
            Left out, it is "arq2+", or the method of the `checkpoint` that is resumed.
        budget: Evaluations per run: never exceeded, and all used unless the run stops early.
        batch: The points in every step, from 8 to 65,536. `arq2+` then takes its wide form, and for
            another method it is the population's size. Left out, `arq2+` takes a few points at a
            time on a CPU, and wide steps on an accelerator.
        seed: An integer or a JAX key for one run. A sequence or array of either gives that many
            runs, on the leading axis of every field of the result.
        args: Data for all the functions. Arrays and floats are traced, so new values do not
            recompile; anything else is static.
        x0: A point, or several along a leading axis, for every run's first population.
            Without bounds it is one point, such as a module, and its floating leaves are searched.
            An earlier `Result` stands for its best point and its population.
        f0: The known values of the points in `x0`, of which there may then be any number. They
            are not evaluated again, or charged.
        scale: The size of the first steps from `x0`: a number or a pytree. Left out, it is 1 where
            a bound is missing, and elsewhere the whole range is searched.
        dtype: The floating type of the search. By default the bounds', or float64 where float32
            would lose the data or the values, and for `host`.
        target: Stop a run when its best feasible value is at most this.
        tol: Stop a run when its population's values spread by at most this.
        max_time: Stop after this many seconds, not counting compilation.
        history: Record the best value at this many evenly spaced evaluation counts.
        parallel: "map" (a run on each core), "vmap" (all runs in lockstep), or a
            `jax.sharding.Mesh`. "auto" is "map" on a CPU and "vmap" on an accelerator.
        constraints: `constraints(x, *args)` returns an array that is all ≤ 0 where x is feasible.
        equalities: `equalities(x, *args)` returns an array that is near 0 where x is feasible.
        equality_tol: How near: a number, or one for each equality.
        integer: Booleans shaped like the bounds: the coordinates that take whole values.
        noisy: The values are random. A JAX objective is then called as `fun(x, key, *args)`.
            With "shared", the points of a batch get one key, or a host objective one seed.
        polish: `fun` is differentiable, and part of the budget may go to gradient steps: those of
            L-BFGS for True, or of an optax optimizer.
        has_aux: `fun` returns `(value, aux)`, and `result.aux` is that of `result.x`.
        progress: Show a progress bar.
        callback: Gets the `Result` so far after every batch, and returns true to stop: one truth
            value for all runs, or one for each.
        checkpoint: A file in which the runs are saved as they go. The same call resumes from it.
        log: A CSV file that gets a row for each evaluation of a host objective, as it ends.

    >>> import jax.numpy as jnp
    >>> runs = minimize(lambda x: jnp.sum((x - 1) ** 2), [-5, -5], [5, 5], seed=range(3))
    >>> runs.best().x.round(4).tolist()
    [1.0, 1.0]
    """
    return solve(fun, lower, upper, CallOptions.among(locals()))


def maximize(
    fun: Callable[..., Any], lower: Any = None, upper: Any = None, **options: Any
) -> Result:
    """Find the maximum of `fun`. The arguments are those of `minimize`.

    `target`, and all values in the result, have the sign that `fun` gives them.

    >>> round(float(maximize(lambda x: 3 - (x - 1) ** 2, -5, 5, budget=2000).fun), 4)
    3.0
    """
    given = _SIGNATURE.bind(fun, lower, upper, **options).arguments
    return solve(fun, lower, upper, CallOptions.among(given | {"maximize": True}))


def least_squares(
    residuals: Callable[..., Any], lower: Any = None, upper: Any = None, **options: Any
) -> Result:
    """Find the least sum of the squares of `residuals(x, *args)`, an array or a pytree of them.

    The other arguments are those of `minimize`. `fun` of the result is that sum, not halved. It
    also has `residuals`, and the standard errors `x_stderr`.

    >>> import jax.numpy as jnp
    >>> t, y = jnp.arange(5.0), jnp.array([3.1, 1.7, 1.1, 0.7, 0.4])
    >>> fit = least_squares(lambda x: x[0] * jnp.exp(-x[1] * t) - y, [0, 0], [10, 5], budget=500)
    >>> print(f"{fit.x[1]:.2f} ± {fit.x_stderr[1]:.2f}")
    0.52 ± 0.03
    """
    given = _SIGNATURE.bind(checks.function("residuals", residuals), lower, upper, **options)
    options = given.arguments | {"least_squares": True}
    return solve(residuals, lower, upper, CallOptions.among(options))


_SIGNATURE = maximize.__signature__ = inspect.signature(minimize)  # type: ignore[attr-defined]
_FUN, *_OTHERS = _SIGNATURE.parameters.values()
least_squares.__signature__ = _SIGNATURE.replace(  # type: ignore[attr-defined]
    parameters=[_FUN.replace(name="residuals"), *_OTHERS]
)
