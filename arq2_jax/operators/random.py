"""Random draws from a counter-based integer hash.

Threefry costs about as much as the rest of an iteration. The hash here is three rounds of
multiply and shift (the constants of Chris Wellons's `triple32`), keyed by 64 bits that come
from the run's JAX key. A draw depends on the stream, its label and its position alone.
"""

import dataclasses
import hashlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from arq2_jax.operators.control import materialized, together
from arq2_jax.operators.ranking import indices, shuffle_by

Shape = int | tuple[int, ...]


@jax.jit  # Traced once for each shape, and not for each draw.
def _hash(counter: Array, first: Array, second: Array | np.uint32) -> Array:
    """For a fixed key, a bijection of the 32-bit counter."""
    word = counter + first
    word = (word ^ (word >> 17)) * np.uint32(0xED5AD4BB)
    word = ((word ^ (word >> 11)) + second) * np.uint32(0xAC4C1B51)
    word = (word ^ (word >> 15)) * np.uint32(0x31848BAB)
    return word ^ (word >> 14)


def _counter(shape: Shape) -> Array:
    sizes = (shape,) if isinstance(shape, int) else shape
    return lax.iota(jnp.uint32, math.prod(sizes)).reshape(sizes)


def _is_table(shape: Shape) -> bool:
    """Whether it has several axes. Short rows hardly vectorize, so such draws are made flat."""
    return not isinstance(shape, int) and len(shape) > 1


def key_words(key: Array) -> Array:
    """Two 32-bit words for each JAX key, typed or legacy, along the last axis."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if typed else key
    words = data[..., :2]
    for start in range(2, data.shape[-1], 2):
        # A wider kind of key repeats its seed, and then gives the same words as the usual kind.
        words = words + (data[..., start : start + 2] - data[..., :2]) * np.uint32(0x9E3779B1)
    return words


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """A source of random numbers. The same draw twice gives the same numbers: fork first."""

    words: Array  # uint32[2]
    label: str = dataclasses.field(default="", metadata={"static": True})

    @staticmethod
    def from_key(key: Array) -> "Stream":
        """The key's 64 bits, mixed one to one, so that neighbouring seeds share nothing."""
        high, low = key_words(key)
        low = _hash(low, high, np.uint32(1))
        high = _hash(high, low, np.uint32(2))
        return Stream(jnp.stack([high, _hash(low, high, np.uint32(3))]))

    def fork(self, label: str) -> "Stream":
        """An independent stream. The label is hashed while tracing, so it costs nothing."""
        return Stream(self.words, f"{self.label}/{label}")

    def at(self, step: ArrayLike) -> "Stream":
        """An independent stream for each value of a traced counter."""
        counter = 2 * jnp.asarray(step).astype(jnp.uint32) + lax.iota(jnp.uint32, 2)
        return Stream(_hash(counter, *self._key()))

    def _key(self) -> tuple[Array, Array]:
        salt = np.frombuffer(hashlib.blake2s(self.label.encode(), digest_size=8).digest(), "<u4")
        return self.words[0] ^ salt[0], self.words[1] ^ salt[1]

    def bits(self, shape: Shape = ()) -> Array:
        """32 random bits per element, distinct within one draw."""
        return _hash(_counter(shape), *self._key())

    def uniform(self, shape: Shape = (), dtype: DTypeLike = jnp.float32) -> Array:
        """Uniform on the open interval (0, 1), with 23 bits in float32 and 31 in float64."""
        digits = min(31, jnp.finfo(dtype).nmant)
        whole = (self.bits(shape) >> (32 - digits)).astype(jnp.int32)
        return (whole.astype(dtype) + 0.5) * 2.0**-digits

    def coin(self, probability: ArrayLike, shape: Shape = ()) -> Array:
        """True with the given probability."""
        return self._tosses(shape) < _toss_limit(probability)

    def coins_by_row(
        self, probabilities: Array, length: int, certain: Array | None = None
    ) -> Array:
        """`coin` for a table with a probability for each row, and one `certain` column in each."""
        rows = len(probabilities)
        certain = jnp.full(rows, length) if certain is None else certain

        def compared() -> Array:
            coins = self.coin(probabilities[:, None], (rows, length))
            return coins | (indices(length) == certain[:, None])

        def written_out() -> Array:
            """Drawn flat, to vectorize. Limits are floats: integers would compile to a branch."""
            real = jnp.result_type(probabilities, jnp.float32)
            places = jnp.where(certain < length, indices(rows) * length + certain, rows * length)
            limits, places, winning = together(
                (_toss_limit(probabilities).astype(real), places, jnp.full(rows, -1, jnp.int32))
            )
            tosses = self._tosses(rows * length)
            tosses = tosses.at[places].set(winning, mode="drop", wrap_negative_indices=False)
            return tosses.reshape(rows, length).astype(real) < limits[:, None]

        return lax.platform_dependent(cpu=written_out, default=compared)

    def _tosses(self, shape: Shape) -> Array:
        """30 bits each, of which the top ones decide.

        Crossover needs one for every coordinate, and two rounds (the constants of `lowbias32`) mix
        those bits well.
        """
        first, second = self._key()
        word = _counter(shape) + first
        word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
        word = ((word ^ (word >> 15)) + second) * np.uint32(0x846CA68B)
        return (word >> 2).astype(jnp.int32)

    def integers(self, bound: ArrayLike, shape: Shape = ()) -> Array:
        """Uniform on 0..bound-1, and 0 where the bound is not positive."""
        if np.ndim(bound) == 0 and _is_table(shape):
            return together(self.integers(bound, int(np.prod(shape)))).reshape(shape)
        limit = jnp.maximum(jnp.asarray(bound), 1).astype(jnp.uint32)
        bits = self.bits(shape)
        return lax.rem(bits, jnp.broadcast_to(limit, bits.shape)).astype(jnp.int32)

    def normal(self, shape: Shape, dtype: DTypeLike) -> Array:
        """Standard normal, by Box and Muller. Single precision is ample, and vectorizes."""
        if _is_table(shape):
            flat = self.normal(int(np.prod(shape)), jnp.float32)
            return materialized(flat).reshape(shape).astype(dtype)
        radius = jnp.sqrt(-2 * jnp.log(self.fork("radius").uniform(shape)))
        return (radius * _sine(math.pi * (self.fork("angle").uniform(shape) - 0.5))).astype(dtype)

    def bell(self, shape: Shape, dtype: DTypeLike) -> Array:
        """Nearly standard normal, at a fifth of the cost: the sum of four uniform bytes."""
        bits = self.bits(int(np.prod(shape)))
        halves = (bits & 0x00FF00FF) + ((bits >> 8) & 0x00FF00FF)
        total = ((halves & 0xFFFF) + (halves >> 16)).astype(jnp.int32).astype(jnp.float32)
        return materialized((total - 510) * (3 / 65535) ** 0.5).reshape(shape).astype(dtype)

    def cauchy(self, centre: ArrayLike, shape: Shape, dtype: DTypeLike) -> Array:
        """Cauchy(centre, 0.1)."""
        return (0.1 * _cotangent(math.pi * self.uniform(shape)) + centre).astype(dtype)

    def positive_cauchy(self, centre: ArrayLike, shape: Shape, dtype: DTypeLike) -> Array:
        """Cauchy⁺: Cauchy(centre, 0.1) conditioned on being positive, with no rejection loop."""
        return self._cauchy_within(centre, _positive_angle(centre), shape, dtype)

    def positive_cauchy_of_two(
        self, first: Array, centres: tuple[float, float], dtype: DTypeLike
    ) -> Array:
        """Cauchy⁺ around either centre, which spares each draw a call of the library's arctan."""
        widest = jnp.where(first, _positive_angle(centres[0]), _positive_angle(centres[1]))
        return self._cauchy_within(jnp.where(first, *centres), widest, first.shape, dtype)

    def _cauchy_within(
        self, centre: ArrayLike, widest: Array, shape: Shape, dtype: DTypeLike
    ) -> Array:
        draw = centre + 0.1 * _cotangent(widest * self.uniform(shape))
        return jnp.maximum(draw, 1e-8).astype(dtype)

    def sample(self, size: int, count: int) -> Array:
        """`count` distinct indices below `size`, in random order."""
        return shuffle_by(self.bits(size), count)

    def sample_below(self, bound: Array, size: int, count: int) -> Array:
        """As `sample`, below a traced `bound` ≤ `size`. Entries past the bound mean nothing."""
        keys = jnp.where(indices(size) < bound, self.bits(size), np.uint32(2**32 - 1))
        return shuffle_by(keys, count)

    def distinct(self, size: ArrayLike, count: int, *excluded: Array) -> list[Array]:
        """Per row, `count` distinct indices below `size` that are none of the excluded ones.

        `excluded` are index arrays with one entry per row, and may coincide with each other.
        """
        taken: list[Array] = []  # ascending in each row; a repeat is parked beyond any index
        free = jnp.asarray(size, jnp.int32)
        for index in excluded:
            repeated = jnp.zeros(index.shape, bool)
            for earlier in taken:
                repeated |= index == earlier
            free = free - (~repeated if taken else 1)
            taken = _insert(taken, jnp.where(repeated, np.iinfo(np.int32).max, index))
        drawn = []
        for turn in range(count):
            index = self.fork(str(turn)).integers(free - turn, excluded[0].shape)
            for earlier in taken:
                index += index >= earlier
            drawn.append(index)
            taken = _insert(taken, index)
        return drawn


