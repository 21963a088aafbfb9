"""The outer variables that a function reads, so that a trace is not reused after one changed.

`jax.jit` would silently go on with the old value. In a notebook that is a wrong result.
"""

import contextlib
import dis
import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

_READS = {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_CLOSURE"}
_WRITES = {"STORE_GLOBAL", "STORE_DEREF"}


class _Identity:
    """Equal for the same object. It keeps the object alive, so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def outer_values(function: Any) -> tuple[Hashable, ...]:
    """A key that changes when a variable is rebound, or a NumPy array is written to.

    It follows calls to functions of the same module, and does not look inside other objects.
    """
    keys: list[Hashable] = []
    waiting, seen = [function], set()
    while waiting:
        current = waiting.pop()
        while isinstance(current, functools.partial | types.MethodType):
            current = current.func if isinstance(current, functools.partial) else current.__func__
        if not isinstance(current, types.FunctionType) or current in seen:
            continue
        seen.add(current)
        for value in _values_read(current):
            keys.append(_key(value))
            if isinstance(value, types.FunctionType) and value.__module__ == current.__module__:
                waiting.append(value)
    return tuple(keys)


def _key(value: Any) -> Any:
    if isinstance(value, int | float | complex | str):
        return type(value), value
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, hash(value.tobytes())
    return _Identity(value)


def _values_read(function: types.FunctionType) -> Iterator[Any]:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in _names_read(function.__code__):
        with contextlib.suppress(KeyError, ValueError):  # A built-in, a local, or not yet set.
            yield cells[name].cell_contents if name in cells else function.__globals__[name]


@functools.lru_cache(maxsize=256)
def _names_read(code: types.CodeType) -> list[str]:
    """Without those that the code sets itself, such as a counter."""
    uses = list(_instructions(code))
    read, written = ({use.argval for use in uses if use.opname in ops} for ops in (_READS, _WRITES))
    return sorted(read - written)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
