"""Named, validated settings that travel through `jit` as a pytree."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from arq2_jax.operators.optax_rule import UpdateRule


class _Rule(NamedTuple):
    low: float
    high: float
    static: bool
    whole: bool
    above_low: bool
    why: str

    def holds(self, value: Any) -> Any:
        low = value > self.low if self.above_low else value >= self.low
        return low & (value <= self.high) & (value < math.inf)

    def __str__(self) -> str:
        low = f"above {self.low}" if self.above_low else f"at least {self.low}"
        high = "" if self.high == math.inf else f" and at most {self.high}"
        return f"a {'whole' if self.whole else 'finite'} number, {low}{high}"


_OPTIMIZER = _Rule(0, 0, static=True, whole=False, above_low=False, why="optax")


def setting(
    default: float | None,
    low: float,
    high: float = math.inf,
    *,
    static: bool = False,
    whole: bool = False,
    above_low: bool = False,
    why: str = "",
) -> Any:
    """A dataclass field with a range. A static one fixes a shape; the others are traced.

    It takes whole numbers only if its default is an `int`, and None only if that is its default.
    """
    whole = whole or isinstance(default, int)
    rule = _Rule(
        low, min(high, 2**31 - 1) if whole and not static else high, static, whole, above_low, why
    )
    return dataclasses.field(default=default, metadata={"rule": rule})


def optimizer_setting() -> Any:
    """A field that holds an optax optimizer, or None. It is kept as an `UpdateRule`."""
    return dataclasses.field(default=None, metadata={"rule": _OPTIMIZER})


def ceil_share(fraction: float, size: int) -> int:
    """ceil(fraction·size), forgiving the rounding that makes 0.07·100 exceed 7."""
    return math.ceil(fraction * size - 1e-9)


def floor_share(fraction: float, size: int) -> int:
    """floor(fraction·size), forgiving the rounding that makes 0.29·100 fall short of 29."""
    return math.floor(fraction * size + 1e-9)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Base of frozen dataclasses whose fields all come from `setting`."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                name = f"{type(self).__name__}: {field.name}"
                object.__setattr__(self, field.name, _checked(name, value, field.metadata["rule"]))

    def settings(self) -> dict[str, Any]:
        """Every setting by name. An optimizer is given as text."""
        named = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {name: repr(x) if isinstance(x, UpdateRule) else x for name, x in named}

    def is_valid(self) -> Array:
        """Whether the traced settings, which could not be checked up front, are in range."""
        valid = jnp.asarray(True)
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), Array):
                valid &= field.metadata["rule"].holds(value)
        return valid

    def with_dtype(self, dtype: DTypeLike) -> Self:
        """A copy whose traced settings are arrays of fixed types, however they were given."""
        whole = {f.name for f in dataclasses.fields(self) if f.metadata["rule"].whole}

        def typed(name: str, value: Any) -> Any:
            kind = np.int32 if name in whole else dtype
            return value.astype(kind) if isinstance(value, Array) else np.asarray(value, kind)

        values, static = self._flatten()
        named = zip(self.setting_names(static=False), values, strict=True)
        return self._unflatten(static, (v if v is None else typed(n, v) for n, v in named))

    @classmethod
    @functools.cache  # Every compiled call flattens the settings.
    def setting_names(cls, *, static: bool) -> list[str]:
        return [f.name for f in dataclasses.fields(cls) if f.metadata["rule"].static == static]

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        traced = [getattr(self, name) for name in self.setting_names(static=False)]
        return traced, tuple(getattr(self, name) for name in self.setting_names(static=True))

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], traced: Iterable[Any]) -> Self:
        # JAX rebuilds pytrees around placeholders, which must not be validated.
        rebuilt = object.__new__(cls)
        rebuilt.__dict__.update(zip(cls.setting_names(static=True), static, strict=True))
        rebuilt.__dict__.update(zip(cls.setting_names(static=False), traced, strict=True))
        return rebuilt


def _checked(name: str, value: Any, rule: _Rule) -> Any:
    if rule is _OPTIMIZER:
        return UpdateRule.of(name, value)
    if isinstance(value, jax.core.Tracer):
        if rule.static:
            raise TypeError(f"{name} fixes a shape, so it cannot be traced; pass a Python number")
        if value.shape:
            raise ValueError(f"{name} must be one number, got shape {value.shape}")
        return value
    if isinstance(value, np.ndarray | Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {rule}, got {value!r}")
    if not rule.holds(value) or (rule.whole and value % 1):
        reason = f" ({rule.why})" if rule.why else ""
        raise ValueError(f"{name} must be {rule}{reason}, got {value}")
    return math.floor(value) if rule.whole else float(value)
