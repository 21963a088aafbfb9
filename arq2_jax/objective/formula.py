"""What a traced function computes, apart from the arrays that it captured.

Compiled programs are kept by formula, so two functions share one exactly if they compute alike.
"""

import enum
import functools
import hashlib
import math
import re
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from arq2_jax import jax_internals

_LONG_SUM = 2**14
_FEW_NUMBERS = 16  # in an equation, on average
_PLAIN = (str, bytes, int, float, complex, np.dtype, enum.Enum, type(None))
# Labels, and rules for derivatives: a gradient is traced as a formula of its own.
_WITHOUT_EFFECT = {
    "jit": {"name"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "remat2": {"policy"},
}
_UNLISTED = {*_WITHOUT_EFFECT, "call_hi_primitive", "platform_index"}  # among JAX's primitives
_TRACED_FUNCTION = "_closure_converted_fun.<locals>.fun"  # It holds a jaxpr, and its structure.
Replacements = Mapping[Any, Callable[..., Any]]


class Formula:
    """A jaxpr with no constants of its own.

    `digest` is the same in every process with the same JAX. Checkpoints hold it, so what goes into
    it is fixed. `fingerprint` also shows what is inside JAX's own objects. Neither can show all of
    a foreign one, such as a callback's function, so equal formulas must have equal such objects.
    """

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self.jaxpr = closed.jaxpr
        self._foreign: list[Any] = []
        self._insides: list[str] = []
        self.digest = digest_of(self._describe(closed))
        self.fingerprint = digest_of(iter([self.digest, *self._insides]))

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

    def _describe(self, value: Any) -> Iterator[str | bytes]:
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            yield from self._describe(list(getattr(value, "consts", ())))
            jaxpr: Any = getattr(value, "jaxpr", value)
            yield from self._describe_jaxpr(jaxpr)
        elif isinstance(value, jax.Array | np.ndarray | np.generic) and not is_tracer(value):
            yield from array_content(value)
        elif isinstance(value, tuple | list):
            yield f"{len(value)} items"
            for item in value:
                yield from self._describe(item)
        elif _only_raises(value):
            # Equinox and diffrax make these anew in every trace, and no value depends on them.
            code, cells = value.callback_func.__code__, value.callback_func.__closure__ or ()
            named = zip(code.co_freevars, cells, strict=True)
            held = [cell.cell_contents for name, cell in named if name != "stack"]  # of callers
            self._foreign.append(code)
            yield from (text for text in jax.tree.leaves(held) if isinstance(text, str))
        elif hasattr(value, "callback_func"):
            yield from self._describe([value.callback_func, value.in_tree])
        elif _is_shown_whole(value):
            yield repr(value)
        else:
            if (inside := _inside_of(value)) is None:
                self._foreign.append(value)
            else:
                self._insides.append(digest_of(self._describe(inside)))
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
            name = equation.primitive.name
            yield name
            if not _is_built_in(equation.primitive):
                self._foreign.append(equation.primitive)
            for key in sorted(equation.params.keys() - _WITHOUT_EFFECT.get(name, set())):
                yield key
                yield from self._describe(equation.params[key])
            yield from read(equation.invars)
            yield from declare(equation.outvars)
        yield "returns"
        yield from read(jaxpr.outvars)

    @property
    def is_self_contained(self) -> bool:
        """Whether the fingerprint says all, so that another process may use its programs."""
        return not self._foreign

    @property
    def has_hidden_parts(self) -> bool:
        """Whether a formula with other values might have the same digest."""
        parameters = (value for each in self.equations for value in each.params.values())
        return bool(self._foreign) or any(map(_is_operation, parameters))

    @functools.cached_property
    def equations(self) -> list[core.JaxprEqn]:
        return list(all_equations(self.jaxpr))

    @functools.cached_property
    def has_loop(self) -> bool:
        return any(equation.primitive.name in ("scan", "while") for equation in self.equations)

    @functools.cached_property
    def has_light_loop(self) -> bool:
        """Whether it loops over so few numbers that the turns cost more than the arithmetic."""
        numbers, steps = _work(self.jaxpr)
        return self.has_loop and numbers < _FEW_NUMBERS * steps

    @functools.cached_property
    def callbacks(self) -> list[core.JaxprEqn]:
        """The equations that call Python, other than to report an error."""
        calls = (e for e in self.equations if re.search("callback|debug_print", e.primitive.name))
        return [each for each in calls if not _only_raises(each.params.get("callback"))]

    @functools.cached_property
    def has_long_sum(self) -> bool:
        """Whether adding terms one by one would lose accuracy, which float64 has to spare."""
        sums = (eqn for eqn in self.equations if eqn.primitive is lax.reduce_sum_p)
        pairs: Iterator[Any] = ((eqn.invars[0], eqn.outvars[0]) for eqn in sums)
        return any(
            _size(terms) > _LONG_SUM * _size(total) and total.aval.dtype.itemsize < 8
            for terms, total in pairs
        )

    @functools.cached_property
    def operations(self) -> int:
        """Roughly, in one evaluation, with each loop counted once."""
        return sum(map(_numbers, self.equations))

    @functools.cached_property
    def largest_array(self) -> int:
        """The elements of the largest array that one evaluation makes."""
        return max((_size(var) for eqn in self.equations for var in eqn.outvars), default=1)


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _numbers(equation: core.JaxprEqn) -> int:
    return max(map(_size, [*equation.invars, *equation.outvars]), default=1)


def _work(jaxpr: core.Jaxpr) -> tuple[int, int]:
    """The numbers and the equations of one evaluation, with each turn of a `scan` counted."""
    numbers, steps = sum(map(_numbers, jaxpr.eqns)), len(jaxpr.eqns)
    for equation in jaxpr.eqns:
        turns = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner_numbers, inner_steps in map(_work, _inner_jaxprs(equation)):
            numbers, steps = numbers + turns * inner_numbers, steps + turns * inner_steps
    return numbers, steps


def _only_raises(callback: Any) -> bool:
    function = getattr(callback, "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


def _is_shown_whole(value: Any) -> bool:
    """Whether this is one of JAX's own descriptions, which `repr` gives in full."""
    if isinstance(mesh := getattr(value, "mesh", value), jax.sharding.Mesh):
        return mesh.empty
    if not type(value).__module__.startswith("jax") or callable(value) or is_tracer(value):
        return False
    return not re.search(r" at 0x|\.\.\.|CustomNode", repr(value))


def _is_operation(value: Any) -> bool:
    """Newer JAX keeps some, such as `searchsorted`, as objects that hold their own parameters."""
    return hasattr(value, "expand") and isinstance(getattr(value, "params", None), dict)


def _inside_of(value: Any) -> tuple[Any, ...] | None:
    """All that decides what one of JAX's own operations or functions does. None for others."""
    if _is_operation(value) and type(value).__module__.startswith("jax."):
        return type(value).__module__, sorted(value.params.items())
    if not isinstance(value, types.FunctionType):
        return None
    if not (module := value.__globals__.get("__name__", "")).startswith("jax."):
        return None
    name, cells = value.__name__, value.__closure__ or ()
    if value.__qualname__ == _TRACED_FUNCTION:
        return module, [cell.cell_contents for cell in cells]
    return (module, name) if not cells and value.__globals__.get(name) is value else None


def _is_same(mine: Any, its: Any) -> bool:
    """Two functions may be equal as values, and still keep a state each."""
    if callable(mine) and not isinstance(mine, types.MethodType | jax.sharding.Mesh):
        return mine is its
    return mine is its or bool(mine == its)


def _is_built_in(primitive: Any) -> bool:
    return primitive in _built_in_primitives() or primitive.name in _UNLISTED


@functools.cache
def _built_in_primitives() -> set[Any]:
    found = (
        each for module in (core.primitives, lax, lax.linalg) for each in vars(module).values()
    )
    return {each for each in found if isinstance(each, core.Primitive)}


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def array_content(value: Any) -> Iterator[str | bytes]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    yield f"{array.dtype.name}{array.shape}"
    yield array.tobytes()


def digest_of(pieces: Iterator[str | bytes]) -> str:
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
    for operation in filter(_is_operation, equation.params.values()):
        yield from core.jaxprs_in_params(operation.params)


def evaluate(
    jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any], replacements: Replacements
) -> list[Any]:
    """Evaluate a jaxpr with its `jit`s opened, and with primitives outside its loops replaced.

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
