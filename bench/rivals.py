"""Each rival's CPU time beside ARQ2's, and the objective rows that it computes per evaluation.

python -m bench.rivals [--rounds 30] [--methods jso ea4eig]
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import arq2_jax as aj

BUDGET = 150_000


def schwefel(x: Array) -> Array:
    return 418.9829 * x.size - jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rastrigin(x: Array) -> Array:
    return 10 * x.size + jnp.sum(x * x - 10 * jnp.cos(2 * jnp.pi * x))


PROBLEMS = {
    "Schwefel 16": (schwefel, np.full(16, -500.0), np.full(16, 500.0)),
    "Rosenbrock 50": (rosenbrock, np.full(50, -5.0), np.full(50, 10.0)),
    "Rastrigin 200": (rastrigin, np.full(200, -5.12), np.full(200, 5.12)),
}


def cpu_seconds(methods: list[str], problem: str, rounds: int) -> np.ndarray:
    """The mean time of a run. The methods take turns, so a change of load meets them all."""

    def run(method: str, seed: int, budget: int) -> float:
        started = time.process_time()
        result = aj.minimize(*PROBLEMS[problem], method=method, seed=seed, budget=budget)
        jax.block_until_ready(result)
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
        return rosenbrock(x) + jax.pure_callback(count, x[0], x[0], vmap_method="expand_dims")

    _, lower, upper = PROBLEMS["Rosenbrock 50"]
    result = aj.minimize(counted, lower, upper, method=method, budget=BUDGET)
    evaluations = int(result.nfev)
    return sum(blocks) / evaluations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    rivals = [name for name in aj.METHODS if not name.startswith("arq2")]
    parser.add_argument("--methods", nargs="+", choices=rivals, default=rivals)
    parser.add_argument("--rounds", type=int, default=30, help="runs of each method, a seed each")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    methods = ["arq2", *options.methods]
    seconds = np.transpose([cpu_seconds(methods, each, options.rounds) for each in PROBLEMS])
    print("| method |", " | ".join(PROBLEMS), "| rows per evaluation |")
    print("|---" * (len(PROBLEMS) + 2) + "|")
    for method, own in zip(methods, seconds, strict=True):
        cells = (
            f"{1e3 * t:.0f} ms ({t / arq2:.2f})" for t, arq2 in zip(own, seconds[0], strict=True)
        )
        print(f"| {method} |", " | ".join(cells), f"| {rows_per_evaluation(method):.2f} |")


if __name__ == "__main__":
    main()
