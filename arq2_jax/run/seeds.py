"""Seeds of every accepted kind, as two 32-bit words for each run."""

import hashlib
import itertools
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from arq2_jax.operators.random import key_words
from arq2_jax.space.trees import array_module, is_traced

MOST_SEEDS = 10**6
_TOO_MANY = f"seed has more than {MOST_SEEDS:,} entries, the limit for one call"
_DEMAND = "seed must be an integer, a JAX key, or a sequence or array of either"


class Seeds(NamedTuple):
    keys: Any  # (runs, 2), as in a legacy JAX key
    batched: bool


def as_seeds(seed: Any) -> Seeds:
    if getattr(seed, "shape", ())[:1] > (MOST_SEEDS,):
        raise ValueError(_TOO_MANY)
    words = _words(seed)
    if words.ndim > 2:
        raise ValueError(f"{_DEMAND}, with one axis; got shape {words.shape[:-1]}")
    if words.size == 0:
        raise ValueError("seed is empty; give at least one")
    return Seeds(words.reshape(-1, 2), words.ndim == 2)


def _words(seed: Any) -> Any:
    if isinstance(seed, bool | str | bytes | set | dict):
        raise TypeError(f"{_DEMAND}, got {seed!r}")
    if isinstance(seed, numbers.Integral):
        return _integer_words(int(seed))
    if isinstance(seed, jax.Array | np.ndarray) and seed.dtype != object:
        return _array_words(seed)
    if not isinstance(seed, Iterable):
        raise TypeError(f"{_DEMAND}, got {seed!r}")
    listed = seed if isinstance(seed, range) else list(itertools.islice(seed, MOST_SEEDS + 1))
    if listed[MOST_SEEDS:]:
        raise ValueError(_TOO_MANY)
    rows = [_words(each) for each in listed]
    if len({row.shape for row in rows}) > 1:
        raise ValueError(f"{_DEMAND}, with one axis; got a mix of seeds and sequences")
    return (
        array_module(rows)
        .asarray(rows, np.uint32)
        .reshape(len(rows), *(rows or [np.zeros(2)])[0].shape)
    )


def _integer_words(seed: int) -> np.ndarray:
    """The words of `jax.random.key(seed)`. An integer too wide for that is hashed whole."""
    if not -(2**63) <= seed < 2**64:
        whole = seed.to_bytes(seed.bit_length() // 8 + 1, "big", signed=True)
        seed = int.from_bytes(hashlib.blake2s(whole, digest_size=8).digest())
    return np.array(divmod(seed % 2**64, 2**32), np.uint32)


def _array_words(seed: Any) -> Any:
    legacy = seed.dtype == np.uint32 and seed.shape[-1:] == (2,)
    if legacy or jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        words = key_words(seed)
        return words if is_traced(words) else np.asarray(words)
    if not jnp.issubdtype(seed.dtype, jnp.integer):
        raise TypeError(f"{_DEMAND}, got an array of {seed.dtype}")
    xp = array_module(seed)
    seed = xp.asarray(seed)
    high = seed >> 32 if seed.dtype.itemsize == 8 else xp.where(seed < 0, -1, 0)
    return xp.stack([high.astype(np.uint32), seed.astype(np.uint32)], axis=-1)
