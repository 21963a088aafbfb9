"""All that rests on JAX's internals. Where one has changed, a plain and slower way takes over."""

import contextlib
import functools
import gc
import importlib
import itertools
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

_MOST_LITTER = 2**26  # bytes that our traces may leave in JAX's caches
_LARGEST_CONSTANT = 2**20  # bytes
_TRACE_NUMBER = jax.make_user_context(None)  # JAX's caches count it as a part of every key.
_numbers = itertools.count()
_tracing = threading.RLock()
_litter = 0
_our_caches: list[Any] = []


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(f"jax._src.{module}"), name)
    except (ImportError, AttributeError):
        return None


@contextlib.contextmanager
def tracing_afresh() -> Iterator[None]:
    """Trace a function as it is now, and with copies of the NumPy arrays that it reads.

    JAX remembers the body of a `scan` or a `jit` by the function object. It also remembers the
    float32 form of a NumPy array while any trace holds it, even if the array is written to.
    """
    with _tracing, _TRACE_NUMBER(next(_numbers)):
        if _can_copy_arrays():
            with _copying_arrays():
                yield
        else:
            jax.clear_caches()
            for cache in _our_caches:
                cache.cache_clear()
            gc.collect()
            yield


def cache_of_traces(size: int) -> Callable[[Callable[..., Any]], Any]:
    """An `lru_cache` that is emptied when JAX must forget every array that it has traced."""

    def decorate(function: Callable[..., Any]) -> Any:
        _our_caches.append(functools.lru_cache(size)(function))
        return _our_caches[-1]

    return decorate


@contextlib.contextmanager
def _copying_arrays() -> Iterator[None]:
    dtypes: Any = importlib.import_module("jax._src.dtypes")
    convert, copies = dtypes.canonicalize_value, dict[int, tuple[Any, Any]]()

    def convert_a_copy(value: Any) -> Any:
        if not isinstance(value, np.ndarray) or type(value).__module__.startswith(
            ("jax", "numpy.ma")
        ):
            return convert(value)
        _, copy = copies.get(id(value), (None, None))
        if copy is None or copy.tobytes() != value.tobytes():
            copy = np.array(value)
            copies[id(value)] = value, copy  # With the original, so that its id is not reused.
        return convert(copy)

    dtypes.canonicalize_value = convert_a_copy
    try:
        yield
    finally:
        dtypes.canonicalize_value = convert


@functools.cache
def _can_copy_arrays() -> bool:
    """Whether a write to an array is seen although an earlier trace of it is alive."""
    if _find("dtypes", "canonicalize_value") is None:
        return False
    data, traces = np.zeros(2), []
    with jax.enable_x64(False):
        for value in (1, 2):
            data[:] = value
            with _copying_arrays():
                traces.append(jax.make_jaxpr(lambda x: x - data)(0.0))
    return [np.ravel(trace.consts).tolist() for trace in traces] == [[1, 1], [2, 2]]


def count_litter(size: int) -> None:
    """No later trace can use what `tracing_afresh` leaves in JAX's caches, so sweep at times."""
    global _litter
    _litter += size
    if _litter > _MOST_LITTER:
        _litter = 0
        # The first spares the user's compiled functions.
        (_find("util", "clear_all_caches") or jax.clear_caches)()


def bind(equation: Any, values: list[Any]) -> list[Any]:
    """Apply one equation of a jaxpr."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


@functools.cache
def can_bind() -> bool:
    try:
        jax.eval_shape(lambda x: bind(jax.make_jaxpr(jax.lax.neg)(x).eqns[0], [x]), 1.0)
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def has_started_threads() -> bool:
    """Whether JAX has a backend. If that cannot be told, it is taken to have one."""
    started: Callable[[], bool] | None = _find("xla_bridge", "backends_are_initialized")
    return started is None or started()


def embedding_constants() -> contextlib.AbstractContextManager[Any]:
    """Newer JAX passes a table as a hidden argument, and such a program cannot be frozen."""
    limit = _find("config", "embedded_constants_max_bytes")
    return contextlib.nullcontext() if limit is None else limit(_LARGEST_CONSTANT)


class Frozen(NamedTuple):
    """A compiled program of plain arrays on one CPU device. JAX's own form of it is a pickle."""

    executable: bytes
    kept: list[int]  # the arguments that it reads
    needs_lapack: bool


def freeze(program: Any) -> Frozen | None:
    """None for a program that depends on anything in this process."""
    try:
        parts = program._executable._unloaded_executable
        effects = parts.ordered_effects or parts.unordered_effects or parts.mut
        calls = set(re.findall(r'custom_call_target="([^"]*)"', program.as_text()))
        lapack = {name for name in calls if name.startswith(("lapack_", "blas_"))}
        foreign = parts.host_callbacks or parts.keepalive or calls - lapack - {"TopK"}
        if effects or foreign or program._params.const_args:
            return None
        executable = parts.backend.serialize_executable(parts.xla_executable)
        return Frozen(executable, sorted(parts.kept_var_idx), bool(lapack))
    except (AttributeError, TypeError, jax.errors.JaxRuntimeError):
        return None


def thaw(frozen: Frozen, inputs: Any, outputs: Any, device: Any) -> Any:
    """The program again, given the shapes of its arguments and outputs; or None."""

    def avals(tree: Any) -> list[Any]:
        shaped = jax.core.ShapedArray
        return [shaped(x.shape, x.dtype, weak_type=x.weak_type) for x in jax.tree.leaves(tree)]

    if frozen.needs_lapack:  # Its routines are looked up when JAX first lowers a call to one.
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((2, 2), np.float32))
    given, returned = avals(inputs), avals(outputs)
    read, here = [given[n] for n in frozen.kept], jax.device_put(np.float32(0), device).sharding
    try:
        executable = _find("interpreters.pxla", "UnloadedMeshExecutable")(
            xla_executable=device.client.deserialize_executable(frozen.executable, [device], None),
            device_list=here._internal_device_list,
            backend=device.client,
            input_avals=read,
            input_shardings=[here] * len(read),
            output_avals=returned,
            output_shardings=[here] * len(returned),
            committed=False,
            name="from_disk",
            unordered_effects=[],
            ordered_effects=[],
            keepalive=[],
            host_callbacks=[],
            kept_var_idx=set(frozen.kept),
            mut=None,
            xla_in_layouts=[None] * len(read),
            dispatch_in_layouts=[None] * len(read),
            xla_out_layouts=[None] * len(returned),
            all_args_info=None,
            pgle_profiler=None,
        ).load()
        arguments = jax.tree.unflatten(
            jax.tree.structure((inputs, {})), [jax.stages.ArgInfo(aval, False) for aval in given]
        )
        return jax.stages.Compiled(executable, [], arguments, jax.tree.structure(outputs))
    except (AttributeError, TypeError, ValueError, jax.errors.JaxRuntimeError):
        return None
