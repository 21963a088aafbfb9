"""Small array operations that the formulas share, in the forms that XLA runs fast on a CPU."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import ArrayLike

from problems_jax._problem import Formula, Table
from problems_jax._tables import like

_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023


def excess_squared(value: jax.Array) -> jax.Array:
    """The soft penalty max(value, 0)²."""
    return jnp.maximum(value, 0) ** 2


def times(x: jax.Array, table: ArrayLike) -> jax.Array:
    """``x @ table`` at full precision, which is not the default on accelerators."""
    return jnp.matmul(x, like(x, table), precision="highest")


def total(terms: jax.Array) -> jax.Array:
    """The sum of a vector. XLA fuses a short sum, but runs a long one faster as a product."""
    return terms.sum() if terms.size <= 32 else times(terms, np.ones(terms.size))


def at_least(x: jax.Array, floor: jax.Array | float) -> jax.Array:
    """`jnp.maximum` in fewer instructions, for inner loops. It passes on a NaN in `x` only."""
    return jnp.where(x < floor, floor, x)


def whole_vectors(count: int) -> int:
    """`count`, rounded up so that a vectorized loop has no scalar remainder.

    Spare lanes have a second use. A loop that writes its result over an input of the same shape can
    fail LLVM's overlap test and run unvectorized; slicing lanes off makes the shapes differ.
    """
    return -(-count // 4) * 4


def interpolant(
    function: Callable[[Table], Table], degree: int, low: float, high: float
) -> Formula:
    """The Chebyshev interpolant of a smooth NumPy function on [low, high], as a JAX function."""
    # Powers about the middle are the best conditioned, but an interval from 0 can save the shift.
    origin = (low + high) / 2 if low else 0
    series = Chebyshev.interpolate(function, degree, [low, high])
    powers = series.convert(domain=[origin - 1, origin + 1], kind=Polynomial).coef.tolist()

    def evaluate(x: jax.Array) -> jax.Array:
        t = x - origin
        value = jnp.full_like(t, powers[-1])
        for coefficient in powers[-2::-1]:
            value = value * t + coefficient
        return value

    return evaluate


# ln((1 + r)/(1 − r))/r as a function of r², for the ratios that `log` meets.
_log_per_ratio = interpolant(lambda r2: 2 * np.arctanh(r2**0.5) / r2**0.5, 6, 0, 0.1716**2)


def log(x: jax.Array) -> jax.Array:
    """The logarithm of positive, finite numbers, to about 1e-15.

    XLA's float64 `log` is a library call for each element, three times as slow as this.
    """
    if x.dtype != np.float64:
        return jnp.log(x)
    # The exponent of √2·x gives the power of two that lies within a factor √2 of x.
    bits = jax.lax.bitcast_convert_type(math.sqrt(2) * x, jnp.uint64)
    biased_exponent = bits >> _FRACTION_BITS
    power = jax.lax.bitcast_convert_type(biased_exponent << _FRACTION_BITS, jnp.float64)
    # AVX2 cannot convert 64-bit integers, but one can be written into the fraction of 2⁵².
    offset = np.float64(2**_FRACTION_BITS)
    exponent = jax.lax.bitcast_convert_type(biased_exponent | offset.view(np.uint64), jnp.float64)
    ratio = (x - power) / (x + power)
    return ratio * _log_per_ratio(ratio**2) + math.log(2) * (exponent - (offset + _EXPONENT_BIAS))
