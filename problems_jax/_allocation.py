"""Convex problems that share out a soft budget of 1."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import excess_squared, times, total
from problems_jax._problem import Problem, Table
from problems_jax._tables import best, cube, like


def _water_filling(gains: Table) -> Table:
    """The optimal powers [λ − 1/g]₊, where the level λ solves 200(Σp − 1) = 1/(λ ln 2)."""
    low, high = 0.0, 2.0
    for _ in range(60):
        level = (low + high) / 2
        powers = np.maximum(level - 1 / gains, 0)
        if 200 * (powers.sum() - 1) * level * math.log(2) < 1:
            low = level
        else:
            high = level
    return powers


def ofdmpower(dim: int) -> Problem:
    gains = 1000 / (1 + 0.15 * np.arange(dim))
    if dim >= 3:
        gains[dim // 3] *= 1.05
        gains[2 * dim // 3] *= 0.95

    def formula(x: jax.Array) -> jax.Array:
        rate = total(jnp.log(1 + like(x, gains) * x)) / math.log(2)
        return 100 * excess_squared(total(x) - 1) - rate

    optimum = _water_filling(gains)
    return Problem(
        "ofdmpower",
        formula,
        *cube(dim, 0, 1),
        description=f"Sum rate of {dim} subcarriers under a soft power budget (convex)",
        best_known=float(100 * (optimum.sum() - 1) ** 2 - np.log2(1 + gains * optimum).sum()),
        best_x=optimum,
    )


def portfoliomv(dim: int) -> Problem:
    index = np.arange(dim)
    returns = np.linspace(0.02, 0.08, dim)
    volatility = np.linspace(0.2, 0.24, dim)
    correlation = 0.3 ** np.abs(index[:, None] - index)
    covariance = np.outer(volatility, volatility) * correlation + 1e-6 * np.eye(dim)

    def formula(x: jax.Array) -> jax.Array:
        return total(x * (times(x, covariance) - like(x, returns / 2))) + 50 * (total(x) - 1) ** 2

    return Problem(
        "portfoliomv",
        formula,
        *cube(dim, 0, 1),
        description="Long-only mean–variance portfolio with a soft budget (convex)",
        **best("portfoliomv", -0.0188121210232, applies=dim == 10),
    )
