"""The true loss after training, beside evosax's strategies from the same start and step size.

Each finished case is added to a CSV file, so the same command resumes.
"""

import argparse
import functools
import itertools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms

import arq2_jax as aj
from bench.harness import print_setting, print_table, seconds
from bench.race.records import Records
from bench.training.tasks import REPORTED, STEP, TASKS, Task

OURS, PEERS = "arq2+", ("SNES", "Open_ES", "PGPE", "Sep_CMA_ES")
POPULATION = 32  # of a peer

task_named = functools.cache(lambda name: TASKS[name]())


def ours(task: Task, shared: bool) -> Callable[[int, float, int], Any]:
    options = {"x0": task.start, "noisy": "shared" if shared else True}
    return lambda seed, step, budget: (
        aj.minimize(task.loss, scale=step, budget=budget, seed=seed, **options).x
    )


def peer(name: str, task: Task, shared: bool) -> Callable[[int, float, int], Any]:
    """Its final mean. OpenES and PGPE get Adam, since plain descent at 0.001 hardly moves."""

    @jax.jit
    def run(seed: int, step: float, budget: int) -> Any:
        options = {"optimizer": optax.adam(0.1 * step)} if name in ("Open_ES", "PGPE") else {}
        if name == "Open_ES":
            options["std_schedule"] = optax.constant_schedule(step)
        with jax.ensure_compile_time_eval():
            strategy = getattr(algorithms, name)(POPULATION, jnp.asarray(task.start), **options)
            params = strategy.default_params
        params = params if name == "Open_ES" else params.replace(std_init=step)

        def generation(number: Any, state: Any) -> Any:
            ask, draw, tell = jax.random.split(jax.random.fold_in(jax.random.key(seed), number), 3)
            rows, state = strategy.ask(ask, state, params)
            keys = draw if shared else jax.random.split(draw, POPULATION)
            values = jax.vmap(task.loss, (0, None if shared else 0))(rows, keys)
            return strategy.tell(tell, rows, values, state, params)[0]

        first = strategy.init(jax.random.key(seed), jnp.asarray(task.start), params)
        return jax.lax.fori_loop(0, budget // POPULATION, generation, first).mean

    return run


@functools.cache
def trainer(method: str, name: str, shared: bool) -> Callable[[int, float, int], Any]:
    return (ours if method == OURS else functools.partial(peer, method))(task_named(name), shared)


def print_losses(options: argparse.Namespace) -> None:
    records, rows = Records(options.results), []
    cases = [(budget, 1.0) for budget in options.budgets]
    cases += [(min(options.budgets), factor) for factor in (0.1, 10.0)]
    for name, shared, (budget, factor) in itertools.product(options.tasks, (True, False), cases):
        keys, task = "shared" if shared else "own", task_named(name)
        variant = f"{keys} {budget} {factor:g}"
        for method in (m for m in options.methods if (name, m, variant) not in records):
            train = trainer(method, name, shared)
            found = (train(seed, factor * STEP, budget) for seed in range(options.seeds))
            records.add((name, method, variant), map(jax.jit(task.true_loss), found))
        losses = (records.get((name, method, variant), [np.nan]) for method in (OURS, *PEERS))
        rows.append([name, keys, f"{budget:,}", f"{factor * STEP:g}", *map(np.mean, losses)])
    print_table("Mean true loss", ["", "keys", "evaluations", "step", OURS, *PEERS], rows)


def print_times(options: argparse.Namespace) -> None:
    rows = []
    for name, shared in itertools.product(options.tasks, (True, False)):
        train, *peers = (trainer(method, name, shared) for method in (OURS, "SNES", "Open_ES"))
        trainers = [train, jax.jit(train, static_argnums=(1, 2)), *peers]
        rounds = [
            [seconds(lambda t=train: t(0, STEP, 5000).block_until_ready()) for train in trainers]
            for _ in range(4)
        ]
        plain, jitted, *others = map(statistics.median, zip(*rounds[1:], strict=True))
        keys = "shared" if shared else "own"
        rows.append([name, keys, plain - jitted, jitted, *(jitted / each for each in others)])
    header = ["", "keys", "tracing (s)", "under jit (s)", "over SNES's", "over OpenES's"]
    print_table("A warm run of 5,000 evaluations", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="?", help="the CSV file; without one, it times")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=[*REPORTED])
    parser.add_argument("--methods", nargs="+", choices=(OURS, *PEERS), default=(OURS, *PEERS))
    parser.add_argument("--budgets", nargs="+", type=int, default=[5000, 50_000])
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    print_setting("evosax")
    (print_times if options.results is None else print_losses)(options)


if __name__ == "__main__":
    main()
