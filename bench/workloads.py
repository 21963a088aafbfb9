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


def ackley(x: Any) -> Any:
    xp = x.__array_namespace__()
    spread, waves = xp.mean(x**2, axis=0), xp.mean(xp.cos(2 * xp.pi * x), axis=0)
    return 20 + xp.e - 20 * xp.exp(-0.2 * xp.sqrt(spread)) - xp.exp(waves)


def regression(x: Any) -> Any:
    """A robust linear fit to 300 observations: a matrix product and a longer sum."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, len(x))).astype(x.dtype)
    residuals = features @ x - features.sum(axis=1)
    return x.__array_namespace__().log1p(residuals**2).sum()


class Workload(NamedTuple):
    fun: Callable[[Any], Any]  # of a JAX point (D,), or of NumPy points (D, S)
    dim: int
    low: float
    high: float
    dtype: Any = np.float64
    method: str = "arq2"

    @property
    def name(self) -> str:
        return f"{self.fun.__name__.capitalize()} {self.dim}" + ", float32" * (
            self.dtype == np.float32
        )

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.dim, self.low), np.full(self.dim, self.high)

    def solve(self, **options: Any) -> Any:
        import arq2_jax as aj

        job = {"method": self.method, "seed": range(RUNS), "budget": BUDGET, "dtype": self.dtype}
        return aj.minimize(self.fun, *self.box, **job | options)


# The boxes and constants are those of pygmo's built-in problems.
WORKLOADS = SCHWEFEL, ROSENBROCK, RASTRIGIN = (
    Workload(schwefel, 16, -500.0, 500.0),
    Workload(rosenbrock, 50, -5.0, 10.0),
    Workload(rastrigin, 200, -5.12, 5.12),
)
# Nothing was tuned on these.
OTHERS = (Workload(ackley, 40, -30.0, 30.0, np.float32), Workload(regression, 12, -5.0, 5.0))


def evosax_run(work: Workload, generations: int) -> Callable[[Any], Any]:
    """One run of evosax's differential evolution, from a key to its best value."""
    import jax
    from evosax.algorithms import DifferentialEvolution

    algorithm = DifferentialEvolution(POPULATION, np.zeros(work.dim))
    params, fitness = algorithm.default_params, jax.vmap(work.fun)

    def generation(state: Any, key: Any) -> tuple[Any, None]:
        asking, telling = jax.random.split(key)
        population, state = algorithm.ask(asking, state, params)
        population = population.clip(work.low, work.high)
        return algorithm.tell(telling, population, fitness(population), state, params)[0], None

    def run(key: Any) -> Any:
        keys = jax.random.split(key, generations + 2)
        first = jax.random.uniform(keys[0], (POPULATION, work.dim), float, work.low, work.high)
        state = algorithm.init(keys[1], first, fitness(first), params)
        return jax.lax.scan(generation, state, keys[2:])[0].best_fitness

    return run
