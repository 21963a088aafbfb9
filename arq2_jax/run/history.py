"""The history of a run: its best value and diagnostics at given evaluation counts, the marks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import State
from arq2_jax.operators.ranking import COUNTING_LIMIT, count_true, indices
from arq2_jax.run.job import Job

Info = dict[str, Array]


class History(NamedTuple):
    values: Array
    info: Info
    filled: Array  # how many entries are written


class Stretch(NamedTuple):
    """The evaluations that led to a state."""

    nfev: Array  # before them
    best: Array  # the best feasible value before them
    values: Array  # theirs, in order, and +inf if infeasible


def empty(job: Job, state: State, info: Info) -> History | None:
    if not len(job.marks):
        return None
    now = (state.best.score.value, info)
    values, info = jax.tree.map(lambda entry: jnp.full(len(job.marks), entry), now)
    return History(values, info, jnp.int32(0))


def _distinct_marks(job: Job) -> Array:
    """With more marks than evaluations, one for each evaluation."""
    return jnp.maximum(job.marks, indices(len(job.marks)) + 1)


def is_behind(job: Job, history: History, state: State) -> Array:
    last = len(job.marks) - 1
    mark = _distinct_marks(job)[jnp.minimum(history.filled, last)]
    return (history.filled <= last) & (mark <= state.nfev)


def record(
    job: Job, history: History, stretch: Stretch, state: State, info: Info, level: Array | None
) -> History:
    """Write the marks that `stretch` passed, with `level` if there is one, as under noise.

    Only a window of a long history is touched.
    """
    size = min(len(job.marks), len(stretch.values))
    start = jnp.minimum(history.filled, len(job.marks) - size)
    marks = lax.dynamic_slice_in_dim(_distinct_marks(job), start, size)
    passed = (marks > stretch.nfev) & (marks <= state.nfev)
    if (best := level) is None:
        best = jnp.minimum(stretch.best, _least_of_first(stretch.values, marks - stretch.nfev))

    def write(column: Array, entry: Array) -> Array:
        window = jnp.where(passed, entry, lax.dynamic_slice_in_dim(column, start, size))
        return lax.dynamic_update_slice_in_dim(column, window, start, 0)

    values, info = jax.tree.map(write, (history.values, history.info), (best, info))
    return History(values, info, history.filled + count_true(passed))


def _least_of_first(values: Array, counts: Array) -> Array:
    if len(values) > COUNTING_LIMIT:
        return lax.cummin(values)[jnp.clip(counts, 1, len(values)) - 1]
    return jnp.where(indices(len(values)) < counts[:, None], values, jnp.inf).min(axis=1)


def read(job: Job, history: History | None, state: State, info: Info) -> tuple[Array, Info]:
    """The values and the diagnostics, with the latest carried forward to the marks not reached."""
    if history is None:
        return jnp.zeros(0, state.dtype), info
    slots = jnp.minimum(job.marks - 1, indices(len(job.marks)))
    return jax.tree.map(
        lambda column, latest: jnp.where(job.marks < state.nfev, column[slots], latest),
        (history.values, history.info),
        (state.best.score.feasible_value, info),
    )
