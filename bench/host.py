"""What Python between the batches costs: host objectives, workers, checkpoints and callbacks."""

import itertools
import tempfile
import time
from functools import partial
from pathlib import Path

import arq2_jax as aj
from bench.contenders import scipy_run
from bench.harness import median_seconds, print_setting, print_table
from bench.workloads import BUDGET, RASTRIGIN, ROSENBROCK, rosenbrock


def compare(title: str, works: dict[str, partial], repeats: int) -> None:
    for work in works.values():
        work()  # Compiles, and starts the workers.
    times = median_seconds(*works.values(), repeats=repeats)
    rows = [
        [name, taken, f"{taken / times[0]:.3f}"] for name, taken in zip(works, times, strict=True)
    ]
    print_table(title, ["", "median (s)", "over the first"], rows)


def main() -> None:
    print_setting("scipy")
    box = ROSENBROCK.box
    sleeper = lambda x: time.sleep(0.01) or x @ x  # noqa: E731
    compare(
        "300 evaluations that sleep 10 ms each",
        {
            f"workers={n}": partial(aj.minimize, aj.host(sleeper, workers=n), *box, budget=300)
            for n in (4, 1)
        },
        repeats=3,
    )
    by_rows = aj.host(lambda rows: rosenbrock(rows.T), vectorized=True)
    compare(
        f"One run of {BUDGET:,} evaluations of {ROSENBROCK.name}, vectorized in NumPy",
        {
            "aj.host": partial(aj.minimize, by_rows, *box),
            "SciPy": partial(scipy_run, ROSENBROCK, 0),
        },
        repeats=3,
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = (Path(folder, str(n)) for n in itertools.count())
        for work in (ROSENBROCK, RASTRIGIN):
            saving = partial(lambda work: work.solve(checkpoint=next(paths)), work)
            works = {"plain": partial(work.solve), "checkpoint": saving}
            compare(f"The benchmark's job on {work.name}", works, repeats=7)
    one_run = partial(ROSENBROCK.solve, seed=0)
    works = {"plain": one_run, "callback": partial(one_run, callback=lambda result: False)}
    compare(f"One run on {ROSENBROCK.name}", works, repeats=3)


if __name__ == "__main__":
    main()
