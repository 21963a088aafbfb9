"""The kinds of leaf in a point, and how each is made from its part of a row.

`value(block, python)` takes the leaf's coordinates, with any leading axes. It gives arrays, or with
`python` what a host objective expects: Python's numbers, and options as they are.
"""

import contextlib
import dataclasses
import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arq2_jax.space.trees import array_module, is_array, is_traced, list_shape


class OptionsNotArraysError(TypeError):
    """A choice has options that JAX cannot hold."""


@dataclasses.dataclass(frozen=True)
class Floats:
    """An array of the layout's type, unless it has one of its own."""

    dtype: np.dtype | None = None

    def value(self, block: Any, python: bool) -> Any:
        return block if self.dtype is None else block.astype(self.dtype)


@dataclasses.dataclass(frozen=True)
class Numbers:
    """A `Real` or an `Integer`."""

    whole: bool

    def value(self, block: Any, python: bool) -> Any:
        block = block.astype(int) if self.whole else block
        return block.item() if python and not block.ndim else block


@dataclasses.dataclass(frozen=True)
class Grid:
    """A `Real` or an `Integer` with a step. A row holds its place on the grid, a whole number."""

    whole: bool
    lower: tuple[float, ...]  # for each entry of the leaf
    upper: tuple[float, ...]
    step: float
    log: bool
    shape: tuple[int, ...]

    def __str__(self) -> str:
        if len({*zip(self.lower, self.upper, strict=True)}) > 1:
            return f"steps of {self.step:.15g} from lower to upper"
        return f"steps of {self.step:.15g} from {self.lower[0]:.15g} to {self.upper[0]:.15g}"

    def entry(self, at: int) -> "Grid":
        lower, upper = self.lower[at : at + 1], self.upper[at : at + 1]
        return dataclasses.replace(self, lower=lower, upper=upper, shape=())

    @functools.cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return np.reshape(self.lower, self.shape), np.reshape(self.upper, self.shape)

    @functools.cached_property
    def first(self) -> np.ndarray:
        """The place of `lower`. On a log scale, places are about in proportion to values."""
        lower, _ = self._ends
        return np.maximum(np.round(lower / self.step), 1) if self.log else np.zeros(self.shape)

    @functools.cached_property
    def last(self) -> np.ndarray:
        """The last place. Rounding must not lose `upper`: 0.3 / 0.1 is 2.9999999999999996."""
        lower, upper = self._ends
        slack = np.minimum(4 * np.finfo(float).eps * (abs(lower) + abs(upper)) / self.step, 0.25)
        return np.asarray(self.first + np.floor((upper - lower) / self.step + slack))

    @functools.cached_property
    def _fraction(self) -> tuple[np.ndarray, float, float]:
        """`lower` and `step` as whole numbers over a power of ten, so that 3 × 0.1 is 0.3."""
        given = np.append(self.lower, self.step)
        for power in (10.0**digits for digits in range(23)):
            scaled = np.round(given * power)
            if abs(scaled).max() > 2**50:
                break
            if (scaled / power == given).all():
                return scaled[:-1].reshape(self.shape), float(scaled[-1]), power
        return self._ends[0], self.step, 1.0

    def value(self, block: Any, python: bool) -> Any:
        xp = np if isinstance(block, np.ndarray | np.generic) else jnp
        dtype = np.dtype(np.float32) if block.dtype.itemsize < 4 else block.dtype

        def typed(numbers: Any) -> Any:
            return xp.broadcast_to(np.asarray(numbers, dtype), block.shape)

        start, step, power = map(typed, self._fraction)
        steps = block.astype(dtype) - typed(self.first)
        # XLA would multiply by the reciprocal of a constant, which is not exact.
        values = (start + steps * step) / xp.where(steps < 0, typed(1), power)
        values = xp.clip(values, *map(typed, self._ends)).astype(block.dtype)
        return Numbers(self.whole).value(xp.asarray(values), python)

    def places(self, values: Any) -> Any:
        """The inverse of `value`, with NaN for what is not on the grid."""
        xp, lower = array_module(values), self._ends[0]
        is_float = jnp.issubdtype(values.dtype, jnp.floating)
        rounding = float(jnp.finfo(values.dtype if is_float else float).eps)
        with np.errstate(invalid="ignore", over="ignore"):
            values = values.astype(float)
            steps = (values - xp.broadcast_to(lower, values.shape)) / self.step
            slack = 1e-3 + 2 * rounding * (abs(values) / self.step + abs(steps))
            places = xp.round(steps) + xp.broadcast_to(self.first, values.shape)
            fits = (abs(steps - xp.round(steps)) <= slack) & (xp.round(steps) >= 0)
        return xp.where(fits & (places <= xp.broadcast_to(self.last, values.shape)), places, np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class _Held:
    """The user's objects, wrapped so that a layout can be hashed and compared."""

    held: tuple[Any, ...]

    def __hash__(self) -> int:
        return hash(tuple(map(type, self.held)))

    def __eq__(self, other: Any) -> bool:
        if type(other) is not type(self) or len(other.held) != len(self.held):
            return False
        return all(map(_interchangeable, self.held, other.held))


def _interchangeable(one: Any, other: Any) -> bool:
    if one is other:
        return True
    with contextlib.suppress(TypeError):  # What has no hash may change, and is only itself.
        return type(one) is type(other) and hash(one) == hash(other) and bool(one == other)
    return False


class Constant(_Held):
    """A leaf that is not searched. An array gets the leading axes that the variables have."""

    @property
    def is_array(self) -> bool:
        return is_array(self.held[0])

    def value(self, block: Any, python: bool) -> Any:
        (leaf,), leading = self.held, block.shape[:-1]
        if not (leading and self.is_array):
            return leaf
        if isinstance(leaf, np.ndarray):
            return np.broadcast_to(leaf.copy(), leading + leaf.shape)
        return jnp.broadcast_to(leaf, leading + leaf.shape)


class Options(_Held):
    """A `Choice`. Each option has a coordinate and the largest wins, so order plays no part."""

    def table(self, dtype: Any) -> Any:
        """The options along the first axis of one array."""
        shapes = {each.shape if is_array(each) else list_shape(each) for each in self.held}
        if len(shapes) == 1 and None not in shapes:
            table = array_module(self.held).asarray(self.held)
            if jnp.issubdtype(table.dtype, jnp.floating):
                return table.astype(dtype)
            if table.dtype.kind in "biuc":
                return table
        raise OptionsNotArraysError(
            "a JAX objective needs options that are numbers, or arrays of one shape, got "
            f"{repr(list(self.held))[:80]}. Wrap the objective in aj.host, or choose a number with "
            "aj.Choice(range(n)) and branch on it with jax.lax.switch"
        )

    def value(self, block: Any, python: bool) -> Any:
        index = block.argmax(axis=-1)
        if not python:
            table = self.table(block.dtype)
            if isinstance(block, np.ndarray) and not isinstance(table, jax.Array):
                return table[index]
            if table.dtype.kind in "iu" and isinstance(table, np.ndarray):
                narrow = table.astype(jax.dtypes.canonicalize_dtype(table.dtype))
                if (narrow != table).any():
                    raise ValueError(
                        f"the options do not fit {narrow.dtype}; pass dtype=jnp.float64"
                    )
            return jnp.asarray(table)[index]
        if not index.ndim:
            return self.held[index]
        if {type(option) for option in self.held} in ({bool}, {int}, {float}):
            return np.array(self.held)[index]
        if all(map(is_array, self.held)) and len({each.shape for each in self.held}) == 1:
            return np.array(self.held)[index]
        return np.fromiter(self.held, object, len(self.held))[index]

    def find(self, given: Any) -> int | None:
        """The index of an option. One of the same type wins, since 1, 1.0 and True are equal."""
        for matches in (is_same_option, _is_equal, _is_rounded):
            for place, option in enumerate(self.held):
                if matches(option, given):
                    return place
        return None


def is_same_option(one: Any, other: Any) -> bool:
    return one is other or (type(one) is type(other) and _is_equal(one, other))


def option_hash(option: Any) -> int:
    """A hash that agrees with `is_same_option`, also for lists, dictionaries and arrays."""
    with contextlib.suppress(TypeError):
        return hash(option)
    if is_array(option) and not is_traced(option):
        return option_hash([each for each in np.ravel(option).tolist() if each == each])
    if isinstance(option, list | tuple):
        return hash(tuple(map(option_hash, option)))
    if isinstance(option, set):
        return hash(frozenset(option))
    if dataclasses.is_dataclass(option):
        fields = (field for field in dataclasses.fields(option) if field.compare)
        return option_hash([getattr(option, field.name) for field in fields])
    if isinstance(option, dict):
        return hash(frozenset((key, option_hash(entry)) for key, entry in option.items()))
    return 0


def _is_equal(one: Any, other: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        if is_array(one) or is_array(other):
            return np.array_equal(one, other)
        return bool(one == other)
    return False


def _is_rounded(option: Any, given: Any) -> bool:
    """Whether `given` is the option after rounding, as float32 holds 0.1 as 0.10000000149."""
    if not jnp.issubdtype(getattr(given, "dtype", int), jnp.floating):
        return False
    numeric = isinstance(option, numbers.Real) or is_array(option) or list_shape(option)
    return bool(numeric) and _is_equal(np.asarray(option).astype(given.dtype), given)


LeafKind = Floats | Numbers | Grid | Constant | Options
