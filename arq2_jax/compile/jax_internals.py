"""Every use of JAX's private names. Where one has changed, a slower public way takes over."""

import contextlib
import functools
import gc
import importlib
import itertools
import re
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

_MOST_STALE_BYTES = 2**26  # that our traces may leave in JAX's caches
_LARGEST_CONSTANT = 2**20  # bytes
_TRACE_NUMBER = jax.make_user_context(None)  # JAX's caches count it as a part of every key.
_numbers = itertools.count()
_tracing = threading.RLock()
_stale_bytes = 0
_our_caches: list[Any] = []

# By primitive: labels, and rules for derivatives, which count only in `Formula.with_derivatives`.
_WITHOUT_EFFECT = {
    "jit": {"name"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "remat2": {"policy"},
}
_UNEXPORTED_PRIMITIVES = {*_WITHOUT_EFFECT, "call_hi_primitive", "platform_index"}
_TRACED_FUNCTION = "_closure_converted_fun.<locals>.fun"  # It holds a jaxpr, and its structure.


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(f"jax._src.{module}"), name)
    except (ImportError, AttributeError):
        return None


@contextlib.contextmanager
def tracing_afresh() -> Iterator[None]:
    """Trace a function as it is now, and with copies of the NumPy arrays that it reads.

    JAX caches the body of a `scan` or a `jit` by the function object. It also caches the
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
    """Patch JAX, for the whole process, to convert a copy of each NumPy array.

    Needed when a `jit`, `cond`, `fori_loop` or `checkpoint` in the user's function captures an
    array that is then written to in place. JAX's caches keep the earlier trace alive, and a new
    trace would get the old values. Our own trace would likewise leave `jnp.asarray` stale.
    """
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


def count_stale_bytes(size: int) -> None:
    """Clear JAX's caches once `tracing_afresh` has left too much there that no trace can reuse."""
    global _stale_bytes
    _stale_bytes += size
    if _stale_bytes > _MOST_STALE_BYTES:
        _stale_bytes = 0
        # The first spares the user's compiled functions.
        (_find("util", "clear_all_caches") or jax.clear_caches)()


def bind(equation: Any, values: list[Any]) -> list[Any]:
    """Apply one equation of a jaxpr."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def settings_of(equation: Any) -> str:
    """The settings that an equation was traced under, such as threefry_partitionable."""
    return repr(getattr(equation, "ctx", None))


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
    """Compile constants in. Newer JAX makes them hidden arguments, which cannot be serialized."""
    limit = _find("config", "embedded_constants_max_bytes")
    return contextlib.nullcontext() if limit is None else limit(_LARGEST_CONSTANT)


# What `Formula` reads from the inside of a jaxpr.


def effective_parameters(equation: Any) -> set[str]:
    """The names of the parameters that an equation's values depend on."""
    return set(equation.params) - _WITHOUT_EFFECT.get(equation.primitive.name, set())


def has_custom_rules(equation: Any) -> bool:
    return bool(equation.primitive.name.startswith(("custom_", "call_hi_primitive")))


def is_built_in(primitive: Any) -> bool:
    return primitive in _exported_primitives() or primitive.name in _UNEXPORTED_PRIMITIVES


@functools.cache
def _exported_primitives() -> set[Any]:
    modules = core.primitives, jax.lax, jax.lax.linalg
    found = (each for module in modules for each in vars(module).values())
    return {each for each in found if isinstance(each, core.Primitive)}


def writes_to_ref(closed: core.ClosedJaxpr) -> bool:
    return any(type(each).__name__.startswith(("Write", "Accum")) for each in closed.effects)


def calls_python(equation: Any) -> bool:
    """Whether an equation is a callback, other than one that only raises an error."""
    is_callback = re.search("callback|debug_print", equation.primitive.name)
    return bool(is_callback) and not is_error_callback(equation.params.get("callback"))


def callback_parts(value: Any) -> list[Any] | None:
    """The user's function and the structure of its arguments, if `value` is a callback."""
    return [value.callback_func, value.in_tree] if hasattr(value, "callback_func") else None


def is_error_callback(value: Any) -> bool:
    function = getattr(value, "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


def code_and_messages(error_callback: Any) -> tuple[types.CodeType, list[str]]:
    function = error_callback.callback_func
    named = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    held = [cell.cell_contents for name, cell in named if name != "stack"]  # It names the callers.
    return function.__code__, [text for text in jax.tree.leaves(held) if isinstance(text, str)]


def has_complete_repr(value: Any) -> bool:
    """Whether this is one of JAX's own descriptions, which `repr` gives in full."""
    if isinstance(mesh := getattr(value, "mesh", value), jax.sharding.Mesh):
        return mesh.empty
    is_jaxs = type(value).__module__.startswith("jax")
    if not is_jaxs or callable(value) or isinstance(value, jax.core.Tracer):
        return False
    return not re.search(r" at 0x|\.\.\.|CustomNode", repr(value))


def is_operation(value: Any) -> bool:
    """Whether this is an operation that newer JAX keeps as an object, such as `searchsorted`."""
    return hasattr(value, "expand") and isinstance(getattr(value, "params", None), dict)


def contents_of(value: Any) -> tuple[Any, ...] | None:
    """All that decides what one of JAX's own operations or functions does. None for others."""
    if is_operation(value) and type(value).__module__.startswith("jax."):
        return type(value).__module__, sorted(value.params.items())
    if not isinstance(value, types.FunctionType):
        return None
    if not (module := value.__globals__.get("__name__", "")).startswith("jax."):
        return None
    name, cells = value.__name__, value.__closure__ or ()
    if value.__qualname__ == _TRACED_FUNCTION:
        return module, [cell.cell_contents for cell in cells]
    return (module, name) if not cells and value.__globals__.get(name) is value else None
