"""A user's function, traced once at one point, and reused for every batch and program."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from arq2_jax.operators.order import total_violation
from arq2_jax.runners import trigonometry
from arq2_jax.runners.closure import outer_values
from arq2_jax.runners.layout import Layout

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_MOST_FORMULAS = 64  # kept for reuse
_LONG_SUM = 2**14
_VECTORIZED = {lax.sin_p: trigonometry.sine, lax.cos_p: trigonometry.cosine}


class NotTraceableError(TypeError):
    """JAX cannot trace the objective or the constraints. `aj.host` is the remedy."""


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """A jaxpr from (point, key, *data) to one number. Compiled programs are keyed on it."""

    jaxpr: core.Jaxpr
    constants: Sequence[Any]  # None in the place of each that is passed as data instead

    def _equations(self, jaxpr: core.Jaxpr | None = None) -> Iterator[core.JaxprEqn]:
        for equation in (jaxpr or self.jaxpr).eqns:
            yield equation
            for inner in core.jaxprs_in_params(equation.params):
                yield from self._equations(inner)

    @functools.cached_property
    def has_loop(self) -> bool:
        return any(equation.primitive.name in ("scan", "while") for equation in self._equations())

    @functools.cached_property
    def has_long_sum(self) -> bool:
        """Whether adding terms one by one would lose accuracy, which float64 has to spare."""
        sums = (eqn for eqn in self._equations() if eqn.primitive is lax.reduce_sum_p)
        pairs: Iterator[Any] = ((eqn.invars[0], eqn.outvars[0]) for eqn in sums)
        return any(
            _size(terms) > _LONG_SUM * _size(total) and total.aval.dtype.itemsize < 8
            for terms, total in pairs
        )

    @functools.cached_property
    def largest_array(self) -> int:
        """The elements of the largest array that one evaluation makes."""
        return max((_size(var) for eqn in self._equations() for var in eqn.outvars), default=1)


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of one flat point, with its data."""

    formula: Formula = dataclasses.field(metadata={"static": True})
    captured: Sequence[Array]  # tracers from the function's closure
    data: list[Array]

    def __call__(self, point: Array, key: Array | None, *, differentiable: bool = False) -> Array:
        captured = iter(self.captured)
        constants = [next(captured) if c is None else c for c in self.formula.constants]
        run = jax.core.eval_jaxpr if differentiable else _run_vectorized
        return run(self.formula.jaxpr, constants, point, *jax.tree.leaves(key), *self.data)[0]


class Objective(NamedTuple):
    value: Traced
    violation: Traced | None

    @property
    def formulas(self) -> list[Formula]:
        return [part.formula for part in (self.value, self.violation) if part is not None]


def is_tracing() -> bool:
    """Whether a JAX transformation is at work around this call."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != core.get_opaque_trace_state())


def is_data(leaf: Any) -> bool:
    """Arrays and floats are traced; anything else is static."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "biufcV" and leaf.dtype.names is None
    return isinstance(leaf, Array | float | complex | np.inexact)


class _Signature(NamedTuple):
    """All that a trace depends on."""

    role: str
    structure: Any
    leaves: tuple[Any, ...]  # (type, value) for a static one, and None for data
    data_types: tuple[Any, ...]
    layout: Layout
    keyed: bool
    x64: bool
    outer_values: tuple[Any, ...]


_formulas: collections.OrderedDict[_Signature, Formula] = collections.OrderedDict()


def trace(
    role: str, function: Callable[..., Any], args: tuple[Any, ...], layout: Layout, *, keyed: bool
) -> Traced:
    """Trace "fun" to its value, or "constraints" to their violation, unless that was done."""
    leaves, structure = jax.tree.flatten((function, args))
    data = [leaf for leaf in leaves if is_data(leaf)]
    static = tuple(None if is_data(leaf) else (type(leaf), leaf) for leaf in leaves)
    data_types = tuple(map(jax.typeof, data))
    x64 = jax.config.read("jax_enable_x64")
    outer = tuple(outer_values(leaf) for leaf in leaves if callable(leaf))
    signature = _Signature(role, structure, static, data_types, layout, keyed, x64, outer)
    try:
        hash(signature)
        formula, reusable = _formulas.pop(signature, None), True
    except TypeError:  # What cannot be hashed may have changed since the last call.
        formula, reusable = None, False
    captured: list[Any] = []
    if formula is None:
        closed = _make_jaxpr(signature, data)
        captured = [c for c in closed.consts if isinstance(c, jax.core.Tracer)]
        constants = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
        formula = Formula(closed.jaxpr, constants)
    if reusable and not captured:
        _formulas[signature] = formula
        if len(_formulas) > _MOST_FORMULAS:
            _formulas.popitem(last=False)
    return Traced(formula, captured, data)


