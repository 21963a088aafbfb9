"""The true value at the returned point under noise, beside plain ARQ2 and pycma's noise handler."""

import argparse
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import arq2_jax as aj
from bench.harness import print_setting, print_table
from bench.workloads import rastrigin, rosenbrock

DIM, BUDGET, EDGE, RUNS = 10, 20_000, 5.0, 30
OPTIMUM = np.random.default_rng(0).uniform(-3, 3, DIM)  # Off the centre and the diagonal.
FUNCTIONS = {
    "sphere": lambda z: (z**2).sum(),
    "ellipsoid": lambda z: (10 ** np.linspace(0, 6, DIM) * z**2).sum(),
    "Rosenbrock": lambda z: rosenbrock(z + 1),
    "Rastrigin": rastrigin,
}
# Of the value f, a standard normal draw, and a draw from Student's t with 3 degrees of freedom.
NOISES = {
    "additive": lambda f, normal, heavy: f + normal,
    "multiplicative": lambda f, normal, heavy: f * (1 + 0.2 * normal),
    "heavy-tailed": lambda f, normal, heavy: f + heavy,
}
GAUSSIAN = (0, 1)  # The first two.
METHODS = ("arq2+", "arq2")


def measure(x: jax.Array, key: jax.Array, case: jax.Array) -> jax.Array:
    """All cases in one objective, so that a method compiles once."""
    value = jnp.stack([function(x - OPTIMUM) for function in FUNCTIONS.values()])[case[0]]
    draws = jax.random.normal(key, (4,))
    heavy = draws[0] / jnp.sqrt(jnp.mean(draws[1:] ** 2))
    return jnp.stack([noise(value, draws[0], heavy) for noise in NOISES.values()])[case[1]]


def measure_unaware(x: jax.Array, case: jax.Array) -> jax.Array:
    """For a method that is not told of the noise, and gets no key: each new point draws anew."""
    words = (
        jax.lax.bitcast_convert_type(x, jnp.uint32) * np.arange(1, 2 * DIM, 2, np.uint32)[:, None]
    )
    return measure(x, jax.random.wrap_key_data(words.sum(axis=0, dtype=jnp.uint32)), case)


def pycma_point(function: Any, noise: Any, seed: int) -> np.ndarray:
    """The mean of the distribution at the end of the budget, as pycma advises under noise."""
    import cma

    rng = np.random.default_rng(seed)
    # Noise sets off the tests for stagnation, which would leave budget unused.
    options = {"maxfevals": BUDGET, "tolstagnation": 10**9, "maxiter": 10**9, "verbose": -9}
    _, strategy = cma.fmin2(
        lambda x: noise(function(x - OPTIMUM), rng.normal(), rng.standard_t(3)),
        rng.uniform(-4, 4, DIM),
        2.0,
        options | {"bounds": [-EDGE, EDGE], "seed": seed + 1},
        noise_handler=cma.NoiseHandler(DIM, maxevals=[1, 1, 30]),
    )
    return strategy.result.xfavorite


def solve(function: int, noise: int, *, fun: Any = measure, **options: Any) -> aj.Result:
    options = {"budget": BUDGET, "seed": range(RUNS), "dtype": np.float64, **options}
    return aj.minimize(
        fun, np.full(DIM, -EDGE), EDGE, args=(np.array([function, noise]),), **options
    )


def true_values(function: Any, points: Any) -> np.ndarray:
    return np.array([function(np.asarray(x) - OPTIMUM) for x in points])


def print_race(pycma_runs: int) -> None:
    rows = []
    for (i, name), (j, kind) in itertools.product(enumerate(FUNCTIONS), enumerate(NOISES)):
        points = [solve(i, j, method=method, noisy=True).x for method in METHODS]
        points.append(solve(i, j, fun=measure_unaware, method="arq2").x)
        points.append([pycma_point(FUNCTIONS[name], NOISES[kind], n) for n in range(pycma_runs)])
        rows.append([name, kind, *(np.median(true_values(FUNCTIONS[name], x)) for x in points)])
    print_table(
        f"Median true value after {BUDGET:,} evaluations: {RUNS} runs ({pycma_runs} of pycma)",
        ["function", "noise", *(f"{method}, noisy" for method in METHODS), "arq2, plain", "pycma"],
        rows,
    )
    for column, method in enumerate(METHODS, start=2):
        wins = sum(row[column] < min(row[-2:]) for row in rows)
        print(f"{method}, noisy: better than both peers in {wins} of {len(rows)} cases")


def print_coverage() -> None:
    """Runs with one seed meet the same noise, so every case gets seeds of its own."""
    seeds = itertools.count()
    for method in METHODS:
        covered = []
        for (i, function), j in itertools.product(enumerate(FUNCTIONS.values()), GAUSSIAN):
            runs = solve(i, j, method=method, noisy=True, seed=list(itertools.islice(seeds, 75)))
            covered.extend(abs(runs.fun - true_values(function, runs.x)) <= 1.96 * runs.stderr)
        print(
            f"{method}: fun ± 1.96·stderr covers the true value in {np.mean(covered):.1%} of "
            f"{len(covered)} runs with Gaussian noise"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pycma-runs", type=int, default=7)
    options = parser.parse_args()
    print_setting("cma")
    print_race(options.pycma_runs)
    print_coverage()


if __name__ == "__main__":
    main()
