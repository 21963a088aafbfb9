"""Sine and cosine that vectorize on a CPU.

XLA calls the C library for each element, which is most of the time of an objective such as
Rastrigin's. These polynomials are within three units in the last place, also near their zeros, and
several times as fast. An array with an argument too large for them goes to the library.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from arq2_jax.operators.reductions import total

_FEWEST = 48  # For fewer elements the test of their size costs more than it saves.
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")


class _Precision(NamedTuple):
    half_bits: int  # Two numbers of this many bits have an exact product.
    short_pieces: int  # of π/2, with that many bits each
    degree: int  # of the cosine's polynomial


PRECISIONS = {
    np.dtype("float32"): _Precision(12, 4, 10),
    np.dtype("float64"): _Precision(26, 3, 16),
}


def _half_pi_in_pieces(precision: _Precision) -> list[float]:
    """π/2 as a sum whose first terms are so short that their multiples are exact."""
    pieces, rest = [], _HALF_PI
    for bits in (*[precision.half_bits] * precision.short_pieces, 53):
        fraction, exponent = math.frexp(rest)
        pieces.append(math.ldexp(round(math.ldexp(fraction, bits)), exponent - bits))
        rest -= Fraction(pieces[-1])
    return pieces


def _taylor(square: Array, powers: range) -> Array:
    """Σ ±x^(n − n₀)/n! over `powers`, by Horner's rule."""
    terms = [(-1) ** (n // 2) / math.factorial(n) for n in reversed(powers)]
    total = square * terms[0] + terms[1]
    for term in terms[2:]:
        total = total * square + term
    return total


def _shifted_sine(x: Array, quarter_turns: int) -> Array:
    precision, info, word = PRECISIONS[x.dtype], np.finfo(x.dtype), np.dtype(f"u{x.dtype.itemsize}")
    turns = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    for piece in _half_pi_in_pieces(precision):
        x = x - turns * piece
    # Beside this large number, a whole one stands in the lowest bits.
    quadrant = lax.bitcast_convert_type(turns + (1.5 * 2.0**info.nmant + quarter_turns), word)
    square = x * x
    sine = x + x * square * _taylor(square, range(3, precision.degree, 2))
    cosine = 1 + square * _taylor(square, range(2, precision.degree + 1, 2))
    value = lax.select((quadrant & word.type(1)) == 0, sine, cosine)
    sign = (quadrant >> word.type(1)) << word.type(info.bits - 1)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(value, word) ^ sign, x.dtype)


def _vectorized(library: Callable[[Array], Array], quarter_turns: int) -> Callable[[Array], Array]:
    def on_cpu(x: Array) -> Array:
        large = lax.abs(x) >= 2.0 ** PRECISIONS[x.dtype].half_bits
        small = total(large.astype(f"i{x.dtype.itemsize}").ravel()) == 0  # Faster than `any`.
        return lax.cond(small, lambda x: _shifted_sine(x, quarter_turns), library, x)

    @custom_vmap
    def function(x: Array) -> Array:
        if x.size < _FEWEST:
            return library(x)
        return lax.platform_dependent(x, cpu=on_cpu, default=library)

    # One test for the whole batch: under the usual rule, `cond` would run both branches.
    function.def_vmap(lambda size, batched, x: (function(x), batched[0]))
    return function


sine = _vectorized(lax.sin, 0)
cosine = _vectorized(lax.cos, 1)
