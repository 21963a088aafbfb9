"""Small NumPy arrays as JAX arrays, for a callback that reads one after every batch."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

on_device = jax.jit(lambda tree: tree)  # Far quicker than `device_put`.
_rows_on_device = jax.jit(lambda rows: list(rows))


class Transfers:
    """One takes longer than a cheap batch, so the arrays that are due next go along with it."""

    def __init__(self) -> None:
        self._waiting: collections.deque[tuple[bytes, Array]] = collections.deque()

    def of(self, array: np.ndarray, expected: Callable[[], np.ndarray]) -> Any:
        """`expected()` gives a stack of those that may follow. A wrong guess costs only time."""
        wanted = array.tobytes()
        while self._waiting:
            bits, ready = self._waiting.popleft()
            if bits == wanted:
                return ready
        if not len(rows := expected()):
            return on_device(array)
        first, *others = _rows_on_device(np.concatenate([array[None], rows]))
        self._waiting.extend(zip(map(np.ndarray.tobytes, rows[:, None]), others, strict=True))
        return first
