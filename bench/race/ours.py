"""Our methods in the race, in a compiled loop that calls back to the referee."""

import contextlib
from functools import partial
from typing import Any

import jax
import numpy as np

from arq2_jax.methods import resolve
from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.operators.box import Box
from bench.race.suites import RunOver
from bench.race.variants import ABLATIONS, solve, tuned

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

_referees: list[Any] = []  # The last one is that of the run in progress.


def _answer(rows: Any, count: Any) -> np.ndarray:
    """The rows' values, and then whether the run is over."""
    real, answer = int(np.asarray(count)), np.zeros(len(rows) + 1)
    with contextlib.suppress(RunOver):
        answer[:real] = _referees[-1](np.asarray(rows)[:real])
    answer[-1] = _referees[-1].over
    return answer


def _evaluate(rows: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    answer = jax.pure_callback(_answer, jax.ShapeDtypeStruct((len(rows) + 1,), float), rows, count)
    return answer[:-1], answer[-1] == 0


@partial(jax.jit, static_argnums=0)
def _solve(name: str, numbers: jax.Array, lower: Any, upper: Any, seed: Any, budget: Any) -> Any:
    plain, _, batch = name.partition("/")
    method = tuned(Tuning(*numbers)) if name == "arq2+" else resolve(plain)
    method = method.with_batch(int(batch)) if batch else method
    box = Box.between(lower, upper)
    state = method.initial_state(jax.random.key(seed), box, budget, constrained=False)
    return solve(method, state, _evaluate).nfev


def run(name: str, referee: Any, lower: Any, upper: Any, seed: int, tuning: Any = None) -> None:
    """`name` is that of a method, or of an ablation of arq2+. "arq2+/50" is with batch=50."""
    numbers = np.array(tuning or ABLATIONS.get(name, Tuning()), float)
    _referees[:] = [referee]
    method = "arq2+" if name in ABLATIONS else name
    _solve(method, numbers, lower, upper, seed, referee.budget).block_until_ready()
