"""What Python between the batches costs: host objectives, workers and checkpoints."""

import statistics
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import arq2_jax as aj
from arq2_jax.storage.checkpoint import Checkpoint
from bench.contenders import scipy_run
from bench.harness import median_seconds, print_setting, print_table, seconds
from bench.workloads import BUDGET, RASTRIGIN, ROSENBROCK, Workload, rosenbrock


def compare(title: str, works: dict[str, partial], repeats: int) -> None:
    for work in works.values():
        work()  # Compiles.
    times = median_seconds(*works.values(), repeats=repeats)
    rows = [
        [name, taken, f"{taken / times[0]:.3f}"] for name, taken in zip(works, times, strict=True)
    ]
    print_table(title, ["", "median (s)", "over the first"], rows)


def checkpoint_cost(work: Workload) -> list[float]:
    """Time the saves directly: they take less than the noise between two whole calls."""
    save, rounds = Checkpoint._write, []
    work.solve()  # Compiles.
    for _ in range(3):
        saves: list[float] = []

        def timed(*args: Any, saves: list[float] = saves) -> None:
            saves.append(seconds(partial(save, *args)))

        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.object(Checkpoint, "_write", timed),
        ):
            taken = seconds(partial(work.solve, checkpoint=Path(folder, "runs")))
        rounds.append([taken, sum(saves), len(saves), 100 * sum(saves) / taken])
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def main() -> None:
    print_setting("scipy")
    box, minimize = ROSENBROCK.box, partial(aj.minimize, method="arq2")
    sleeper = lambda x: time.sleep(0.01) or x @ x  # noqa: E731
    compare(
        "300 evaluations that sleep 10 ms each",
        {
            f"workers={n}": partial(minimize, aj.host(sleeper, workers=n), *box, budget=300)
            for n in (4, 1)
        },
        repeats=3,
    )
    by_rows = aj.host(lambda rows: rosenbrock(rows.T), vectorized=True)
    compare(
        f"One run of {BUDGET:,} evaluations of {ROSENBROCK.name}, vectorized in NumPy",
        {
            "aj.host": partial(minimize, by_rows, *box),
            "SciPy": partial(scipy_run, ROSENBROCK, 0),
        },
        repeats=3,
    )
    print_table(
        "The benchmark's job with a checkpoint: medians of 3",
        ["", "run (s)", "of that, saving (s)", "saves", "share (%)"],
        [[work.name, *checkpoint_cost(work)] for work in (ROSENBROCK, RASTRIGIN)],
    )


if __name__ == "__main__":
    main()
