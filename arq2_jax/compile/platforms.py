"""Choosing between two programs by platform, with the unlikely one traced only if it is lowered.

`lax.platform_dependent` alone would trace both, and a whole search takes seconds to trace.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from arq2_jax.compile.programs import default_device


def by_platform(*args: Any, cpu: Callable[..., Any], default: Callable[..., Any]) -> Any:
    """Call `cpu` or `default`: `jit`s with outputs of one type, no effects and no derivatives."""
    if default_device().platform == "cpu":
        return lax.platform_dependent(*args, cpu=cpu, default=_when_lowered(default, like=cpu))
    return lax.platform_dependent(*args, cpu=_when_lowered(cpu, like=default), default=default)


def _when_lowered(function: Callable[..., Any], *, like: Any) -> Callable[..., Any]:
    x64 = jax.config.read("jax_enable_x64")

    def deferred(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        closed, outputs = jax.make_jaxpr(like, return_shape=True)(*args)

        def flat(*leaves: Any) -> list[Any]:
            with jax.enable_x64(x64):
                return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

        found = _deferred.bind(*leaves, function=flat, types=tuple(closed.out_avals))
        return jax.tree.unflatten(jax.tree.structure(outputs), found)

    return deferred


def _batched(args: Sequence[Any], axes: Sequence[Any], *, function: Any, types: Any) -> Any:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    stacked = tuple(
        jax.core.ShapedArray((size, *each.shape), each.dtype, weak_type=each.weak_type)
        for each in types
    )
    found = _deferred.bind(*args, function=jax.vmap(function, tuple(axes)), types=stacked)
    return found, [0] * len(found)


def _lowered(context: Any, *args: Any, function: Any, types: Any) -> Any:
    return mlir.lower_fun(function)(context, *args)


_deferred = Primitive("traced_when_lowered")
_deferred.multiple_results = True
_deferred.def_impl(lambda *args, function, types: function(*args))
_deferred.def_abstract_eval(lambda *args, function, types: types)
batching.primitive_batchers[_deferred] = _batched
mlir.register_lowering(_deferred, _lowered)
