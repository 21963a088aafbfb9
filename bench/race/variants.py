"""arq2+ with other tuned numbers, or with a part taken out, and a bare loop that runs it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from arq2_jax.methods.base import Method, State
from arq2_jax.methods.plus import ARQ2Plus
from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.operators.order import Score
from arq2_jax.operators.terms import Evaluation

ABLATIONS = {
    "no-quadratic": Tuning(quadratic_alone_below=0, quadratic_below_budget=0),
    "no-descent": Tuning(descent_share=0, descent_share_if_rough=0),
    "no-coordinates": Tuning(coordinates_share=0),
    "no-lines": Tuning(lines_turn=0),
    "no-wide": Tuning(wide_share=0),
    "no-evolution": Tuning(evolution_share=0),
    "no-local": Tuning(local_share=0, local_below_budget=0),
    "no-favour": Tuning(holder_favour=1),
}

# From the rows of a batch and their count to their values, and whether to go on.
Evaluate = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


def tuned(tuning: Tuning) -> ARQ2Plus:
    """The numbers may be traced, so that one compiled program serves every setting."""
    return type("Tuned", (ARQ2Plus,), {"_tuning": tuning})()


def solve(method: Method, state: State, evaluate: Evaluate) -> State:
    """Run from `state`, until its budget is spent or `evaluate` ends it."""

    def goes_on(run: tuple[State, Any]) -> jax.Array:
        return run[1] & (run[0].nfev < run[0].budget)

    def is_in(phase: int, run: tuple[State, Any]) -> jax.Array:
        return goes_on(run) & (method.next_phase(run[0]) == phase)

    def step(phase: int, run: tuple[State, Any]) -> tuple[State, Any]:
        batch = method.next_batch(run[0], phase)
        values, wanted = evaluate(batch.rows, batch.count)
        return method.next_step(run[0], batch, Evaluation(Score.of(values)), phase), wanted

    def each_phase(run: tuple[State, Any]) -> tuple[State, Any]:
        for phase in method.phase_numbers(state.dim, discrete=state.box.is_discrete):
            run = jax.lax.while_loop(partial(is_in, phase), partial(step, phase), run)
        return run

    first = method.first_batch(state)
    values, wanted = evaluate(first.rows, first.count)
    begun = method.first_step(state, first, Evaluation(Score.of(values)))
    return jax.lax.while_loop(goes_on, each_phase, (begun, wanted))[0]
