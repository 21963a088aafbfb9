"""Tracing a user's function into a formula and its data, anew on every call."""

import collections
import dataclasses
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from arq2_jax.compile import jax_internals
from arq2_jax.compile.data import is_pandas, without_pandas
from arq2_jax.compile.formula import Formula, all_equations, array_content, evaluate
from arq2_jax.compile.outputs import traced_terms, traced_value, traced_violation
from arq2_jax.compile.rewrites import REWRITES
from arq2_jax.operators.terms import Terms
from arq2_jax.space.kinds import OptionsNotArraysError
from arq2_jax.space.layout import Layout
from arq2_jax.space.trees import is_traced

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_BYTES_PER_EQUATION = 4000  # that a trace leaves in JAX's caches
# Fingerprints of formulas that came out the same when they were traced twice.
_repeatable: collections.deque[str] = collections.deque(maxlen=256)


class NotTraceableError(TypeError):
    """JAX cannot trace the objective or the constraints. `aj.host` is the remedy."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of one flat point. `data` holds what it captured, then the arrays of `args`."""

    formula: Formula = dataclasses.field(metadata={"static": True})
    data: list[Array]

    def __call__(self, point: Array, key: Array | None, *, differentiable: bool = False) -> Any:
        """Its one output, or a list of several."""
        inputs = [point, *jax.tree.leaves(key), *self.data]
        faster = {} if differentiable else REWRITES
        outputs = evaluate(self.formula.jaxpr, [], inputs, faster)
        return outputs[0] if len(outputs) == 1 else outputs


class Scorer(NamedTuple):
    """The functions of a call. Each is `Traced`, or for the host driver may be a `Caller`."""

    value: Any
    violation: Any = None  # of the constraints alone
    value_and_gradient: Any = None
    # The terms, one by one. A `Caller` above returns its own, and is not repeated here.
    residuals: Any = None
    constraints: Any = None
    equalities: Any = None
    objectives: Any = None

    @property
    def traced_terms(self) -> Terms:
        parts = self.residuals, self.constraints, self.equalities, self.objectives
        return Terms(*(part if isinstance(part, Traced) else None for part in parts))

    def terms_at(self, point: Array, key: Array | None, *, differentiable: bool = False) -> Terms:
        """The values of the traced terms. Only the residuals can be noisy."""
        keyed = zip(self.traced_terms, (key, None, None, None), strict=True)
        return Terms(*(f and f(point, own, differentiable=differentiable) for f, own in keyed))

    def with_derivatives(self) -> "Scorer":
        """A copy for a program that differentiates the terms: see `Formula.with_derivatives`."""
        if not any(self.traced_terms):  # `value_and_gradient` is a formula already.
            return self
        parts = self.traced_terms._asdict() | {"value": self.value}
        with_rules = {
            name: Traced(f.formula.with_derivatives(), f.data) for name, f in parts.items() if f
        }
        return self._replace(**with_rules)

    @property
    def formulas(self) -> list[Formula]:
        return [part.formula for part in self if isinstance(part, Traced)]


def is_tracing() -> bool:
    """Whether this call is inside a JAX transformation."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != core.get_opaque_trace_state())


def is_data(leaf: Any) -> bool:
    """Arrays and floats are traced; anything else is static."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "biufcV" and leaf.dtype.names is None
    return isinstance(leaf, Array | float | complex | np.inexact) and not isinstance(leaf, jax.Ref)


def trace(
    role: str,
    function: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    *,
    keyed: bool,
    each: bool = False,
) -> Traced:
    """Trace "fun" to its value, "gradient" to that and its gradient, or "aux".

    "constraints" gives their violation, or with `each` a flat array, as any field of `Terms` does.
    """
    once = partial(_trace_once, role, (function, args), layout, keyed, each)
    try:
        traced = once()
    except TypeError:
        # Unconverted pandas objects keep their methods, but fail in arithmetic with a tracer.
        if not any(map(is_pandas, jax.tree.leaves((function, args)))):
            raise
        arrays = jax.tree.map(without_pandas, (function, args))
        once = partial(_trace_once, role, arrays, layout, keyed, each)
        try:
            traced = once()
        except AttributeError as error:
            raise NotTraceableError(f"{_about_pandas(role)}\n\nPython said: {error}") from error
    _refuse_wide_callbacks(role, traced.formula)
    # Trace twice to catch NumPy's random numbers. Other roles reuse a function that was checked.
    checked = role in ("fun", "equalities") or (role == "constraints" and not each)
    # A random number is a part of the formula, but a random array is among the captured data.
    captures = len(traced.data) > sum(map(is_data, jax.tree.leaves((function, args))))
    if checked and (keyed or captures or traced.formula.fingerprint not in _repeatable):
        if not _are_alike(traced, once()):
            raise NotTraceableError(
                f"{role} gave another formula when it was traced again. It seems to draw random "
                "numbers outside JAX, as from a NumPy generator, and a compiled search would see "
                "one frozen draw. Draw from the key that noisy=True passes to fun, or pass "
                f"aj.host({role})."
            )
        if not captures:
            _repeatable.append(traced.formula.fingerprint)
    return traced


