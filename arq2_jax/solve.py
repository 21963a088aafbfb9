"""`minimize`: check a call, choose its runner, and hand back the result."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from arq2_jax import options
from arq2_jax.fingerprint import describe_call
from arq2_jax.methods import Method, resolve
from arq2_jax.result import Result, from_report
from arq2_jax.runners import memory, placement, tracing
from arq2_jax.runners.checkpoint import Checkpoint, as_path
from arq2_jax.runners.host import Caller, Host, host
from arq2_jax.runners.host_loop import HostLanes
from arq2_jax.runners.job import Status
from arq2_jax.runners.lanes import Lanes
from arq2_jax.runners.layout import Layout
from arq2_jax.runners.programs import default_device
from arq2_jax.runners.search import Report
from arq2_jax.runners.supervision import supervise
from arq2_jax.seeds import as_seeds
from arq2_jax.space import checked_dtype, make_space, natural_dtype


def minimize(
    fun: Callable[..., Any],
    lower: Any,
    upper: Any,
    *,
    method: str | Method = "arq2",
    budget: Any = 150_000,
    seed: Any = 0,
    args: Any = (),
    x0: Any = None,
    dtype: Any = None,
    target: Any = None,
    tol: Any = None,
    max_time: float | None = None,
    history: int = 0,
    parallel: str | Mesh = "auto",
    constraints: Callable[..., Any] | None = None,
    integer: Any = None,
    noisy: bool = False,
    polish: bool = False,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Find the minimum of `fun` inside a box, without gradients, for one seed or many.

    It works under `jax.jit` and `jax.vmap`. An interrupt or a failing objective raises with the
    result so far as `error.result`.

    Args:
        fun: `fun(x, *args)` returns one number. Wrap one that JAX cannot trace in `host`.
        lower, upper: Arrays or matching pytrees; `x` has their structure. A scalar broadcasts
            against the other bound, or against `x0`.
        method: A name in `METHODS`, or an object with settings such as `ARQ2(population_size=50)`.
        budget: Evaluations per run: never exceeded, and all used unless the run stops early.
        seed: An integer or a JAX key for one run. A sequence or array of either gives that many
            runs, on the leading axis of every field of the result.
        args: Data for `fun` and `constraints`. Arrays and floats are traced, so new values do not
            recompile; anything else is static.
        x0: A point, or several along a leading axis, for every run's first population.
        dtype: The floating type of the search. By default the bounds', and float64 for `host`.
        target: Stop a run when its best feasible value is at most this.
        tol: Stop a run when its population's values spread by at most this.
        max_time: Stop after this many seconds, not counting compilation.
        history: Record the best value at this many evenly spaced evaluation counts.
        parallel: "map" (a run on each core), "vmap" (all runs in lockstep), or a
            `jax.sharding.Mesh`. "auto" is "map" on a CPU and "vmap" on an accelerator.
        constraints: `constraints(x, *args)` returns an array that is all ≤ 0 where x is feasible.
        integer: Booleans shaped like the bounds: the coordinates that take whole values.
        noisy: The values are random. A JAX objective is then called as `fun(x, key, *args)`.
        polish: `fun` is differentiable, and part of the budget may go to gradient steps.
        progress: Show a progress bar.
        callback: Gets the `Result` so far after every batch, and returns true to stop: one truth
            value for all runs, or one for each.
        checkpoint: A file in which the runs are saved as they go. The same call resumes from it.

    >>> import jax.numpy as jnp
    >>> runs = minimize(lambda x: jnp.sum((x - 1) ** 2), [-5, -5], [5, 5], seed=range(3))
    >>> runs.best().x.round(4).tolist()
    [1.0, 1.0]
    """
    _check_callables(fun=fun, constraints=constraints, callback=callback)
    hosts = [function for function in (fun, constraints) if isinstance(function, Host)]
    hosted = bool(hosts)
    max_time = None if max_time is None else options.number("max_time", max_time, 0)
    method, parallel, seeds = resolve(method), placement.resolve(parallel), as_seeds(seed)
    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    if dtype is None:
        dtype = np.float64 if isinstance(fun, Host) else natural_dtype(lower, upper)
    dtype = checked_dtype(dtype)
    fits_jax = jax.dtypes.canonicalize_dtype(dtype) == dtype
    progress = options.flag("progress", progress)
    needs_python = {
        "aj.host": hosted,
        "max_time": max_time is not None,
        "progress": progress,
        "callback": callback is not None,
        "checkpoint": checkpoint is not None,
    }
    if inside_trace := tracing.is_tracing():
        _refuse_in_trace([name for name, used in needs_python.items() if used], fits_jax)
    _refuse_combinations(hosted, parallel, polish, callback)

    with options.jax_settings(dtype):
        space = make_space(lower, upper, x0, integer, dtype)
        layout, keys = space.layout, seeds.keys
        job = options.make_job(
            space,
            method,
            budget=budget,
            target=target,
            tol=tol,
            history=history,
            constrained=constraints is not None,
            noisy=noisy,
            polish=polish,
            counts_failures=any(each.on_error == "nan" for each in hosts),
        )
        functions = _prepare_functions(fun, constraints, args, layout, job.noisy)
        if inside_trace:
            report = placement.inside_trace(job, tracing.Objective(*functions), keys, parallel)
            return from_report(report, layout, batched=seeds.batched)

        distributed = placement.is_distributed(parallel)
        store = None
        if checkpoint is not None:
            path = as_path("checkpoint", checkpoint)
            path = path.with_name(f"{path.name}.{jax.process_index()}") if distributed else path
            store = Checkpoint(
                path, describe_call(fun, constraints, args, method, job, layout, keys)
            )
        if distributed:
            keys = placement.own_share(keys, parallel)  # type: ignore[arg-type]
        lanes: Lanes
        if hosted:
            memory.runs_at_once(job, None, len(keys), default_device())
            lanes = HostLanes(job, keys, *functions)
        else:
            objective = tracing.Objective(*functions)
            lanes = placement.place(
                job, objective, keys, parallel, every_batch=callback is not None
            )

        def as_result(report: Report) -> Result:
            result = from_report(report, layout, batched=seeds.batched)
            return jax.device_put(result) if fits_jax and not isinstance(fun, Host) else result

        def should_stop() -> np.ndarray:
            return _answer(callback and callback(as_result(lanes.report())), lanes)

        if store is not None:
            store.attach(lanes)
        try:
            supervise(
                lanes,
                max_time=max_time,
                progress=progress,
                should_stop=None if callback is None else should_stop,
                checkpoint=store,
            )
        except BaseException as error:
            lanes.salvage()
            if isinstance(error, KeyboardInterrupt):
                lanes.halt(Status.STOPPED_BY_USER)
            with contextlib.suppress(AttributeError):  # Some exceptions take no attributes.
                error.result = as_result(lanes.report())  # type: ignore[attr-defined]
            raise
        lanes.warn_of_failures()
        report = lanes.report()
        if distributed:
            report = placement.all_shares(report, parallel, len(seeds.keys))  # type: ignore[arg-type]
        return as_result(report)


def _check_callables(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "fun"):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")


def _refuse_in_trace(python_features: list[str], dtype_fits: bool) -> None:
    if python_features:
        raise ValueError(
            f"{' and '.join(python_features)} cannot work under jit or vmap, where no Python runs "
            "between batches; call minimize outside the transformation"
        )
    if not dtype_fits:
        raise ValueError(
            "dtype=float64 under jit or vmap needs x64 on around the transformation too; "
            "call it inside `with jax.enable_x64(True):`"
        )


def _refuse_combinations(hosted: bool, parallel: Any, polish: Any, callback: Any) -> None:
    if hosted and options.flag("polish", polish):
        raise ValueError("polish=True needs JAX's gradients, so it cannot work with aj.host")
    if hosted and isinstance(parallel, Mesh):
        raise ValueError("aj.host cannot run on a Mesh; spread its calls with host(workers=...)")
    if callback is not None and placement.is_distributed(parallel):
        raise ValueError("callback cannot work on a Mesh over several processes: none has all runs")


def _prepare_functions(
    fun: Any, constraints: Any, args: tuple[Any, ...], layout: Layout, noisy: bool
) -> tuple[Any, Any]:
    """Each of the two as a traced function or a caller of Python."""

    def prepare(role: str, function: Any, keyed: bool) -> Caller | tracing.Traced:
        if isinstance(function, Host):
            return Caller(role, function, args, layout)
        return tracing.trace(role, function, args, layout, keyed=keyed)

    value = prepare("fun", fun, noisy)
    if constraints is None:
        return value, None
    try:
        return value, prepare("constraints", constraints, False)
    except tracing.NotTraceableError:
        if not isinstance(fun, Host):
            raise
    return value, prepare("constraints", host(constraints), False)


def _answer(stop: Any, lanes: Lanes) -> np.ndarray:
    answer = np.asarray(False if stop is None else stop)
    if answer.shape not in ((), (1,), (lanes.count,)):
        raise ValueError(
            f"callback must return one truth value, or one for each run, got shape {answer.shape}"
        )
    return answer.astype(bool)
