"""The compiled loop of one run, for the fused driver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.compile.tracing import Scorer
from arq2_jax.operators.terms import Evaluation
from arq2_jax.run import evaluation, steps
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Run, StepKind


def take_step(
    job: Job, scorer: Scorer, evaluate: Callable[..., Any], kind: StepKind, run: Run
) -> Run:
    if kind == steps.GRADIENT:
        return steps.descend(job, run, partial(evaluation.with_gradient, job, scorer, run.state))
    batch, detailed = steps.ask(job, run, kind), steps.detailed_rows(job, kind)
    draws = steps.draws(job, run, kind, len(batch.rows))
    score, terms = evaluate(job, scorer, run.state, batch, detailed, draws)
    found = Evaluation(score, terms, job.equality_tol)
    if detailed and kind.stage == steps.Stage.SEARCH:
        found = found._replace(jacobian=evaluation.jacobian(job, scorer, run.state, batch))
    return steps.tell(job, run, batch, found, kind)


def limit_after(job: Job, run: Run, evaluations: Array) -> Array:
    return run.state.nfev + jnp.minimum(evaluations, job.budget - run.state.nfev)


def start(job: Job, scorer: Scorer, run: Run) -> Run:
    """Evaluate the initial population."""
    return take_step(job, scorer, evaluation.real_rows, steps.FIRST, run)


def advance(job: Job, scorer: Scorer, run: Run, evaluations: Array) -> Run:
    """Take steps of a started run until `evaluations` more are spent, or it ends."""
    limit = limit_after(job, run, evaluations)
    _, *later = steps.kinds(job, finely=False)

    def is_due(kind: StepKind, run: Run) -> Array:
        return steps.wants(job, run, kind) & (run.state.nfev < limit)

    def each_kind(run: Run) -> Run:
        """Each has its own loop: a `cond` would copy the state."""
        for kind in later:
            step = partial(take_step, job, scorer, evaluation.real_rows, kind)
            run = lax.while_loop(partial(is_due, kind), step, run)
        return run

    if len(later) == 1:
        return each_kind(run)
    return lax.while_loop(lambda run: run.running & (run.state.nfev < limit), each_kind, run)
