"""Benchmark problems for global optimization, as JAX functions.

`get` returns a `Problem` by name; `shifted`, `rotated` and `noisy` make variants of one.
"""

from problems_jax._catalogue import NAMES, PAPER, get
from problems_jax._problem import Problem
from problems_jax._wrappers import NoisyProblem, noisy, rotated, shifted

__all__ = ["NAMES", "PAPER", "NoisyProblem", "Problem", "get", "noisy", "rotated", "shifted"]
