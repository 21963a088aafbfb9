"""Slow objectives with uneven times: how busy the workers are, and how soon a value is reached.

The objectives sleep, on threads, as Optuna's `n_jobs` has it. It takes about 20 minutes.
"""

import argparse
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import arq2_jax as aj
from bench.harness import print_setting, print_table

DIM, WORKERS, BUDGET = 6, 32, 2000
SIGMA, MEDIAN_SECONDS = 1.5, 0.25
LOWER, UPPER, CENTRE = np.full(DIM, -5.0), np.full(DIM, 5.0), np.linspace(-2, 3, DIM)
Function = Callable[[np.ndarray], float]
PROBLEMS: dict[str, Function] = {
    "Sphere": lambda x: ((x - CENTRE) ** 2).sum(),
    "Rosenbrock": lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
    "Rastrigin": lambda x: ((x - CENTRE) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - CENTRE))).sum(),
}


class Simulator:
    """A sleeping objective that logs its calls, and stops sleeping once the goal is reached."""

    def __init__(self, fun: Function, seed: int, median: float, calls: int, goal: float) -> None:
        self.fun, self.goal, self.lock = fun, goal, threading.Lock()
        self.durations = median * np.random.default_rng(seed).lognormal(0, SIGMA, calls)
        self.starts: list[float] = []
        self.reached, self.over = math.inf, threading.Event()

    def __call__(self, x: np.ndarray) -> float:
        with self.lock:
            duration = self.durations[len(self.starts)]
            self.starts.append(time.perf_counter())
        if self.goal == -math.inf and len(self.starts) == len(self.durations):
            self.over.set()
        value = float(self.fun(x))
        if not self.over.wait(duration) and value <= self.goal:
            self.reached = min(self.reached, time.perf_counter() - self.starts[0])
            self.over.set()
        return value

    def busy(self, workers: int) -> float:
        """The percentage, until the last call began or the goal was reached."""
        starts = np.array(self.starts) - self.starts[0]
        end = min(starts[-1], self.reached)
        working = np.clip(end - starts, 0, self.durations[: len(starts)])
        return float(100 * working.sum() / (workers * end))


def ours(
    method: str, asynchronous: bool, fun: Any, seed: Any, workers: int = WORKERS, **options: Any
) -> None:
    with ThreadPoolExecutor(workers) as pool:
        wrapped = aj.host(fun, workers=pool, asynchronous=asynchronous)
        aj.minimize(wrapped, LOWER, UPPER, method=method, seed=seed, **{"budget": BUDGET} | options)


def tpe(simulator: Simulator, seed: int, target: float) -> None:
    import optuna

    def objective(trial: Any) -> float:
        value = simulator(np.array([trial.suggest_float(f"x{at}", -5, 5) for at in range(DIM)]))
        if value <= target:
            trial.study.stop()
        return value

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=seed, constant_liar=True)
    optuna.create_study(sampler=sampler).optimize(objective, n_trials=BUDGET, n_jobs=WORKERS)


def busy(method: str, asynchronous: bool, workers: int, seeds: int) -> float:
    median, budget = MEDIAN_SECONDS * (4 if workers > WORKERS else 1), 1000 if asynchronous else 400
    simulator = Simulator(PROBLEMS["Rosenbrock"], 0, median, seeds * budget, -math.inf)
    ours(method, asynchronous, simulator, range(seeds), workers, budget=budget)
    return simulator.busy(workers)


def goal(fun: Function, seed: int) -> float:
    """What the batched run of arq2 has found after half its budget."""
    options = {"method": "arq2", "budget": BUDGET, "seed": seed, "history": 2}
    run = aj.minimize(aj.host(fun), LOWER, UPPER, **options)
    return float(run.history[0])


def race(solve: Any, fun: Function, seed: int, target: float) -> tuple[float, float, float]:
    """The seconds and the calls until the goal, and the share of busy workers."""
    simulator = Simulator(fun, seed, MEDIAN_SECONDS, BUDGET, target)
    solve(simulator, seed, target=target)
    starts = np.array(simulator.starts) - simulator.starts[0]
    calls = (starts <= simulator.reached).sum() if simulator.reached < math.inf else math.inf
    return simulator.reached, float(calls), simulator.busy(WORKERS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    print_setting("optuna")
    methods = ("arq2", "arq2+")
    for method in methods:  # Compiles.
        ours(method, True, PROBLEMS["Sphere"], 0, budget=300)
        ours(method, True, PROBLEMS["Sphere"], 0, budget=300, target=-1)
    cases = [(fun, seed, goal(fun, seed)) for fun in PROBLEMS.values() for seed in range(seeds)]
    crowds = [(method, *crowd) for crowd in ((WORKERS, 1), (256, 4)) for method in methods]
    # Batched runs do little but sleep, so they go on beside the others, which take turns.
    with ThreadPoolExecutor(2 * len(cases) + len(crowds)) as beside:
        idle = [beside.submit(busy, method, False, *crowd) for method, *crowd in crowds]
        batched = {
            f"{m}, batched": [beside.submit(race, partial(ours, m, False), *case) for case in cases]
            for m in methods
        }
        shares = [busy(method, True, *crowd) for method, *crowd in crowds]
        solvers = {f"{m}, asynchronous": partial(ours, m, True) for m in methods} | {"Optuna": tpe}
        eager = {name: [race(solve, *case) for case in cases] for name, solve in solvers.items()}
    print_table(
        f"Workers that are busy (%) until the budget is handed out; lognormal times, σ = {SIGMA}",
        ["method", "workers", "seeds", "batched", "asynchronous"],
        [[*c, a.result(), b] for c, a, b in zip(crowds, idle, shares, strict=True)],
    )
    races = {name: [each.result() for each in some] for name, some in batched.items()} | eager
    for at, what in enumerate(("seconds", "calls begun", "busy workers (%)")):
        print_table(
            f"Median {what} until the goal, with {WORKERS} workers, D = {DIM} and {seeds} seeds",
            ["", *PROBLEMS],
            [
                [name, *np.median(np.reshape(runs, (len(PROBLEMS), seeds, -1))[..., at], axis=1)]
                for name, runs in races.items()
            ],
        )


if __name__ == "__main__":
    main()