def _trace_once(
    role: str, function_and_args: tuple[Any, Any], layout: Layout, keyed: bool, each: bool
) -> Traced:
    leaves, structure = jax.tree.flatten(function_and_args)
    data = [_copied(leaf) for leaf in leaves if is_data(leaf)]

    def at_point(point: Array, key: Array | None, data: list[Array]) -> Array:
        given = iter(data)
        filled = [next(given) if is_data(leaf) else leaf for leaf in leaves]
        function, args = jax.tree.unflatten(structure, filled)
        output = function(layout.unflatten(point), *jax.tree.leaves(key), *args)
        if role == "aux":
            return output
        if each:
            return traced_terms(role, output).astype(point.dtype)
        number = traced_violation(output) if role == "constraints" else traced_value(output)
        return number.astype(point.dtype)

    inputs = [jax.ShapeDtypeStruct((layout.dim,), layout.search_dtype), None, data]
    if keyed:
        inputs[1] = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    with jax_internals.tracing_afresh():
        closed = _make_jaxpr(role, at_point, inputs)
        closed, captured = _without_constants(role, closed, inputs)
    formula = Formula(closed)
    # Only the inner functions of a trace outlive it, and keep what they captured.
    nested = any(any(core.jaxprs_in_params(each.params)) for each in formula.equations)
    held = sum(getattr(each, "nbytes", 0) for each in captured) if nested else 0
    jax_internals.count_stale_bytes(held + _BYTES_PER_EQUATION * len(formula.equations))
    return Traced(formula, captured + data)


def _copied(value: Any) -> Any:
    """Copy a NumPy array, since JAX may share its memory. Masked entries become NaN."""
    if np.ma.is_masked(value):
        return np.where(value.mask, np.nan, value.data)
    return np.array(value) if isinstance(value, np.ndarray) else value


def _make_jaxpr(role: str, at_point: Callable[..., Array], inputs: list[Any]) -> core.ClosedJaxpr:
    if role == "gradient":
        try:
            return jax.make_jaxpr(jax.value_and_grad(at_point))(*inputs)
        except (ValueError, NotImplementedError) as error:
            raise TypeError(
                f"polish=True needs a fun that JAX can differentiate: {error}"
            ) from error
    try:
        return jax.make_jaxpr(at_point)(*inputs)
    except OptionsNotArraysError as error:
        raise NotTraceableError(str(error)) from None
    except (TypeError, ValueError, IndexError) as error:
        # NumPy reports a tracer in its own words, with JAX's error as the cause.
        from_jax = isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE)
        frames = traceback.walk_tb(error.__traceback__)
        in_pandas = any(f.f_globals.get("__name__", "").startswith("pandas.") for f, _ in frames)
        if (from_jax and in_pandas) or "<class 'pandas." in str(error):
            raise NotTraceableError(_about_pandas(role)) from error
        if not from_jax and "JAX arrays are immutable" not in str(error):
            raise
        raise NotTraceableError(
            f"JAX cannot trace {role}: it uses NumPy, the math module or a Python `if` on its "
            f"input. Pass aj.host({role}) to call it from Python, or write it with jax.numpy, "
            f"which is much faster.\n\nJAX said: {error}"
        ) from error


def _about_pandas(role: str) -> str:
    return (
        f"JAX cannot trace {role}: it mixes its input with a pandas object. Pass columns or frames "
        "in args, where they become arrays without the methods of pandas; or call .to_numpy() on "
        f"each column that it uses; or pass aj.host({role})."
    )


def _without_constants(
    role: str, closed: core.ClosedJaxpr, inputs: list[Any]
) -> tuple[core.ClosedJaxpr, list[Any]]:
    """The jaxpr with its constants as the first of its data, and their present values."""

    def inlined(constants: list[Any], *inputs: Any) -> list[Any]:
        return evaluate(closed.jaxpr, constants, jax.tree.leaves(inputs), {})

    inner = (each.params.get("jaxpr") for each in all_equations(closed.jaxpr))
    if any(len(getattr(each, "consts", ())) for each in inner):  # A `jit` keeps its own.
        closed = jax.make_jaxpr(lambda *inputs: inlined(closed.consts, *inputs))(*inputs)
    if not closed.consts:
        return closed, []
    is_ref = [isinstance(each, jax.Ref) for each in closed.consts]
    if any(is_ref) and jax_internals.writes_to_ref(closed):
        raise TypeError(
            f"{role} writes to a jax.new_ref outside itself, but its evaluations run side by side "
            "and in no order; it may only read one"
        )
    captured = [c[...] if ref else _copied(c) for c, ref in zip(closed.consts, is_ref, strict=True)]

    def with_data(point: Array, key: Array | None, values: list[Any], data: list[Any]) -> list[Any]:
        constants = [jax.new_ref(v) if ref else v for v, ref in zip(values, is_ref, strict=True)]
        return inlined(constants, point, key, data)

    point, key, data = inputs
    return jax.make_jaxpr(with_data)(point, key, captured, data), captured


def _are_alike(first: Traced, second: Traced) -> bool:
    return first.formula.fingerprint == second.formula.fingerprint and all(
        a is b or is_traced(a, b) or list(array_content(a)) == list(array_content(b))
        for a, b in zip(first.data, second.data, strict=True)
    )


def _refuse_wide_callbacks(role: str, formula: Formula) -> None:
    """XLA calls back on threads of its own, which see only the global x64 setting."""
    atoms: list[Any] = [
        atom for each in formula.callbacks if each.outvars for atom in (*each.invars, *each.outvars)
    ]
    if any(atom.aval.dtype == np.float64 for atom in atoms):
        with ThreadPoolExecutor(1) as thread:
            if not thread.submit(jax.config.read, "jax_enable_x64").result():
                raise ValueError(
                    f"{role} passes float64 through a JAX callback, which needs x64 on for the "
                    'whole process: call jax.config.update("jax_enable_x64", True) first, or '
                    f"leave the callback out and pass aj.host({role})"
                )
