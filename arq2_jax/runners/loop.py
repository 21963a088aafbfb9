"""The compiled loop, for one run or for a stack of runs under `vmap`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.operators.order import Score
from arq2_jax.runners import evaluation, history, search
from arq2_jax.runners.job import Job
from arq2_jax.runners.search import Run
from arq2_jax.runners.tracing import Objective

# Iterations of a stack between two tests of whether to go on. On an accelerator each test is a
# round trip to the host, and a loop of fixed length needs none.
STRIDE = 8

_Tree = TypeVar("_Tree")
Step = Callable[[Run], tuple[Run, Score]]
Wanted = Callable[[Run], Array]


def _steps(
    job: Job, objective: Objective, evaluate: Callable[..., Score]
) -> list[tuple[Wanted, Step]]:
    """The kinds of step, each with the test of whether a run wants it. The first is taken once."""

    def first(run: Run) -> tuple[Run, Score]:
        batch = job.method._first_batch(run.state)
        score = evaluate(job, objective, run.state, batch)
        return search.tell_first(job, run, batch, score), score

    def iterate(run: Run) -> tuple[Run, Score]:
        batch = search.ask(job, run)
        score = evaluate(job, objective, run.state, batch)
        return search.tell(job, run, batch, score), score

    def descend(run: Run) -> tuple[Run, Score]:
        return search.descend(
            job, run, partial(evaluation.with_gradient, job, objective, run.state)
        )

    def descending(run: Run) -> Array:
        return run.running & (run.descent is not None and run.descent.active)

    steps: list[tuple[Wanted, Step]] = [
        (lambda run: run.running & (run.state.nfev == 0), first),
        (lambda run: run.running & ~descending(run), iterate),
    ]
    return [*steps, (descending, descend)] if job.polish else steps


def _limit(job: Job, run: Run, evaluations: Array) -> Array:
    return run.state.nfev + jnp.minimum(evaluations, job.budget - run.state.nfev)


def _by_turns(loops: Sequence[Callable[[Run], Run]], unfinished: Wanted, run: Run) -> Run:
    """Each kind of step has its own loop: a `cond` would copy the state, or run both kinds."""
    if len(loops) == 1:
        return loops[0](run)
    return lax.while_loop(unfinished, lambda run: loops[1](loops[0](run)), run)


def _recorded(job: Job, step: Step, run: Run) -> Run:
    after, score = step(run)
    if run.history is None:
        return after
    # A loop that turns at most once writes in place, where a `cond` would copy.
    written = lax.while_loop(
        lambda log: history.is_behind(job, log, after.state),
        lambda log: search.record(job, log, run, after, score),
        run.history,
    )
    return after._replace(history=written)


def start_one(job: Job, objective: Objective, run: Run) -> Run:
    """Evaluate the initial population."""
    _, first = _steps(job, objective, evaluation.real_rows)[0]
    return _recorded(job, first, run)


def advance_one(job: Job, objective: Objective, run: Run, evaluations: Array) -> Run:
    """Take steps of a started run until `evaluations` more are spent, or it ends."""
    limit = _limit(job, run, evaluations)

    def repeat(wanted: Wanted, step: Step, run: Run) -> Run:
        return lax.while_loop(
            lambda run: wanted(run) & (run.state.nfev < limit), partial(_recorded, job, step), run
        )

    _, *later = _steps(job, objective, evaluation.real_rows)
    loops = [partial(repeat, wanted, step) for wanted, step in later]
    return _by_turns(loops, lambda run: run.running & (run.state.nfev < limit), run)


def advance_stack(
    job: Job, objective: Objective, runs: Run, evaluations: Array, *, stride: int = STRIDE
) -> Run:
    """As `start_one` and `advance_one`, in lockstep. An ended run is computed, but not changed."""
    limit = _limit(job, runs, evaluations)

    def masked(wanted: Wanted, step: Step, run: Run) -> Run:
        after, score = step(run)
        return _choose(wanted(run), with_history(job, run, after, score), run)

    def repeat(wanted: Wanted, step: Step, runs: Run) -> Run:
        once = jax.vmap(partial(masked, wanted, step))
        return lax.while_loop(
            lambda runs: (wanted(runs) & (runs.state.nfev < limit)).any(),
            lambda runs: lax.fori_loop(0, stride, lambda _, runs: once(runs), runs),
            runs,
        )

    (unstarted, first), *later = _steps(job, objective, evaluation.all_rows)
    start = jax.vmap(partial(masked, unstarted, first))
    runs = lax.cond(unstarted(runs).any(), start, lambda runs: runs, runs)
    loops = [partial(repeat, wanted, step) for wanted, step in later]
    return _by_turns(loops, lambda runs: (runs.running & (runs.state.nfev < limit)).any(), runs)


def with_history(job: Job, before: Run, after: Run, score: Score) -> Run:
    if before.history is None:
        return after
    return after._replace(history=search.record(job, before.history, before, after, score))


def _choose(condition: Array, new: _Tree, old: _Tree) -> _Tree:
    def choose(new: Any, old: Any) -> Any:
        return old if new is old else jnp.where(condition, new, old)

    return jax.tree.map(choose, new, old)
