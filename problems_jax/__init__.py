"""Benchmark problems for global optimization, as JAX functions.

`get` returns a `Problem` by name; `shifted`, `rotated` and `noisy` make variants of one.
"""

from problems_jax._catalogue import NAMES, PAPER, get
from problems_jax._problem import Problem

__all__ = ["NAMES", "PAPER", "Problem", "get"]
