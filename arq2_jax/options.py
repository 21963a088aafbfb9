"""Checks of the arguments that `minimize` and `Optimizer` share, and the job that they make."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arq2_jax.methods.base import Method
from arq2_jax.runners.job import Job
from arq2_jax.runners.tracing import is_tracing
from arq2_jax.space import Space, array_module, is_traced

LARGEST_BUDGET = 2**31 - 1
_LONGEST_TRACED_HISTORY = 46_340  # Its square fits in 32 bits.


@contextlib.contextmanager
def jax_settings(dtype: np.dtype) -> Iterator[None]:
    """What the runners rely on, for this thread and this call only."""
    with (
        jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        contextlib.nullcontext() if is_tracing() else jax.set_mesh(None),
    ):
        yield


def number(name: str, value: Any, least: float = -math.inf) -> float:
    """A concrete real number that is not NaN."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced; pass a Python number")
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not value >= least:  # type: ignore[operator]
        demand = "a number" if least == -math.inf else f"at least {least}"
        raise ValueError(f"{name} must be {demand}, got {value}")
    return float(value)


def count(name: str, value: Any, least: int) -> int:
    real = number(name, value, least)
    if real > LARGEST_BUDGET or real % 1:
        raise ValueError(
            f"{name} must be a whole number from {least} to {LARGEST_BUDGET:,}, got {value}"
        )
    return int(real)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _traced_scalar(name: str, value: Any) -> Any:
    if not isinstance(value, jax.Array) or value.shape:
        raise ValueError(f"{name} must be one number, got shape {jnp.shape(jnp.asarray(value))}")
    return value


def _budget(budget: Any) -> tuple[Any, Any]:
    if not is_traced(budget):
        return np.int32(count("budget", budget, 1)), np.True_
    whole = _traced_scalar("budget", budget).astype(jnp.int32)
    valid = (whole >= 1) & (whole == budget)
    return jnp.where(valid, whole, 1), valid


def _threshold(name: str, value: Any, least: float, dtype: np.dtype) -> tuple[Any, Any]:
    if value is None:
        return None, np.True_
    if is_traced(value):
        return _traced_scalar(name, value).astype(dtype), value >= least
    with np.errstate(over="ignore"):
        return np.asarray(number(name, value, least), dtype), np.True_


def _marks(budget: Any, length: int) -> Any:
    """ceil(k·budget/H) for k = 1..H."""
    if not is_traced(budget):
        steps = np.arange(1, length + 1, dtype=np.int64)
        return (-(-steps * int(budget) // max(length, 1))).astype(np.int32)
    if length > _LONGEST_TRACED_HISTORY:
        raise ValueError(f"with a traced budget, history can be at most {_LONGEST_TRACED_HISTORY}")
    steps = np.arange(1, length + 1, dtype=np.int32)
    whole, rest = jnp.divmod(budget, max(length, 1))
    return steps * whole - (-steps * rest // max(length, 1))


def make_job(
    space: Space,
    method: Method,
    *,
    budget: Any,
    target: Any,
    tol: Any,
    history: Any,
    constrained: bool,
    noisy: Any,
    polish: Any,
    counts_failures: bool = False,
) -> Job:
    dtype, noisy = space.layout.search_dtype, flag("noisy", noisy)
    size = method._size(space.layout.dim)
    if space.x0 is not None and len(space.x0) > size:
        raise ValueError(
            f"x0 has {len(space.x0)} points, but the population has room for {size}; "
            "pass fewer, or raise population_size"
        )
    budget, budget_valid = _budget(budget)
    target, target_valid = _threshold("target", target, -math.inf, dtype)
    tol, tol_valid = _threshold("tol", tol, 0, dtype)
    checks = [space.valid, budget_valid, target_valid, tol_valid]
    if is_traced(method):
        checks.append(method._is_valid())
    return Job(
        method=(method._under_noise() if noisy else method)._typed(dtype),
        lower=space.lower,
        upper=space.upper,
        integer=space.integer,
        x0=space.x0,
        budget=budget,
        target=target,
        tol=tol,
        marks=_marks(budget, count("history", history, 0)),
        valid=array_module(checks).asarray(checks).all(),
        hurried=np.False_,  # type: ignore[arg-type]
        constrained=constrained,
        noisy=noisy,
        polish=flag("polish", polish),
        counts_failures=counts_failures,
    )
