"""A formula: the jaxpr of a user's function without the arrays that it captured, and its hashes.

Compiled programs are cached by formula, so functions that differ only in their data share one.
"""

import contextlib
import copy
import enum
import functools
import hashlib
import math
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from arq2_jax.compile import jax_internals
from arq2_jax.space.trees import is_traced

_LONG_SUM = 2**14
_FEW_NUMBERS = 16  # in an equation, on average
_PLAIN = (str, bytes, int, float, complex, np.dtype, enum.Enum, type(None))
Replacements = Mapping[Any, Callable[..., Any]]


class Formula:
    """A jaxpr with no constants of its own.

    `digest` is the same in every process with the same JAX. Checkpoints hold it, so what goes into
    it is fixed. `fingerprint` also shows the settings that each equation was traced under, and
    what is inside JAX's own objects. Neither can hash a foreign object, such as a callback's
    function, so `==` compares those objects as well.
    """

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self.jaxpr = closed.jaxpr
        self._foreign: list[Any] = []
        self._details: list[str] = []
        self.digest = digest_of(self._describe(closed))
        self.fingerprint = digest_of(iter([self.digest, *self._details]))

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Formula) or self.fingerprint != other.fingerprint:
            return False
        try:
            return all(map(_is_same, self._foreign, other._foreign))
        except (TypeError, ValueError):  # They hold arrays.
            return False

    def __repr__(self) -> str:
        return f"Formula({self.digest})"

    def with_derivatives(self) -> "Formula":
        """A copy whose equality also covers the custom rules for derivatives in its first input."""
        if not any(jax_internals.has_custom_rules(each) for each in self.equations):
            return self
        with jax_internals.tracing_afresh():
            derivatives = [Formula(each) for each in _derivatives(self.jaxpr)]
        exact = copy.copy(self)
        exact.fingerprint = digest_of(each.fingerprint for each in (self, *derivatives))
        exact._foreign = [thing for each in (self, *derivatives) for thing in each._foreign]
        return exact

    def _describe(self, value: Any) -> Iterator[str | bytes]:
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            yield from self._describe(list(getattr(value, "consts", ())))
            jaxpr: Any = getattr(value, "jaxpr", value)
            yield from self._describe_jaxpr(jaxpr)
        elif isinstance(value, jax.Array | np.ndarray | np.generic) and not is_traced(value):
            yield from array_content(value)
        elif isinstance(value, tuple | list):
            yield f"{len(value)} items"
            for item in value:
                yield from self._describe(item)
        elif jax_internals.is_error_callback(value):
            # Equinox and diffrax make these anew in every trace, and no value depends on them.
            code, messages = jax_internals.code_and_messages(value)
            self._foreign.append(code)
            yield from messages
        elif parts := jax_internals.callback_parts(value):
            yield from self._describe(parts)
        elif jax_internals.has_complete_repr(value):
            yield repr(value)
        else:
            if (contents := jax_internals.contents_of(value)) is None:
                self._foreign.append(value)
            else:
                self._details.append(digest_of(self._describe(contents)))
            yield type(value).__name__

    def _describe_jaxpr(self, jaxpr: core.Jaxpr) -> Iterator[str | bytes]:
        numbers: dict[Any, int] = {}

        def declare(variables: Sequence[Any]) -> Iterator[str]:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
                yield f"{variable.aval} {getattr(variable.aval, 'weak_type', '')}"

        def read(atoms: Sequence[Any]) -> Iterator[str | bytes]:
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    yield str(atom.aval)
                    yield from array_content(atom.val)
                else:
                    yield f"#{numbers[atom]}"

        yield from declare([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            self._details.append(jax_internals.settings_of(equation))
            if not jax_internals.is_built_in(equation.primitive):
                self._foreign.append(equation.primitive)
            for key in sorted(jax_internals.effective_parameters(equation)):
                yield key
                yield from self._describe(equation.params[key])
            yield from read(equation.invars)
            yield from declare(equation.outvars)
        yield "returns"
        yield from read(jaxpr.outvars)

    @property
    def is_self_contained(self) -> bool:
        """Whether the fingerprint identifies it fully, so that its programs may go on disk."""
        return not self._foreign

    @property
    def has_hidden_parts(self) -> bool:
        """Whether a formula that computes other values might have the same digest."""
        parameters = (value for each in self.equations for value in each.params.values())
        return bool(self._foreign) or any(map(jax_internals.is_operation, parameters))

    @functools.cached_property
    def equations(self) -> list[core.JaxprEqn]:
        return list(all_equations(self.jaxpr))

    @functools.cached_property
    def has_loop(self) -> bool:
        return any(equation.primitive.name in ("scan", "while") for equation in self.equations)

    @functools.cached_property
    def has_light_loop(self) -> bool:
        """Whether it loops over such small arrays that overhead costs more than arithmetic."""
        numbers, steps = _work(self.jaxpr)
        return self.has_loop and numbers < _FEW_NUMBERS * steps

    @functools.cached_property
    def callbacks(self) -> list[core.JaxprEqn]:
        """The equations that call Python, other than to report an error."""
        return list(filter(jax_internals.calls_python, self.equations))

    @functools.cached_property
    def has_long_sum(self) -> bool:
        """Whether a sum below float64 is so long that adding one by one would lose accuracy."""
        sums = (eqn for eqn in self.equations if eqn.primitive is lax.reduce_sum_p)
        pairs: Iterator[Any] = ((eqn.invars[0], eqn.outvars[0]) for eqn in sums)
        return any(
            _size(terms) > _LONG_SUM * _size(total) and total.aval.dtype.itemsize < 8
            for terms, total in pairs
        )

    @functools.cached_property
    def operations(self) -> int:
        """A rough count of the arithmetic in one evaluation, with each loop counted once."""
        return sum(map(_numbers, self.equations))

    @functools.cached_property
    def largest_array(self) -> int:
        """The elements of the largest array that one evaluation makes."""
        return max((_size(var) for eqn in self.equations for var in eqn.outvars), default=1)


def _derivatives(jaxpr: core.Jaxpr) -> list[core.ClosedJaxpr]:
    """The derivative's jaxpr: in reverse mode, which uses both kinds of rule, or else forward."""

    def of_first(others: Sequence[Any]) -> Callable[[Any], Any]:
        return lambda first: jax.core.eval_jaxpr(jaxpr, [], first, *others)

    def backward(first: Any, *others: Any) -> Any:
        outputs, pull = jax.vjp(of_first(others), first)
        return pull(outputs)

    def forward(first: Any, *others: Any) -> Any:
        return jax.jvp(of_first(others), (first,), (first,))

    for mode in (backward, forward):  # A `while_loop` has only forward mode.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            return [jax.make_jaxpr(mode)(*(variable.aval for variable in jaxpr.invars))]
    return []


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _numbers(equation: core.JaxprEqn) -> int:
    return max(map(_size, [*equation.invars, *equation.outvars]), default=1)


def _work(jaxpr: core.Jaxpr) -> tuple[int, int]:
    """The numbers and the equations of one evaluation, counting every step of a `scan`."""
    numbers, steps = sum(map(_numbers, jaxpr.eqns)), len(jaxpr.eqns)
    for equation in jaxpr.eqns:
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner_numbers, inner_steps in map(_work, _inner_jaxprs(equation)):
            numbers, steps = numbers + length * inner_numbers, steps + length * inner_steps
    return numbers, steps


def _is_same(mine: Any, its: Any) -> bool:
    """Callables are compared by identity: two equal ones may each keep their own state."""
    if callable(mine) and not isinstance(mine, types.MethodType | jax.sharding.Mesh):
        return mine is its
    return mine is its or bool(mine == its)


def array_content(value: Any) -> Iterator[str | bytes]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    yield f"{array.dtype.name}{array.shape}"
    yield array.tobytes()


def digest_of(pieces: Iterable[str | bytes]) -> str:
    hashed = hashlib.sha256()
    for piece in pieces:
        data = piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece
        hashed.update(len(data).to_bytes(8))
        hashed.update(data)
    return f"sha256:{hashed.hexdigest()[:32]}"


def all_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner_jaxprs(equation):
            yield from all_equations(inner)


def _inner_jaxprs(equation: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    yield from core.jaxprs_in_params(equation.params)
    for operation in filter(jax_internals.is_operation, equation.params.values()):
        yield from core.jaxprs_in_params(operation.params)


def evaluate(
    jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any], replacements: Replacements
) -> list[Any]:
    """Evaluate a jaxpr with its `jit`s inlined, and with primitives outside its loops replaced.

    A replacement takes the operands and the parameters, and returns None to decline.
    """
    if not jax_internals.can_bind():
        return jax.core.eval_jaxpr(jaxpr, constants, *inputs)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        values, replace = list(map(read, equation.invars)), replacements.get(equation.primitive)
        if replace and (output := replace(*values, **equation.params)) is not None:
            outputs = [output]
        elif equation.primitive is core.primitives.jit_p:
            inner = equation.params["jaxpr"]
            outputs = evaluate(inner.jaxpr, inner.consts, values, replacements)
        else:
            outputs = jax_internals.bind(equation, values)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
