"""`aj.minima` on CEC 2013's niching suite, from ioh. The same command resumes.

The peak ratio is the share of the global optima that are listed to within 1e-4 in value. A listed
point is false if a better one lies within 1e-5 box widths, or if Nelder-Mead can improve it.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import ioh
import jax
import numpy as np
from scipy.optimize import minimize

from arq2_jax.methods.sets.minima import Minima
from arq2_jax.operators.box import Box
from bench.harness import print_setting, print_table
from bench.race.records import Records
from bench.race.variants import solve

DIMS = (1, 1, 1, 2, 2, 2, 2, 3, 3, 2, 2, 2, 2, 3, 3, 5, 5, 10, 10, 20)
BUDGETS = (50_000,) * 5 + (200_000,) * 2 + (400_000,) * 2 + (200_000,) * 4 + (400_000,) * 7
OPTIMA = (2, 5, 1, 4, 2, 18, 36, 81, 216, 12, 6, 8, 6, 6, 8, 6, 8, 6, 8, 8)
RADII = (0.01,) * 4 + (0.5, 0.5, 0.2, 0.5, 0.2) + (0.01,) * 11
ACCURACY = 1e-4


def load(number: int) -> Any:
    """Each is to be maximized."""
    return ioh.get_problem(1100 + number, 1, DIMS[number - 1], ioh.ProblemClass.REAL)


def peak_ratio(problem: Any, number: int, points: np.ndarray) -> float:
    """As the suite counts: from the best point on, those further than ρ from any before."""
    peaks: list[np.ndarray] = []
    for point in points:
        is_new = all(np.linalg.norm(point - peak) > RADII[number - 1] for peak in peaks)
        if is_new and problem(point) >= problem.optimum.y - ACCURACY:
            peaks.append(point)
    return min(len(peaks) / OPTIMA[number - 1], 1)


def count_false(problem: Any, points: np.ndarray) -> int:
    lower, upper = problem.bounds.lb, problem.bounds.ub

    def is_false(at: int) -> bool:
        point, inwards = points[at], np.where(points[at] > (lower + upper) / 2, -1, 1)
        steps = np.diag(1e-6 * (upper - lower) * inwards)
        options = {
            "initial_simplex": [point, *(point + steps)],
            "maxfev": 100 * len(point),
            "xatol": 0,
        }
        near = np.clip(point + np.outer([-1e-4, 1e-4], upper - lower), lower, upper)
        found = minimize(
            lambda x: -problem(x), point, method="Nelder-Mead", bounds=near.T, options=options
        )
        repeats = (np.abs((points[:at] - point) / (upper - lower)).max(axis=1) < 1e-5).any()
        return bool(repeats or found.fun < -problem(point) - ACCURACY)

    return sum(map(is_false, range(len(points))))


_problems: list[Any] = []  # the one in use, so that a compiled loop serves every function


def _values(rows: Any, count: Any) -> np.ndarray:
    values = np.full(len(rows), np.inf)
    values[:count] = np.negative(_problems[0](np.asarray(rows)[:count].tolist()))
    return values


@functools.partial(jax.jit, static_argnums=0)
def _listing(size: int, lower: Any, upper: Any, seed: int, budget: int) -> Any:
    """The steps of `aj.minima` in a bare loop, which calls ioh far faster than `aj.host` would."""

    def evaluate(rows: Any, count: Any) -> tuple[Any, Any]:
        shape = jax.ShapeDtypeStruct(rows.shape[:1], rows.dtype)
        return jax.pure_callback(_values, shape, rows, count), np.True_

    method, box = Minima(most=size), Box.between(lower, upper)
    state = method.initial_state(jax.random.key(seed), box, budget, constrained=False)
    return method.listing(solve(method, state, evaluate))


def run(number: int, seed: int) -> list[float]:
    _problems[:] = [problem := load(number)]
    bounds, budget = (problem.bounds.lb, problem.bounds.ub), BUDGETS[number - 1]
    points, values = jax.device_get(_listing(max(OPTIMA[number - 1], 10), *bounds, seed, budget))
    assert problem.state.evaluations == budget
    points = points[values < np.inf]
    return [peak_ratio(problem, number, points), len(points), count_false(problem, points)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the CSV file")
    parser.add_argument("--seeds", type=int, default=3)
    options, numbers = parser.parse_args(), range(1, len(DIMS) + 1)
    jax.config.update("jax_enable_x64", True)
    print_setting("ioh")
    records = Records(options.results)
    cases = [[(f"F{n}", "aj.minima", str(seed)) for n in numbers] for seed in range(options.seeds)]
    for seed, own in enumerate(cases):
        for number, case in zip(numbers, own, strict=True):
            if case not in records:
                records.add(case, run(number, seed))
    means = np.mean([[records[case] for case in own] for own in cases], axis=0)
    rows = [[f"F{n}", dim, *row] for n, dim, row in zip(numbers, DIMS, means, strict=True)]
    rows.append(["mean", "", *means.mean(axis=0)])
    print_table(f"Means of {options.seeds} runs", ["", "D", "peak ratio", "listed", "false"], rows)


if __name__ == "__main__":
    main()
