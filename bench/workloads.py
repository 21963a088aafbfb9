"""The benchmark's job and its three problems, written plainly, as a user would."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

RUNS, BUDGET, POPULATION = 30, 150_000, 100


def schwefel(x: Any) -> Any:
    xp = x.__array_namespace__()
    return 418.9828872724338 * len(x) - xp.sum(x * xp.sin(xp.sqrt(xp.abs(x))), axis=0)


def rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


def rastrigin(x: Any) -> Any:
    xp = x.__array_namespace__()
    return 10 * len(x) + xp.sum(x**2 - 10 * xp.cos(2 * xp.pi * x), axis=0)


class Workload(NamedTuple):
    fun: Callable[[Any], Any]  # of a JAX point (D,), or of NumPy points (D, S)
    dim: int
    low: float
    high: float

    @property
    def name(self) -> str:
        return f"{self.fun.__name__.capitalize()} {self.dim}"

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.dim, self.low), np.full(self.dim, self.high)

    def solve(self, **options: Any) -> Any:
        import arq2_jax as aj

        options = {"seed": range(RUNS), "budget": BUDGET, "dtype": np.float64, **options}
        return aj.minimize(self.fun, *self.box, **options)


# The boxes and constants are those of pygmo's built-in problems.
WORKLOADS = SCHWEFEL, ROSENBROCK, RASTRIGIN = (
    Workload(schwefel, 16, -500.0, 500.0),
    Workload(rosenbrock, 50, -5.0, 10.0),
    Workload(rastrigin, 200, -5.12, 5.12),
)
