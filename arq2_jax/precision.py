"""The floating type of a search: float32 where that serves, and otherwise a wider one.

Turning x64 on slows a search, changes the draws of `jax.random` and can break the carry of a loop,
so it takes evidence. The data may show it, or the values at a few points in both types. Those are
compared only on suspicion, since that compiles the function twice more.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from arq2_jax.call import Call
from arq2_jax.compile.programs import default_device
from arq2_jax.compile.tracing import NotTraceableError, Scorer, Traced, is_tracing
from arq2_jax.host.function import Host
from arq2_jax.missing_data import refuse_missing_data
from arq2_jax.preparation import prepare
from arq2_jax.probes import numbers_in, outputs_at, probe_points
from arq2_jax.result import Result
from arq2_jax.run.job import Status
from arq2_jax.run.options import CallOptions, jax_settings
from arq2_jax.set_result import SetResult
from arq2_jax.space.forms.choosing import host_dtype, natural_dtype
from arq2_jax.space.forms.typed import rows_of
from arq2_jax.storage.checkpoint import path_of, stored_call

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_INFO = np.finfo(SINGLE)
_UNDERFLOW = float(_INFO.tiny / _INFO.eps)  # Below this, a difference of two values may be lost.
_USUAL = 1e-13, 1e4  # Numbers of other sizes raise suspicion.
_SQUARABLE = 1e-15, 1e18
# Rounding errors, as shares of the range of what is rounded.
_TOO_COARSE = 1e-4  # A wider type is taken.
_RUINOUS = 1e-3  # If there is none, the call is refused.
_TOO_COARSE_NEARBY = 1e-2  # around a point that the search has found
_FOR_LACK_OF_DIGITS = [Status.NO_FINITE_VALUE, Status.ALL_VALUES_EQUAL, Status.OUT_OF_PRECISION]


def solve(fun: Any, lower: Any, upper: Any, options: CallOptions) -> Any:
    """Make a call, in the narrowest type that serves it."""

    def made(dtype: np.dtype | None) -> Call:
        with _x64_for(dtype):
            return Call(fun, lower, upper, options if dtype is None else options.but(dtype=dtype))

    def solved(call: Call, dtype: np.dtype | None) -> Any:
        with _x64_for(dtype):
            refuse_missing_data(call)
            return call.solve()

    dtype: np.dtype | None
    wider = _wider_types(fun, lower, upper, options)
    if wider and stored_call(path_of(options)).get("dtype") == DOUBLE.name:
        return solved(made(DOUBLE), DOUBLE)
    try:
        call = made(None)
    except (ValueError, TypeError, OverflowError) as error:
        # Such as bounds that float32 cannot tell apart, or an integer that needs 64 bits.
        for dtype in [] if isinstance(error, NotTraceableError) else wider:
            try:
                call = made(dtype)
            except (ValueError, TypeError, OverflowError):
                continue
            if not _draws_its_own_numbers(call.scorer):
                return solved(call, dtype)
        raise
    if call.dtype != SINGLE:
        return solved(call, None)
    trial = _Trial(call, wider)
    # These cannot start again if the result shows that float32 did not serve.
    once = any(x is not None for x in (options.checkpoint, options.callback, options.max_time))
    if (dtype := trial.type_before_search(thorough=once)) is None:
        result = solved(call, None)
        if once or (dtype := trial.type_after_search(result)) is None:
            return result
    return solved(made(dtype), dtype)


def _x64_for(wider: np.dtype | None) -> contextlib.AbstractContextManager[Any]:
    """A call in float64 turns x64 on itself, and must see the user's setting to return NumPy's."""
    return jax.enable_x64(True) if wider is SINGLE else contextlib.nullcontext()


def _wider_types(fun: Any, lower: Any, upper: Any, options: CallOptions) -> list[np.dtype]:
    """The types to try with x64 on. Points given in float32 first stay so, and a module always."""
    if options.dtype is not None or is_tracing() or default_device().platform == "tpu":
        return []
    if natural_dtype(lower, upper, options.x0) != SINGLE:
        return []
    with jax.enable_x64(True):
        given_in_single = natural_dtype(lower, upper, options.x0) == SINGLE
    is_module = host_dtype(lower, upper, options.x0) == SINGLE
    if isinstance(fun, Host) and not is_module:
        return []
    stays = is_module or stored_call(path_of(options)).get("dtype") == SINGLE.name
    return [SINGLE] * (given_in_single and not _has_x64()) + [DOUBLE] * (not stays)


def _has_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(DOUBLE) == DOUBLE)


class _Trial:
    """Holds a call in float32 against its own functions in float64."""

    def __init__(self, call: Call, wider: list[np.dtype]) -> None:
        self._call, self._wider = call, wider
        self._traced = functools.cache(self._trace)

    def type_before_search(self, *, thorough: bool) -> np.dtype | None:
        """The type to use with x64 on, or None to go on as it is. Raises if the data are ruined."""
        job, numbers = self._call.job, list(self._numbers(self._call.scorer))
        unusual = any(map(_has_unusual_size, numbers))
        if (unusual or any(map(_is_nearly_constant, numbers))) and not _has_x64():
            # Only a trace with x64 on shows the arrays that a function captured as they are.
            numbers = list(self._numbers(self._traced(DOUBLE) or self._call.scorer))
            if not self._can_widen:
                self._refuse_if_ruined(numbers)
            elif any(_loss(each, _TOO_COARSE) for each in numbers):
                return self._first_that_serves(self._wider) or self._wider[-1]
            if any(map(_cannot_be_squared, numbers)) and self._can_widen:
                return self._wider[-1]
        if not self._wider:
            return None
        if self._wider == [DOUBLE] and _has_few_values(job.region) and self._can_widen:
            return DOUBLE
        if not (unusual or thorough or _has_unusual_size(np.append(job.lower, job.upper))):
            return None
        # Bounds that stand in for none say nothing of where the search will be.
        start = None if job.region.vast is None else job.region.start
        return self._first_that_serves([None, *self._wider], start)

    def type_after_search(self, result: Result | SetResult) -> np.dtype | None:
        """A large constant or an underflow may matter only near the minimum, or be computed."""
        if not self._wider:
            return None
        if np.isin(result.status, _FOR_LACK_OF_DIGITS).any():
            return self._first_that_serves([None, *self._wider])
        values = np.abs(np.asarray(result.fun))
        if isinstance(result, SetResult):  # Any one objective may be large.
            if not values[values < np.inf].max(initial=0) >= _USUAL[1]:
                return None
            best = np.reshape(result._rows, (-1, self._call.layout.dim))[0]
        elif values.min() < _USUAL[1]:
            return None
        else:
            best = np.hstack(rows_of("x", result.best().x, self._call.layout))[0]
        return self._first_that_serves([None, *self._wider], best.astype(SINGLE))

    def _trace(self, dtype: np.dtype) -> Scorer | None:
        """The functions with x64 on, unless that breaks them."""
        call, options = self._call, self._call.options
        with contextlib.suppress(Exception), jax_settings(DOUBLE):
            return prepare(
                call.fun,
                options.constraints,
                options.args,
                dataclasses.replace(call.layout, dtype=dtype),
                noisy=options.noisy,
                polish=False,
                has_aux=options.has_aux,
                maximize=options.maximize,
                least_squares=options.least_squares,
                equalities=options.equalities,
                objectives=options.objectives,
            )
        return None

    def _numbers(self, scorer: Scorer) -> Iterator[np.ndarray]:
        for function in _functions(scorer):
            yield from numbers_in(function)
        # These are static, and wrap before they reach a formula.
        args = jax.tree.leaves(self._call.options.args)
        yield from (np.asarray(leaf) for leaf in args if isinstance(leaf, np.integer))

    @property
    def _can_widen(self) -> bool:
        widest = self._traced(self._wider[-1]) if self._wider else None
        return widest is not None and not _draws_its_own_numbers(widest)

    def _refuse_if_ruined(self, numbers: list[np.ndarray]) -> None:
        if not (loss := next(filter(None, (_loss(each, _RUINOUS) for each in numbers)), None)):
            return
        if self._call.situation.in_trace:
            remedy = "call the transformation inside `with jax.enable_x64(True):`"
        elif self._wider:
            remedy = (
                "make the function work with x64 on, which changes the types of a loop's carry "
                "and the draws of jax.random, and pass dtype=jnp.float64"
            )
        else:
            remedy = "search in float64, which needs a CPU or a GPU"
        raise ValueError(f"{loss}. Shift or scale the data with NumPy first, or {remedy}")

    def _first_that_serves(self, types: list[Any], centre: Any = None) -> np.dtype | None:
        """None among `types` stands for the call as it is. That also stays if nothing is better."""
        call = self._call
        formulas = call.scorer.formulas
        if not (formulas and self._can_widen) or any(each.callbacks for each in formulas):
            return None
        with jax_settings(SINGLE):
            points = probe_points(call.job.region, centre)
        share = _TOO_COARSE if centre is None else _TOO_COARSE_NEARBY
        serving = (each for each in types if each is DOUBLE or self._serves(each, points, share))
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # Some operation has no float64.
            return next(serving, None)
        return None

    def _serves(self, dtype: np.dtype | None, points: np.ndarray, share: float) -> bool:
        exact = self._traced(DOUBLE)
        scorer = self._call.scorer if dtype is None else self._traced(dtype)
        if exact is None or scorer is None:
            return scorer is not None
        with jax_settings(SINGLE if dtype is None else DOUBLE):
            found = self._outputs(scorer, points)
        with jax_settings(DOUBLE):
            right = self._outputs(exact, points.astype(DOUBLE))
            # Chaos amplifies any rounding, even that of the point, and no type cures it.
            moved = self._outputs(exact, np.nextafter(points, np.float32(0)).astype(DOUBLE))
        if self._call.options.noisy:  # The draws differ, so only the rounding of the value shows.
            with np.errstate(over="ignore"):
                found = right.astype(SINGLE).astype(DOUBLE)
        return not any(map(functools.partial(_is_blurred, share), found, right, moved))

    def _outputs(self, scorer: Scorer, points: np.ndarray) -> np.ndarray:
        """For the value, the violation, the equalities and each objective, a row of numbers."""
        keyed = self._call.options.noisy
        tables = (
            outputs_at(each, points, keyed=keyed and each is scorer.value)
            for each in _functions(scorer)
        )
        rows = [x[:, 0] if x.shape[1] == 1 else np.abs(x).sum(axis=1) for x in tables]
        if scorer.objectives is not None:
            rows += list(outputs_at(scorer.objectives, points, keyed=False).T)
        return np.array(rows)


def _functions(scorer: Scorer) -> list[Traced]:
    parts = scorer.value, scorer.violation, scorer.equalities
    return [part for part in parts if isinstance(part, Traced)]


def _draws_its_own_numbers(scorer: Scorer) -> bool:
    """Whether x64 would make it another function: a fixed key then gives other numbers."""

    def has_key(function: Traced) -> bool:
        names = {each.primitive.name for each in function.formula.equations}
        kinds = (getattr(each, "dtype", float) for each in function.data)
        held = any(jax.dtypes.issubdtype(kind, jax.dtypes.prng_key) for kind in kinds)
        return held or bool(names & {"random_seed", "random_wrap"})

    def draws_wide(function: Traced) -> bool:
        return any(each.params.get("bit_width") == 64 for each in function.formula.equations)

    return any(has_key(each) and draws_wide(each) for each in _functions(scorer))


def _is_blurred(share: float, found: np.ndarray, right: np.ndarray, moved: np.ndarray) -> bool:
    """Whether the errors hide the differences within the better half of the points."""
    finite = np.flatnonzero(np.isfinite(right))
    better = finite[np.argsort(right[finite])][: len(finite) // 2 + 1]
    if len(better) < 2:
        return False
    found, right, moved = found[better], right[better], moved[better]
    error = np.median(np.nan_to_num(np.abs(found - right), nan=np.inf, posinf=np.inf))
    inherent = 100 * np.median(np.abs(moved - right))
    spread = np.ptp(right)
    return bool(0 < share * spread < max(error * (error > inherent), _UNDERFLOW))


def _extent(array: np.ndarray) -> tuple[float, float]:
    """The largest size and the range of the finite numbers."""
    array = np.abs(array) if array.dtype.kind == "c" else array
    if not (finite := np.isfinite(array)).all():
        array = array[finite]
    if not array.size:
        return 0.0, 0.0
    low, high = float(array.min()), float(array.max())
    return max(-low, high), high - low


def _has_unusual_size(array: np.ndarray) -> bool:
    size, _ = _extent(array)
    return size > 0 and not _USUAL[0] < size < _USUAL[1]


def _is_nearly_constant(array: np.ndarray) -> bool:
    size, extent = _extent(array)
    return bool(
        array.size > 1 and array.dtype.kind == "f" and _TOO_COARSE * extent < size * _INFO.eps
    )


def _cannot_be_squared(array: np.ndarray) -> bool:
    size, extent = _extent(array)
    return extent > 0 and array.dtype == DOUBLE and not _SQUARABLE[0] < size < _SQUARABLE[1]


def _loss(array: np.ndarray, share: float) -> str | None:
    """What JAX does to these numbers with x64 off, if it is worse than `share` of their range."""
    if array.dtype.kind in "iu" and array.dtype.itemsize == 8:
        wrapped = array[array.astype(f"{array.dtype.kind}4") != array]
        is_jax_own = not array.ndim and (array.dtype.kind == "u" or abs(int(array)) > 2**62)
        if wrapped.size and not is_jax_own:  # Its bit masks and limits follow the setting.
            return f"the data hold {wrapped[0]:,}, which wraps in JAX's 32-bit integers"
    if array.dtype != DOUBLE:
        return None
    size, extent = _extent(array)
    if not 1e-12 * size < extent < _INFO.max:  # Less is the rounding of a constant.
        return None
    array = array[np.abs(array) < _INFO.max]
    error = np.abs(array.astype(SINGLE) - array).max(initial=0)
    if error <= share * extent:
        return None
    return (
        f"float32 rounds data near {size:.6g} by up to {error:.3g}, and they span only {extent:.3g}"
    )


def _has_few_values(region: Any) -> bool:
    """Whether float32 has only a coarse grid between the bounds of some real variable."""
    lower, upper = (np.asarray(end, float) for end in (region.lower, region.upper))
    real = (lower < upper) & np.isfinite(upper - lower)
    real &= True if region.integer is None else ~region.integer
    return bool((_TOO_COARSE * (upper - lower)[real] < _INFO.eps * np.abs(lower[real])).any())