def _toss_limit(probability: ArrayLike) -> Array:
    return (jnp.clip(jnp.asarray(probability, jnp.float32), 0, 1) * 2**30).astype(jnp.int32)


def _positive_angle(centre: ArrayLike) -> Array:
    """The angle at which centre + 0.1·cot falls to zero."""
    return math.pi / 2 + jnp.arctan(10 * jnp.asarray(centre, jnp.float32))


def _insert(ascending: list[Array], index: Array) -> list[Array]:
    merged = []
    for entry in ascending:
        merged.append(jnp.minimum(entry, index))
        index = jnp.maximum(entry, index)
    return [*merged, index]


@jax.jit
def _sine(angle: Array) -> Array:
    """sin on [−π/2, π/2] to 1e-7, by its series: `jnp.sin` is a scalar library call."""
    square = angle * angle
    total = 1 - square * (1 / 110)
    for power in (9, 7, 5, 3):
        total = 1 - square * (1 / (power * (power - 1))) * total
    return angle * total


@jax.jit
def _cotangent(angle: Array) -> Array:
    """cot on (0, π) to 1e-6, as a Padé quotient: `jnp.tan` is a scalar library call."""
    folded = jnp.maximum(jnp.minimum(angle, math.pi - angle), 1e-8)
    square = folded * folded
    above = 135135 + square * (-62370 + square * (3150 - 28 * square))
    below = 135135 + square * (-17325 + square * (378 - square))
    return jnp.where(angle > math.pi / 2, -above, above) / (folded * below)
