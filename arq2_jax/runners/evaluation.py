"""A traced objective on the rows of a batch."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import Batch, State
from arq2_jax.operators.order import Score
from arq2_jax.operators.ranking import indices
from arq2_jax.runners.job import Job
from arq2_jax.runners.tracing import Objective

_LARGEST_BLOCK = 24


def noise_key(state: State, purpose: str, number: Array) -> Array:
    key = jax.random.wrap_key_data(state.source.fork(purpose).bits(2), impl="threefry2x32")
    return jax.random.fold_in(key, number)


def _score(job: Job, objective: Objective, state: State, rows: Array, first: Array | int) -> Score:
    """The scores of `rows`, which start at row `first` of their batch."""

    def at_point(point: Array, row: Array) -> Score:
        key = noise_key(state, "noise", state.nfev + row) if job.noisy else None
        violation = None if objective.violation is None else objective.violation(point, None)
        return Score.of(objective.value(point, key), violation)

    return jax.vmap(at_point)(job.snap(rows), first + indices(len(rows)))


def all_rows(job: Job, objective: Objective, state: State, batch: Batch) -> Score:
    """Padding and all, in one piece: the form for `vmap`."""
    return _score(job, objective, state, lax.optimization_barrier(batch.rows), 0)


def real_rows(job: Job, objective: Objective, state: State, batch: Batch) -> Score:
    """Little more than the real rows, a block at a time: the form for a CPU core.

    The loop also keeps XLA from fusing the making of trials into the objective, where it would be
    repeated for every use of x.
    """
    rows, usual = len(batch.rows), job.method._usual_count(state.dim)
    unknown = jnp.full(rows, jnp.inf, state.dtype)
    blank = Score(unknown, None if objective.violation is None else unknown)

    def with_block(score: Score, first: Array | int, size: int) -> Score:
        block = lax.dynamic_slice_in_dim(batch.rows, first, size, allow_negative_indices=False)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(
                whole, part, first, 0, allow_negative_indices=False
            ),
            score,
            _score(job, objective, state, block, first),
        )

    if any(formula.has_loop for formula in objective.formulas):
        # Each turn of the objective's own loop has a price, which a wide block pays once.
        short = usual if usual < rows else rows // 2
        score = with_block(blank, 0, short)
        return lax.cond(
            batch.count > short, lambda: with_block(score, short, rows - short), lambda: score
        )
    size = block_size(usual, rows)
    return lax.while_loop(
        lambda carry: carry[0] < batch.count,
        lambda carry: (
            carry[0] + size,
            with_block(carry[1], jnp.minimum(carry[0], rows - size), size),
        ),
        (jnp.int32(0), blank),
    )[1]


def block_size(usual: int, rows: int) -> int:
    """The block that wastes least on the usual and the full batch; a turn costs about a row."""

    def cost(size: int) -> int:
        return sum(-(-count // size) * (size + 1) for count in (min(usual, rows), rows))

    return min(range(min(rows, _LARGEST_BLOCK), 0, -1), key=cost)


def with_gradient(
    job: Job, objective: Objective, state: State, point: Array, descent: Array
) -> tuple[Score, Array]:
    """Under noise, one descent sees one draw of it: a smooth function that it can follow."""
    key = noise_key(state, "descent", descent) if job.noisy else None
    try:
        value, gradient = jax.value_and_grad(objective.value)(point, key, differentiable=True)
    except (ValueError, NotImplementedError) as error:
        raise TypeError(f"polish=True needs a fun that JAX can differentiate: {error}") from error
    violation = None if objective.violation is None else objective.violation(point, None)
    return Score.of(value, violation), gradient
