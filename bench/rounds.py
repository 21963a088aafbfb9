"""Four rounds of 100 calls, each given all earlier values as `f0`, beside one run of 400."""

import argparse
import itertools
from typing import Any

import numpy as np

import arq2_jax as aj
from bench.harness import print_setting, print_table
from bench.race.report import with_error
from bench.race.suites import Task, score


def errors(task: Task, budgets: list[int]) -> list[float]:
    """The best error after each round."""
    problem, minimum = task.load()
    points, values, found = [], [], []

    def objective(rows: Any) -> Any:
        points.extend(np.array(rows))
        values.extend(new := problem(rows.tolist()))
        return np.array(new)

    edge, host = np.full(task.dim, task.half_width), aj.host(objective, vectorized=True)
    for budget in budgets:
        known = {"x0": np.array(points), "f0": np.array(values)} if points else {}
        found.append(aj.minimize(host, -edge, edge, budget=budget, seed=task.seed, **known).fun)
    return [value - minimum for value in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 5, 10])
    parser.add_argument("--instances", nargs=2, type=int, default=[6, 10], help="first and last")
    options, rows = parser.parse_args(), []
    print_setting("ioh")
    instances = range(options.instances[0], options.instances[1] + 1)
    for dim in options.dims:
        tasks = (Task("bbob", dim, f, i) for i, f in itertools.product(instances, range(1, 25)))
        found = [errors(task, [100] * 4) + errors(task, [400]) for task in tasks]
        first, *_, last, whole = np.vectorize(score)(found).T.reshape(5, -1, 24)
        rows.append([dim, first.mean(), last.mean(), whole.mean(), with_error(last - whole)])
    print_table("BBOB score", ["D", "one round", "four rounds", "one run", "difference"], rows)


if __name__ == "__main__":
    main()
