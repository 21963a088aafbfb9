"""Extends stored runs to a larger budget than they had."""

from typing import Any

import jax
import numpy as np

from arq2_jax.host.stepper import settled
from arq2_jax.run import noise, uncertainty
from arq2_jax.run.history import History
from arq2_jax.run.job import Job, Status
from arq2_jax.run.steps import Run


def extended(job: Job, runs: Run, fresh: Run, before: int) -> Run:
    """`fresh` is the same stack of runs at the start of `job`, and `before` the old budget."""
    job = jax.device_get(job)
    each = (jax.tree.map(lambda x, at=at: x[at], (runs, fresh)) for at in range(len(runs.status)))
    extended = (_extended(job, run, start, before) for run, start in each)
    return jax.tree.map(lambda *x: np.stack(x), *extended)


def _extended(job: Job, run: Run, fresh: Run, before: int) -> Run:
    budget: Any = fresh.state.budget
    nfev = int(run.state.nfev)
    if not nfev:
        return fresh
    if run.history is not None:
        run = run._replace(history=_at_new_marks(job, run.history, nfev, before))
    if run.converged or run.status not in (Status.RUNNING, Status.BUDGET_USED):
        return run
    if run.noise is not None:
        run = run._replace(noise=_noise(job, run, budget))
    if (errors := run.uncertainty) is not None:  # They are measured again, if there is room.
        errors = errors._replace(passes=fresh.uncertainty.passes, doubt=fresh.uncertainty.doubt)  # type: ignore[union-attr]
        while (budget := np.int32(int(uncertainty.search_budget(job, errors)))) < nfev:
            errors = errors._replace(passes=errors.passes - np.int32(1))
        run = run._replace(uncertainty=errors)
    # One descent by L-BFGS comes last. Any other kind goes on.
    if run.polish is not None and not (job.method.hops_with_gradients or job.polisher):
        run = run._replace(polish=fresh.polish._replace(gradients=run.polish.gradients))  # type: ignore[union-attr]
    return settled(job, run._replace(state=run.state._replace(budget=budget)))


def _at_new_marks(job: Job, history: History, nfev: int, before: int) -> History:
    """The history at the new marks. A past mark takes the entry of the last old one up to it."""
    steps = np.arange(1, len(job.marks) + 1, dtype=np.int64)
    old, new = (np.maximum(marks, steps) for marks in (-(-steps * before // len(steps)), job.marks))
    places = np.searchsorted(old, new, side="right") - 1
    values, info = jax.tree.map(lambda column: column[places], (history.values, history.info))
    return History(values, info, np.int32((new <= nfev).sum()))  # type: ignore[arg-type]


def _noise(job: Job, run: Run, budget: jax.Array) -> noise.Noise:
    """Go back to searching, or if the new budget has no room for that, extend the estimate."""
    own = run.noise
    assert own is not None
    if noise.is_closing(own) and run.state.nfev >= budget:
        return own._replace(estimate_end=job.budget)
    # The centres are kept by parts of the budget, and each old part falls into a new one.
    parts = np.arange(len(own.centre_counts))
    joins = (parts[:, None] == parts * int(run.state.budget) // int(budget)).astype(own.mean.dtype)
    return own._replace(
        stage=np.int32(noise.SEARCH),  # type: ignore[arg-type]
        samples=np.int32(0),  # type: ignore[arg-type]
        centre_sums=joins @ own.centre_sums,
        centre_counts=joins @ own.centre_counts,
    )
