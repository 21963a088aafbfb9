"""Ask, evaluate and tell for a group of runs, as three programs. Only one knows the objective.

Each loops over the runs that want its kind of step. So one call from Python serves them all, and a
run's arithmetic is the same whichever others share its group.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers.packing import Packed, pack, put
from arq2_jax.methods.base import Batch
from arq2_jax.operators.order import Score
from arq2_jax.operators.ranking import indices
from arq2_jax.operators.terms import Evaluation, Terms
from arq2_jax.run import evaluation, steps
from arq2_jax.run.job import Job
from arq2_jax.run.steps import StepKind

NOTHING = -1  # is wanted
_ROOM = 240  # Batches are padded to a multiple, so that one program evaluates every kind of step.
_BLOCK, _WIDE_BLOCK = 12, 60  # rows evaluated at once


class Work(NamedTuple):
    """For each run, the points to evaluate."""

    points: Array
    keys: Array | None
    count: Array  # type: ignore[assignment]  # Hides the method of a tuple.


def _for_each(chosen: Array, body: Callable[[Array, Any], Any], value: Any) -> Any:
    def first_from(slot: Array | int) -> Array:
        slots = indices(len(chosen))
        return jnp.where(chosen & (slots >= slot), slots, len(chosen)).min()

    return lax.while_loop(
        lambda carry: carry[0] < len(chosen),
        lambda carry: (first_from(carry[0] + 1), body(*carry)),
        (first_from(0), value),
    )[1]


def _wanted(job: Job, run: steps.Run, limit: Array) -> Array:
    return jnp.where(run.state.nfev < limit, steps.next_kind(job, run), NOTHING)


def wanted(jobs: Packed, runs: Packed, limit: Array) -> Array:
    """Each run's `next_kind`, until it has made `limit` evaluations."""
    return jax.vmap(_wanted, (None, 0, 0))(jobs.run(0), runs.unpacked(), limit)


def ask(jobs: Packed, runs: Packed, wanted: Array, *, kind: StepKind) -> tuple[Packed, Work]:
    @jax.jit  # Traced once, for its shapes and for the loop.
    def asked(slot: Array) -> tuple[Batch, Work]:
        job, run = jobs.run(0), runs.run(slot)
        batch = steps.ask(job, run, kind)
        extra = -len(batch.rows) % _WIDE_BLOCK
        rows = jnp.concatenate(
            [batch.rows, jnp.broadcast_to(batch.rows[0], (extra, run.state.dim))]
        )
        keys = evaluation.keys_for(run.state, steps.draws(job, run, kind, len(rows)))
        keys = None if keys is None else jnp.broadcast_to(keys, (len(rows), 2))
        return batch, Work(job.snap(rows), keys, batch.count)

    def with_run(slot: Array, stack: tuple[Packed, Work]) -> tuple[Packed, Work]:
        batch, work = asked(slot)
        return stack[0].with_run(slot, batch), jax.tree.map(
            lambda whole, part: put(whole, slot, part), stack[1], work
        )

    batch, work = jax.eval_shape(asked, jnp.int32(0))
    size = len(work.points)
    room = size + -size % _ROOM
    batches = jax.eval_shape(jax.vmap(lambda batch: batch, None, axis_size=len(wanted)), batch)
    batches = jax.eval_shape(pack, batches)
    points, keys = jax.tree.map(
        lambda x: jnp.zeros((len(wanted), room, *x.shape[1:]), x.dtype), (work.points, work.keys)
    )
    blank = jax.tree.map(jnp.zeros_like, batches), Work(points, keys, jnp.zeros_like(wanted))
    return _for_each(wanted == steps.kinds(jobs.run(0), finely=True).index(kind), with_run, blank)


def evaluate(
    jobs: Packed, scorer: Scorer, work: Work, *, detailed: int, singly: bool
) -> tuple[Score, Terms]:
    job, (width, room, _) = jobs.run(0), work.points.shape
    wide = any(formula.has_light_loop for formula in scorer.formulas)
    size = 1 if singly else _WIDE_BLOCK if wide else _BLOCK
    per_run = np.int32(room // size)
    blocks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[2:]), (work.points, work.keys))

    def with_block(block: Array, found: Any) -> Any:
        slot, first = lax.div(block, per_run), lax.rem(block, per_run) * size
        points, keys = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, block, 0, False), blocks)
        return jax.tree.map(
            lambda whole, part: put(whole, slot, part, first),
            found,
            evaluation.scores(job, scorer, points, keys, detailed),
        )

    real = size * indices(room // size) < work.count[:, None]
    blank = jax.vmap(lambda: evaluation.blank(job, room, size, detailed), axis_size=width)()
    return _for_each(real.ravel(), with_block, blank)


def rows_of(batches: Packed) -> int:
    """The rows in a batch of `ask`."""
    return jax.eval_shape(Packed.unpacked, batches).rows.shape[1]


def tell(
    jobs: Packed,
    runs: Packed,
    wanted: Array,
    limit: Array,
    batches: Packed,
    found: tuple[Score, Terms],
    *,
    kind: StepKind,
) -> tuple[Packed, Array]:
    job = jobs.run(0)

    def told(slot: Array, stack: tuple[Packed, Array]) -> tuple[Packed, Array]:
        run, batch = runs.run(slot), batches.run(slot)
        score, terms = jax.tree.map(lambda x: x[slot, : len(batch.rows)], found)
        after = steps.tell(job, run, batch, Evaluation(score, terms, job.equality_tol), kind)
        following = put(stack[1], slot, _wanted(job, after, limit[slot]))
        return stack[0].with_run(slot, after, run), following

    return _for_each(wanted == steps.kinds(job, finely=True).index(kind), told, (runs, wanted))
