"""A warm call for 30 fronts of ZDT1 with 10,000 evaluations each, beside pygmo's NSGA-II."""

import statistics
from typing import Any

import jax.numpy as jnp
import numpy as np
import pygmo

import arq2_jax as aj
from arq2_jax.machine import usable_cores
from bench.harness import print_setting, print_table, seconds

RUNS, BUDGET = 30, 10_000


def zdt1(x: Any) -> tuple[Any, Any]:
    height = 1 + 9 * x[1:].mean()
    return x[0], height * (1 - jnp.sqrt(x[0] / height))


def times(dim: int) -> list[float]:
    def ours() -> None:
        aj.pareto(zdt1, np.zeros(dim), 1, budget=BUDGET, seed=range(RUNS), dtype=np.float64)

    def theirs() -> None:
        for seed in range(RUNS):
            population = pygmo.population(pygmo.zdt(1, dim), 100, seed=seed)
            pygmo.algorithm(pygmo.nsga2(BUDGET // 100 - 1, seed=seed)).evolve(population)

    first, *rounds = ([seconds(ours), seconds(theirs)] for _ in range(6))
    own, peer = map(statistics.median, zip(*rounds, strict=True))
    return [dim, first[0], own, peer, own / peer, own / peer * usable_cores()]


if __name__ == "__main__":
    print_setting("pygmo")
    header = ["D", "first call (s)", "ours (s)", "pygmo, one core (s)", "ratio", "for each core"]
    print_table(f"{RUNS} runs of {BUDGET:,} evaluations", header, [times(10), times(30)])
