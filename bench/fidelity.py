"""ARQ2's means on both paths, beside those of an independent prototype of the same steps."""

import numpy as np

import arq2_jax as aj
import problems_jax
from bench.harness import print_setting, print_table
from bench.workloads import RUNS

# The prototype's mean and standard deviation, over 30 to 120 runs.
PROTOTYPE = {
    "schwefel": (0.000203641, 0),
    "test2n": (-7206, 294),
    "bucherastrigin": (25.8, 17.0),
    "lunacekbirastrigin": (23.8, 19.4),
    "rotatedrosenbrock": (16.3, 7.3),
    "eld2": (17881, 19),
    "eld4": (121184, 99),
}


def final_values(name: str, parallel: str) -> np.ndarray:
    problem = problems_jax.get(name)
    options = {"seed": range(RUNS), "dtype": np.float64, "parallel": parallel}
    return np.asarray(aj.minimize(problem, problem.lower, problem.upper, **options).fun)


def agrees(name: str, values: np.ndarray) -> bool:
    mean, deviation = PROTOTYPE[name]
    return abs(values.mean() - mean) <= max(deviation, 1e-8)


def main() -> None:
    print_setting()
    rows = []
    for name, (mean, deviation) in PROTOTYPE.items():
        paths = [final_values(name, parallel) for parallel in ("map", "vmap")]
        cells = [f"{values.mean():.6g} ({values.std(ddof=1):.3g})" for values in paths]
        verdict = "yes" if all(agrees(name, values) for values in paths) else "NO"
        rows.append([name, f"{mean} ({deviation})", *cells, verdict])
    print_table(f"Mean (sd) of {RUNS} runs", ["", "prototype", "map", "vmap", "within 1 sd"], rows)


if __name__ == "__main__":
    main()
