"""The timed contenders, on Rosenbrock's function in float32. Making one compiles it."""

import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bench.workloads import POPULATION, ROSENBROCK, evosax_run

WORK = ROSENBROCK._replace(dtype=np.float32)
_PROFILED_SECONDS, _LARGEST_PROFILE = 0.2, 15 * 2**20

# From the seconds that it may take, to the best value and the evaluations of each run.
Contender = Callable[[float], Any]


def contender(name: str, runs: int, budget: int) -> Contender:
    if name == "evosax":
        keys = jax.random.split(jax.random.key(0), runs)
        run = jax.vmap(evosax_run(WORK, generations=budget // POPULATION - 1))
        program = jax.jit(run).lower(keys).compile()
        return lambda seconds: (program(keys), np.full(runs, budget))

    def solve(seconds: float) -> Any:
        options = {"method": name, "seed": range(runs), "budget": budget, "parallel": "vmap"}
        result = WORK.solve(max_time=seconds, **options)
        return result.fun, result.nfev

    solve(0)
    return solve


def timed(solve: Contender, seconds: float) -> dict[str, Any]:
    """The median of up to three calls. One that `seconds` cuts short still gives a rate."""
    deadline, calls = time.perf_counter() + seconds, []
    while not calls or (len(calls) < 3 and time.perf_counter() + 1.5 * calls[-1][0] < deadline):
        started = time.perf_counter()
        values, nfev = jax.device_get(solve(deadline - started))
        calls.append((time.perf_counter() - started, int(nfev.sum()), float(np.median(values))))
    taken, evaluations, value = sorted(calls)[(len(calls) - 1) // 2]
    return {"seconds": taken, "evaluations": evaluations, "median": value, "calls": len(calls)}


def profiled(solve: Contender, path: str) -> dict[str, Any]:
    """A profile of the start of a call, for ui.perfetto.dev."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(solve(_PROFILED_SECONDS))
        (trace,) = Path(folder).rglob("*.trace.json.gz")
        if (size := trace.stat().st_size) > _LARGEST_PROFILE:
            raise ValueError(f"the profile has {size:,} bytes")
        shutil.copyfile(trace, path)
    return {"file": Path(path).name}
