"""Our methods in the race, through `init`, `ask` and `tell`, whole or with a part taken out."""

import contextlib
import functools

import jax
import numpy as np

from arq2_jax.methods import resolve
from arq2_jax.methods.plus import ARQ2Plus
from arq2_jax.methods.plus.schedule import Branch, Policy
from arq2_jax.runners.programs import CPU_OPTIONS
from bench.race.suites import Referee, RunOver, Task

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)


def without(part: str) -> ARQ2Plus:
    """`part` names a branch, which then gets no share, or is "credit", which fixes the shares."""
    policy = Policy()
    if part == "credit":
        policy = policy._replace(reward=0.0, penalty=0.0)
    else:
        shares = list(policy.shares)
        shares[Branch[part.upper()]] = 0.0
        policy = policy._replace(shares=tuple(shares))

    class Ablated(ARQ2Plus):
        _policy = policy

    return Ablated()


class Driver:
    """One compiled loop that calls back to the referee: cheaper than a compiled call per batch."""

    referee: Referee

    def __init__(self, name: str, dim: int) -> None:
        method = without(name.removeprefix("no-")) if name.startswith("no-") else resolve(name)

        def step(carry):
            state, rows, count = method.ask(carry[0])
            shapes = jax.ShapeDtypeStruct((len(rows) + 1,), float)
            answer = jax.pure_callback(self.evaluate, shapes, rows, count)
            return method.tell(state, answer[:-1]), answer[-1] == 0

        def solve(seed, edge, budget):
            state = method.init(jax.random.key(seed), -edge * np.ones(dim), edge, budget)
            return jax.lax.while_loop(lambda carry: carry[1], step, (state, True))[1]

        self.solve = jax.jit(solve, compiler_options=CPU_OPTIONS)

    def evaluate(self, rows, count) -> np.ndarray:
        """The rows' values, and then whether the run is over."""
        real, answer = int(np.asarray(count)), np.zeros(len(rows) + 1)
        with contextlib.suppress(RunOver):
            answer[:real] = self.referee(np.asarray(rows)[:real].tolist())
        answer[-1] = self.referee.over
        return answer


_driver = functools.cache(Driver)


def run(name: str, referee: Referee, task: Task) -> None:
    driver = _driver(name, task.dim)
    driver.referee = referee
    driver.solve(task.seed, task.half_width, referee.budget).block_until_ready()