def _make_jaxpr(signature: _Signature, data: list[Any]) -> core.ClosedJaxpr:
    role, layout = signature.role, signature.layout

    def at_point(point: Array, key: Array | None, data: list[Array]) -> Array:
        given = iter(data)
        leaves: list[Any] = [next(given) if s is None else s[1] for s in signature.leaves]
        function, args = jax.tree.unflatten(signature.structure, leaves)
        output = function(layout.unflatten(point), *jax.tree.leaves(key), *args)
        number = _one_number(output) if role == "fun" else _violation(output)
        return number.astype(point.dtype)

    point = jax.ShapeDtypeStruct((layout.dim,), layout.search_dtype)
    key = None
    if signature.keyed:
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    try:
        return jax.make_jaxpr(at_point)(point, key, data)
    except (TypeError, ValueError, IndexError) as error:
        # NumPy reports a tracer in its own words, with JAX's error as the cause.
        from_jax = isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE)
        if not from_jax and "JAX arrays are immutable" not in str(error):
            raise
        raise NotTraceableError(
            f"JAX cannot trace {role}: it uses NumPy, the math module or a Python `if` on its "
            f"input. Pass aj.host({role}) to call it from Python, or write it with jax.numpy, "
            f"which is much faster.\n\nJAX said: {error}"
        ) from error


def _one_number(output: Any) -> Array:
    if isinstance(output, tuple | list) and len(output) == 1:
        (output,) = output
    check_real("fun must return one real number", output, size=1)
    return jnp.reshape(output, ())


def _violation(output: Any) -> Array:
    parts = jax.tree.leaves(output, is_leaf=lambda part: part is None)
    for part in parts:
        check_real("constraints must return real numbers, at most 0 where feasible", part)
        if jnp.issubdtype(jnp.result_type(part), jnp.bool_):
            raise TypeError(BOOLEAN_CONSTRAINTS)
    return total_violation(jnp.concatenate([jnp.ravel(part) for part in parts] or [jnp.zeros(0)]))


BOOLEAN_CONSTRAINTS = (
    "constraints returned booleans; return numbers that are at most 0 where feasible, "
    "such as g(x) - limit for g(x) <= limit"
)


def check_real(demand: str, output: Any, size: int | None = None) -> None:
    if isinstance(output, tuple | list):
        shapes = ", ".join(str(getattr(part, "shape", ())) for part in output[:4])
        kind = type(output).__name__
        raise TypeError(f"{demand}, got a {kind} of shape ({len(output)},), with parts {shapes}")
    if not isinstance(output, Array | np.ndarray | np.generic | int | float):
        raise TypeError(f"{demand}, got {type(output).__name__}")
    dtype = getattr(output, "dtype", np.dtype(float))
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{demand}, got {dtype}")
    if size is not None and np.size(output) != size:
        raise ValueError(f"{demand}, got shape {np.shape(output)}")


def _run_vectorized(jaxpr: core.Jaxpr, constants: Sequence[Any], *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr, with the float64 sines and cosines outside its loops replaced."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        primitive, values = equation.primitive, [read(atom) for atom in equation.invars]
        if primitive in _VECTORIZED and equation.outvars[0].aval.dtype == np.float64:  # type: ignore[attr-defined]
            outputs = [_VECTORIZED[primitive](jnp.asarray(values[0]))]
        elif primitive is core.primitives.jit_p:
            inner = equation.params["jaxpr"]
            outputs = _run_vectorized(inner.jaxpr, inner.consts, *values)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*values, **primitive.get_bind_params(equation.params))
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
