"""One timing of the job by each optimizer. Each runs in a process of its own."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from bench.harness import cores, seconds
from bench.workloads import BUDGET, POPULATION, RUNS, Workload, evosax_run

GENERATIONS = BUDGET // POPULATION - 1
_EVOSAX_PART = 30  # It is timed on one generation in so many.


class Timing(NamedTuple):
    seconds: float  # for the whole job
    values: list[float]  # of the runs that were made in full
    compile_seconds: float | None = None


def use_jax_on(device: str) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_device", jax.devices(device)[0])


def arq2_compilation(work: Workload, device: str) -> float:
    """The first call, stopped at once. It needs a process that has made none."""
    use_jax_on(device)
    import arq2_jax  # noqa: F401  # The import is no part of it.

    return seconds(lambda: work.solve(max_time=0))


def arq2(work: Workload, turn: int, device: str) -> Timing:
    arq2_compilation(work, device)
    values: list[float] = []
    return Timing(seconds(lambda: values.extend(work.solve().fun.tolist())), values)


def arq2_to_target(work: Workload, target: float) -> tuple[float, int]:
    """The time until every run has reached `target` or used its budget, and how many reached it."""
    work.solve(max_time=0, target=target)
    reached: list[bool] = []
    return seconds(lambda: reached.extend(work.solve(target=target).success.tolist())), sum(reached)


@functools.cache
def _objective_loop(work: Workload, device: str) -> Callable[[], Any]:
    import jax

    from arq2_jax.compile import programs, tracing
    from arq2_jax.space.layout import Layout

    layout = Layout(jax.tree.structure(0), ((work.dim,),), np.dtype(float))
    fun = tracing.trace("fun", work.fun, (), layout, keyed=False)
    threads, rows = (cores(), 20) if device == "cpu" else (1, RUNS * POPULATION)

    def evaluate(blocks: Any) -> Any:
        def add(turn: Any, total: Any) -> Any:
            return total + jax.vmap(lambda x: fun(x, None))(blocks[turn % len(blocks)])

        return jax.lax.fori_loop(0, RUNS * BUDGET // threads // rows, add, np.zeros(rows))

    blocks = jax.device_put(np.random.default_rng(0).uniform(*work.box, (4, rows, work.dim)))
    program, pool = programs.compiled(evaluate, blocks), ThreadPoolExecutor(threads)
    return lambda: list(pool.map(lambda _: program(blocks).block_until_ready(), range(threads)))


def objective_alone(work: Workload, turn: int, device: str) -> Timing:
    """The job's evaluations with no optimizer, compiled as ours are: the limit."""
    use_jax_on(device)
    return Timing(seconds(_objective_loop(work, device)), [])


@functools.cache
def _evosax_program(work: Workload, device: str, runs: int, generations: int) -> Callable[[], Any]:
    import jax

    keys = jax.random.split(jax.random.key(0), runs)
    program = jax.jit(jax.vmap(evosax_run(work, generations))).lower(keys).compile()
    return lambda: program(keys).tolist()


def evosax(work: Workload, turn: int, device: str) -> Timing:
    use_jax_on(device)
    import evosax.algorithms  # noqa: F401

    generations = GENERATIONS if device != "cpu" else GENERATIONS // _EVOSAX_PART
    program = functools.partial(_evosax_program, work, device, RUNS, generations)
    compiling = seconds(program) if turn == 0 else None
    values = _evosax_program(work, device, 2, GENERATIONS)() if turn == 0 else []
    return Timing(seconds(program()) * GENERATIONS / generations, values, compiling)


def _one_core(runs: int, turn: int, run: Callable[[int], float]) -> Timing:
    """Some of the runs, scaled to the job as if it used every core perfectly."""
    values: list[float] = []
    taken = seconds(lambda: values.extend(run(turn * runs + n) for n in range(runs)))
    return Timing(taken * RUNS / runs / cores(), values)


def scipy_run(work: Workload, seed: int) -> float:
    from scipy.optimize import Bounds, differential_evolution

    first = np.random.default_rng(seed).uniform(*work.box, (POPULATION, work.dim))
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0, "atol": -1}
    bounds = Bounds(*work.box)
    return differential_evolution(
        work.fun, bounds, maxiter=GENERATIONS, init=first, rng=seed, **options
    ).fun


def scipy(work: Workload, turn: int, device: str) -> Timing:
    import scipy.optimize  # noqa: F401

    return _one_core(1, turn, functools.partial(scipy_run, work))


def minionpy(work: Workload, turn: int, device: str) -> Timing:
    from minionpy import Minimizer

    def run(seed: int) -> float:
        box = [(work.low, work.high)] * work.dim
        options = {"algo": "jSO", "maxevals": BUDGET, "seed": seed, "options": {"x_tol": -1.0}}
        return Minimizer(lambda rows: work.fun(np.array(rows).T), box, **options).optimize().fun

    return _one_core(1, turn, run)


def pygmo(work: Workload, turn: int, device: str) -> Timing:
    import pygmo as pg

    def run(seed: int) -> float:
        problem = getattr(pg, work.fun.__name__)(work.dim)
        algorithm = pg.algorithm(pg.sade(gen=GENERATIONS, ftol=0, xtol=0, seed=seed))
        population = algorithm.evolve(pg.population(problem, POPULATION, seed=seed))
        assert population.problem.get_fevals() == BUDGET
        return population.champion_f[0]

    return _one_core(6, turn, run)


PEERS = {"pygmo": pygmo, "minionpy": minionpy, "SciPy": scipy, "evosax": evosax}
NOTES = f"""\
pygmo is sade on its built-in C++ problems, minionpy is jSO at its default size, SciPy is
differential_evolution(vectorized=True), and evosax is DifferentialEvolution under vmap and scan.
Peers run a part of the job, and their times are scaled. In each timing pygmo makes 6 of the {RUNS}
runs, and minionpy and SciPy make 1; the three are counted as if they used every core perfectly.
On a CPU, evosax is timed on 1/{_EVOSAX_PART} of the generations of all runs. Its mean is that of
2 whole runs.
"""
