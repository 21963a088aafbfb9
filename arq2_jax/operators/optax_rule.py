"""An optax optimizer as a static value, with a state whose layout is ours."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Moments = tuple[Array, ...]  # The leaves of optax's state, so that no file holds its field names.

_PROBE = np.array([0.7, -0.2, 1.9], np.float32)
_PROBED_STEPS = 3


class UpdateRule:
    """Two rules are equal if they compute the same, so that they share compiled programs."""

    def __init__(self, name: str, optimizer: Any) -> None:
        """`name` is that of the argument, for an error message."""
        import optax  # Only now, since most calls do without it.

        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"{name} must be an optax optimizer such as optax.adam(0.01), got {optimizer!r}"
            )
        self._optimizer = optax.with_extra_args_support(optimizer)
        try:
            traced = jax.make_jaxpr(self._probed)(_PROBE)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must work on one flat array, with gradients and values alone: {error}"
            ) from error
        self._identity: Any = object()
        if not any(isinstance(each, jax.core.Tracer) for each in traced.consts):
            constants = (np.asarray(_plain(each)).tobytes() for each in traced.consts)
            self._identity = str(traced.jaxpr), *constants

    @staticmethod
    def of(name: str, optimizer: Any) -> "UpdateRule":
        return optimizer if isinstance(optimizer, UpdateRule) else UpdateRule(name, optimizer)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UpdateRule) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        """A name for files. It comes from the first steps, so a new JAX leaves it alone."""
        if not isinstance(self._identity, tuple):
            return "optax"
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            moves = np.asarray(self._probed(_PROBE.astype(float)))
        digits = " ".join(f"{move:.2e}" for move in moves.ravel())
        return f"optax-{hashlib.sha256(digits.encode()).hexdigest()[:8]}"

    def _probed(self, point: Any) -> Array:
        moments, moves = self.begin(point), []
        for step in range(_PROBED_STEPS):
            move, moments = self.step(moments, point, jnp.roll(point, step), point[step])
            moves.append(move)
        return jnp.stack(moves)

    def begin(self, point: Array) -> Moments:
        leaves = jax.tree.leaves(self._optimizer.init(jnp.asarray(point)))
        return tuple(jnp.asarray(_plain(leaf), jnp.result_type(_plain(leaf))) for leaf in leaves)

    def step(
        self, moments: Moments, point: Array, gradient: Array, value: Array
    ) -> tuple[Array, Moments]:
        """The change of the point, and the next state."""
        likes, structure = jax.tree.flatten(self._optimizer.init(jnp.asarray(point)))
        leaves = (
            jax.random.wrap_key_data(own, impl=jax.random.key_impl(like)) if _is_key(like) else own
            for own, like in zip(moments, likes, strict=True)
        )
        state = jax.tree.unflatten(structure, leaves)
        move, state = self._optimizer.update(gradient, state, point, value=value)
        pairs = zip(jax.tree.leaves(state), moments, strict=True)
        after = tuple(jnp.asarray(_plain(new), old.dtype) for new, old in pairs)
        return move.astype(point.dtype), after


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf
