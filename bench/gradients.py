"""What `polish=True` gains on the 38-atom Lennard-Jones cluster, whose minimum is -173.928."""

import numpy as np

import arq2_jax as aj
import problems_jax
from bench.harness import print_setting, print_table
from bench.workloads import BUDGET, RUNS


def main() -> None:
    print_setting()
    problem, rows = problems_jax.get("potential"), []
    job = {"seed": range(RUNS), "budget": BUDGET, "dtype": np.float64, "polish": True}
    for method in ("arq2", "arq2+"):
        runs = aj.minimize(problem, problem.lower, problem.upper, method=method, **job)
        values = (f"{value:.2f}" for value in (runs.fun.mean(), runs.fun.min(), runs.fun.max()))
        rows.append([method, *values, runs.info["descents"].mean(), runs.info["gradients"].mean()])
    header = ["method", "mean", "best", "worst", "descents", "gradients"]
    print_table(f"{RUNS} runs of {BUDGET:,} evaluations with polish=True", header, rows)


if __name__ == "__main__":
    main()
