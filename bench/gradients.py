"""What `polish=True` gains: on smooth problems with many minima, and on the 38-atom cluster."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import arq2_jax as aj
import problems_jax
from bench.harness import print_setting, print_table
from bench.workloads import BUDGET, RUNS


class Smooth(NamedTuple):
    fun: Callable[[Any], Any]
    lower: Any
    upper: Any
    truth: Any  # A run solves the problem if it ends no higher than the value here, plus 0.01.


def sinusoids() -> Smooth:
    """The negative log-likelihood of two sinusoids with unknown periods, an offset and a jitter."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 100, 80))

    def signal(x: Any) -> Any:
        return x[6] + sum(x[k] * jnp.sin(2 * np.pi * times / x[k + 1] + x[k + 2]) for k in (0, 3))

    def fun(x: Any) -> Any:
        variance = 0.25 + jnp.exp(2 * x[7])
        return 0.5 * jnp.sum((seen - signal(x)) ** 2 / variance + jnp.log(variance))

    truth = np.array([3, 11.3, 1, 1.5, 4.1, 4, 0.5, np.log(0.6)])
    seen = np.asarray(signal(truth)) + rng.normal(0, np.hypot(0.5, 0.6), len(times))
    return Smooth(fun, [0, 2, 0] * 2 + [-5, -4], [10, 50, 2 * np.pi] * 2 + [5, 2], truth)


def mixture() -> Smooth:
    """The negative log-likelihood of six Gaussians of very different weights."""
    rng = np.random.default_rng(0)
    means, spreads = np.array([-8, -4, -2.5, 1, 4, 8.5]), np.array([0.2, 1, 0.15, 1.5, 0.2, 0.3])
    counts = np.array([10, 60, 15, 70, 15, 10])
    seen = rng.normal(np.repeat(means, counts), np.repeat(spreads, counts))[:, None]

    def fun(x: Any) -> Any:
        mean, log_spread, logit = x.reshape(3, -1)
        each = (
            jax.nn.log_softmax(logit)
            - log_spread
            - 0.5 * ((seen - mean) / jnp.exp(log_spread)) ** 2
        )
        return -jax.nn.logsumexp(each, axis=1).sum()

    truth = np.hstack([means, np.log(spreads), np.log(counts / 30)])
    return Smooth(fun, np.repeat([-10, -2, -3], 6), np.repeat([10, 1.5, 3], 6), truth)


def griewank() -> Smooth:
    """Griewank's function of 10 variables, rotated and shifted."""
    rng = np.random.default_rng(0)
    rotation, truth = np.linalg.qr(rng.normal(size=(10, 10)))[0], rng.uniform(-400, 400, 10)

    def fun(x: Any) -> Any:
        z = rotation @ (x - truth)
        return 1 + (z**2).sum() / 4000 - jnp.cos(z / np.arange(1, 11) ** 0.5).prod()

    return Smooth(fun, np.full(10, -600.0), np.full(10, 600.0), truth)


SMOOTH = {"two sinusoids": sinusoids, "a mixture": mixture, "Griewank": griewank}


def print_solved(seeds: range) -> None:
    rows = []
    for name, make in SMOOTH.items():
        fun, lower, upper, truth = make()
        job = {"seed": seeds, "budget": 20_000, "dtype": np.float64}
        runs = (aj.minimize(fun, lower, upper, polish=polish, **job) for polish in (False, True))
        goal = float(fun(truth)) + 0.01
        rows.append([name, len(truth), *(int((each.fun <= goal).sum()) for each in runs)])
    header = ["", "D", "no polish", "polish=True"]
    print_table(f"Solved, of {len(seeds)} runs of 20,000 evaluations", header, rows)


def print_cluster(seeds: range) -> None:
    problem, rows = problems_jax.get("potential"), []
    job = {"seed": seeds, "budget": BUDGET, "dtype": np.float64, "polish": True}
    for method in ("arq2", "arq2+"):
        runs = aj.minimize(problem, problem.lower, problem.upper, method=method, **job)
        values = (f"{value:.2f}" for value in (runs.fun.mean(), runs.fun.min(), runs.fun.max()))
        rows.append([method, *values, runs.info["descents"].mean(), runs.info["gradients"].mean()])
    header = ["method", "mean", "best", "worst", "descents", "gradients"]
    print_table(f"{RUNS} runs of {BUDGET:,} evaluations with polish=True", header, rows)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_setting()
    print_solved(range(100))
    print_cluster(range(RUNS))


if __name__ == "__main__":
    main()
