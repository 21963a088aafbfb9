"""JAX primitives for tangents that are undefined or unreliable, and fail only when used."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_undefined = Primitive("undefined_derivative")


def undefined_tangent(output: Array, moving: Sequence[Array], *, message: str, strict: bool) -> Any:
    """A tangent for `output`, which depends on the tangents in `moving`.

    Reverse mode raises `message` if it needs this tangent. Forward mode works out every tangent,
    needed or not, so there it is NaN unless `strict`.
    """
    if not jnp.issubdtype(output.dtype, jnp.floating):
        return np.zeros(output.shape, jax.dtypes.float0)
    if not moving:
        return jnp.zeros_like(output)
    return _undefined.bind(_link(moving, output), message=message, strict=strict)


def _link(moving: Sequence[Array], like: Array) -> Array:
    """A tangent through which reverse mode reaches all of `moving`."""
    total = sum(jnp.sum(each).real.astype(like.dtype) for each in moving)
    return jnp.broadcast_to(total, like.shape).astype(like.dtype)


def _forward(tangent: Array, *, message: str, strict: bool) -> Array:
    if strict:
        raise TypeError(message)
    return jnp.full_like(tangent, jnp.nan)


def _backward(cotangent: Any, _: Any, *, message: str, strict: bool) -> list[None]:
    if not isinstance(cotangent, ad.Zero):
        raise TypeError(message)
    return [None]


def _batched(operands: Any, axes: Any, **params: Any) -> tuple[Array, Any]:
    return _undefined.bind(*operands, **params), axes[0]


_undefined.def_impl(_forward)
_undefined.def_abstract_eval(lambda tangent, **_: tangent)
mlir.register_lowering(_undefined, mlir.lower_fun(_forward, multiple_results=False))
ad.deflinear2(_undefined, _backward)
batching.primitive_batchers[_undefined] = _batched


_doubted = Primitive("doubted_derivative")


def doubted(
    tangent: Array, trusted: Array, moving: Sequence[Array], *, message: str, strict: bool
) -> Array:
    """`tangent` where `trusted`, which is known only at run time.

    Elsewhere a compiled program cannot raise, and gives NaN. Outside one, reverse mode raises
    `message` if it needs the tangent, and forward mode if `strict` and no run of a batch has one.
    """
    tangent += 0 * _link(moving, tangent)  # The NaN must reach even what seems to have no effect.
    trusted = jnp.broadcast_to(trusted, tangent.shape)
    return _doubted.bind(tangent, trusted, message=message, strict=strict, backward=False)


def _or_nan(tangent: Array, trusted: Array, *, backward: bool, **_: Any) -> Array:
    return jnp.where(trusted | (tangent == 0) if backward else trusted, tangent, jnp.nan)


def _or_error(
    tangent: Array, trusted: Array, *, message: str, strict: bool, backward: bool
) -> Array:
    if (~trusted & (tangent != 0)).any() if backward else strict and not trusted.any():
        raise ValueError(message)
    return _or_nan(tangent, trusted, backward=backward)


def _transposed(cotangent: Any, _: Any, trusted: Array, *, backward: bool, **params: Any) -> Any:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    return [_doubted.bind(cotangent, trusted, backward=not backward, **params), None]


def _both_batched(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    leading = (each[None] if at is None else jnp.moveaxis(each, at, 0) for each, at in pairs)
    return _doubted.bind(*jnp.broadcast_arrays(*leading), **params), 0


_doubted.def_impl(_or_error)
_doubted.def_abstract_eval(lambda tangent, trusted, **_: tangent)
mlir.register_lowering(_doubted, mlir.lower_fun(_or_nan, multiple_results=False))
ad.defjvp(_doubted, lambda dot, _, trusted, **params: _doubted.bind(dot, trusted, **params), None)
ad.primitive_transposes[_doubted] = _transposed
batching.primitive_batchers[_doubted] = _both_batched
