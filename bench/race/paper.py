"""Run arq2+ on the paper's problems, and on shifted copies; the same command resumes."""

import argparse
import csv
import itertools
from pathlib import Path

import jax
import numpy as np

import arq2_jax as aj
import problems_jax

# The classic problems whose minimum lies at the centre of the box or on its diagonal.
SHIFTED = (
    "bucherastrigin",
    "levy",
    "lunacekbirastrigin",
    "rotatedrosenbrock",
    "schaffer",
    "schwefel",
    "sinusoidal100",
    "test2n",
    "weierstrass",
)

# A shift can make a problem harder for any method, which ARQ2's runs on the same copies show.
SHIFT_COLUMNS = tuple(itertools.product(("arq2+", "arq2"), ("plain", "shifted")))

Values = dict[tuple[str, str, str], np.ndarray]


def read_values(path: Path) -> Values:
    """The runs' final values for each (problem, method, "plain" or "shifted")."""
    if not path.exists():
        return {}
    with path.open(newline="") as file:
        rows = list(csv.reader(file))[1:]
    return {tuple(case): np.array(values.split(), float) for *case, values in rows}


def solve(name: str, method: str, copy: str, seeds: int) -> np.ndarray:
    problem = problems_jax.get(name)
    if copy == "shifted":
        problem = problems_jax.shifted(problem)
    # Stopping at the best value known saves time, and can only make a mean worse.
    target = problem.best_known + 1e-10 * abs(problem.best_known) + 1e-13
    runs = aj.minimize(
        problem, problem.lower, problem.upper, method=method, seed=range(seeds), target=target
    )
    return np.asarray(runs.fun)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the CSV file")
    parser.add_argument("--seeds", type=int, default=30)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    done = read_values(options.results)
    wanted = [(name, "arq2+", "plain") for name in problems_jax.PAPER]
    wanted += [(name, *column) for name in SHIFTED for column in SHIFT_COLUMNS[1:]]
    with options.results.open("a", newline="", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")
        if file.tell() == 0:
            writer.writerow(("problem", "method", "copy", "values"))
        for case in wanted:
            if case not in done:
                values = solve(*case, options.seeds)
                writer.writerow((*case, " ".join(f"{value:.13g}" for value in values)))


if __name__ == "__main__":
    main()
