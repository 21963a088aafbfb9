"""The small arrays of a stack of runs as one array.

Each array costs something to pass to a program, and on an accelerator a launch to write in a loop.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SMALL = 256  # numbers in one run
_UNSIGNED: dict[str, Any] = {"allow_negative_indices": False}
_ZERO = np.int32(0)

Form = tuple[tuple[int, ...], str]  # the shape in one run, and the type


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree with the runs on each leaf's first axis, in JAX or in NumPy."""

    words: Any  # (runs, n): the bits of the small leaves
    large: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    forms: tuple[Form | None, ...] = dataclasses.field(metadata={"static": True})  # None if large

    def unpacked(self) -> Any:
        large, runs = iter(self.large), len(self.words)
        names = sorted({form[1] for form in self.forms if form is not None})
        typed = {name: _from_bits(self.words, np.dtype(name)) for name in names}
        return self.structure.unflatten(
            next(large) if form is None else typed[form[1]][:, place].reshape(runs, *form[0])
            for form, place in zip(self.forms, _places(self.forms), strict=True)
        )

    @functools.partial(jax.jit, inline=True)  # Traced once for all kinds of step.
    def run(self, slot: Array | int) -> Any:
        """The pytree of one run."""
        row = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, slot, 1, **_UNSIGNED), self)
        return jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), row.unpacked())

    def with_run(self, slot: Array, new: Any, old: Any = None) -> "Packed":
        """Write one run's leaves in place, but for those that are `old`'s own."""
        leaves, places = jax.tree.leaves(new), _places(self.forms)
        olds = [None] * len(leaves) if old is None else jax.tree.leaves(old)
        changed = [at for at, leaf in enumerate(leaves) if leaf is not olds[at] and np.size(leaf)]
        numbers = (at for at, form in enumerate(self.forms) if form is None)
        large = [
            put(stack, slot, leaves[at]) if at in changed else stack
            for at, stack in zip(numbers, self.large, strict=True)
        ]
        words = self.words
        for size in sorted({_size(self.forms[at]) for at in changed} - {0}):
            alike = [at for at, form in enumerate(self.forms) if _size(form) == size]
            own = [at for at in alike if at in changed]
            span = [at for at in alike if own[0] <= at <= own[-1]]
            rows = [_row(leaves[at], self.forms[at], words.dtype) for at in span]
            words = put(words, slot, _joined(rows, slot), np.int32(places[own[0]].start))
        return Packed(words, large, self.structure, self.forms)


def _row(leaf: Any, form: Any, word: np.dtype) -> Array:
    bits = lax.convert_element_type(_bits(jnp.asarray(leaf, form[1])), word)
    return lax.reshape(bits, (bits.size,)) if bits.ndim > 1 else bits


def _joined(rows: list[Array], slot: Array) -> Array:
    """Rows of one size, end to end. A CPU would compile a kernel for each in a concatenation."""
    shape = len(rows), rows[0].size
    tables = (lax.broadcast_in_dim(row, shape, (1,) * row.ndim) for row in rows)
    # Adding this zero stops XLA from moving each comparison out of the loop over the slots.
    number = lax.broadcasted_iota(jnp.int32, shape, 0) + lax.min(slot, _ZERO)
    return lax.select_n(number, *tables).ravel()


def put(stack: Array, slot: Array, entry: Array, first: Any = _ZERO) -> Array:
    """Write a run's `entry`, or its rows from `first` on."""
    start = (slot, first, *[_ZERO] * stack.ndim)[: stack.ndim]
    return lax.dynamic_update_slice(stack, entry[None], start, **_UNSIGNED)


def pack(stack: Any) -> Packed:
    leaves, structure = jax.tree.flatten(stack)
    is_small = [math.prod(leaf.shape[1:]) <= _SMALL for leaf in leaves]
    small = sorted(itertools.compress(leaves, is_small), key=lambda leaf: math.prod(leaf.shape[1:]))
    xp = np if all(isinstance(leaf, np.ndarray) for leaf in small) else jnp
    word = f"u{max(leaf.dtype.itemsize for leaf in small)}"
    words = [
        _bits(leaf).astype(word).reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in small
    ]
    pairs = list(zip(leaves, is_small, strict=True))
    forms = tuple((leaf.shape[1:], leaf.dtype.str) if fits else None for leaf, fits in pairs)
    large = [leaf for leaf, fits in pairs if not fits]
    return Packed(xp.concatenate(words, axis=1), large, structure, forms)


def _size(form: Form | None) -> int:
    return 0 if form is None else math.prod(form[0])


@functools.lru_cache(64)
def _places(forms: tuple[Form | None, ...]) -> list[slice]:
    """The leaves lie in order of size, so that those of one size can be written together."""
    order = sorted(range(len(forms)), key=lambda at: _size(forms[at]))
    ends = dict(zip(order, itertools.accumulate(_size(forms[at]) for at in order), strict=True))
    return [slice(ends[at] - _size(form), ends[at]) for at, form in enumerate(forms)]


def _bits(array: Any) -> Any:
    return array if array.dtype == bool else array.view(f"u{array.dtype.itemsize}")


def _from_bits(words: Any, dtype: np.dtype) -> Any:
    return words != 0 if dtype == np.bool_ else words.astype(f"u{dtype.itemsize}").view(dtype)
