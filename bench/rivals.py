"""Each rival's CPU time beside ARQ2's, and the objective rows that it computes per evaluation.

python -m bench.rivals [--rounds 10] [--methods jso ea4eig]
"""

import argparse
import time

import jax
import numpy as np
from jax import Array

import arq2_jax as aj
from bench.harness import print_setting, print_table
from bench.workloads import BUDGET, ROSENBROCK, WORKLOADS, Workload


def cpu_seconds(methods: list[str], workload: Workload, rounds: int) -> np.ndarray:
    """The mean time of a run. The methods take turns, so that a change of load affects all."""

    def run(method: str, seed: int, budget: int) -> float:
        started = time.process_time()
        jax.block_until_ready(workload.solve(method=method, seed=seed, budget=budget))
        return time.process_time() - started

    for method in methods:
        run(method, 0, 1)  # compiles
    return np.mean([[run(each, seed, BUDGET) for each in methods] for seed in range(rounds)], 0)


def rows_per_evaluation(method: str) -> float:
    """Counted by an objective that reports the size of each block that it is called on."""
    blocks = []

    def count(rows: np.ndarray) -> np.ndarray:
        blocks.append(np.size(rows))
        return np.zeros_like(rows)

    def counted(x: Array) -> Array:
        return ROSENBROCK.fun(x) + jax.pure_callback(count, x[0], x[0], vmap_method="expand_dims")

    evaluations = int(ROSENBROCK._replace(fun=counted).solve(method=method, seed=0).nfev)
    return sum(blocks) / evaluations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    rivals = [name for name in aj.METHODS if not name.startswith("arq2")]
    parser.add_argument("--methods", nargs="+", choices=rivals, default=rivals)
    parser.add_argument("--rounds", type=int, default=10, help="runs of each method, a seed each")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)  # The counting callback runs on another thread.

    methods = ["arq2", *options.methods]
    seconds = np.transpose([cpu_seconds(methods, each, options.rounds) for each in WORKLOADS])
    rows = [
        [
            method,
            *(f"{ratio:.2f}" for ratio in own / seconds[0]),
            f"{rows_per_evaluation(method):.2f}",
        ]
        for method, own in zip(methods, seconds, strict=True)
    ]
    print_setting()
    header = ["method", *(each.name for each in WORKLOADS), "rows per evaluation"]
    print_table("CPU time over ARQ2's", header, rows)


if __name__ == "__main__":
    main()
